"""Backward passes that only measure, and those that give heads other weights than the trunk.

Every side pass goes through `SidePasses`, so none is made on a graph that has not been checked.
"""

import math
from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torch_moo._errors import InputError
from torch_moo.gradients._call import ABSENT_ON_SOME_RANKS, Call, Weights
from torch_moo.gradients._graph import CannotRerun, Graph, a_pass_through, is_trusted, run_twice
from torch_moo.gradients._hooks import add_hook, keep_buffers, mute_hooks, set_grads_aside
from torch_moo.gradients._process import check_compiled, retaining
from torch_moo.gradients._tensors import Gradients, as_gradient_of, plus

_ODD_SEED = 0.7373  # Not 1, which would hide a kernel that scales its stored gradient in place.

Seeds = Mapping[int, float]


class SidePasses:
    """The side passes of one call. They leave ``.grad``, hooks and buffers as they were.

    The first pass has the graph checked as far as its inputs, so it has to be the longest.

    Args:
        trusted: The custom functions that have survived a check.
        is_prepared: Whether `allow_side_passes` was called. If not, a compiled graph is refused,
            and `finish` has to take the passes out of activations that retain their gradient.

    Attributes:
        stop: Nodes below which no side pass will go.
        averages: Whether any pass has been averaged over the ranks.
        has_real_pass: If not, a node that only one loss leads to is run only once.
    """

    stop: set[Any] | frozenset[Any] = frozenset()
    has_real_pass, averages, _is_checked, _has_run = True, False, False, False

    def __init__(self, call: Call, trusted: set[type], is_prepared: bool) -> None:
        self._call, self._trusted, self._is_prepared = call, trusted, is_prepared
        self._seeds: dict[int, tuple[list, Counter]] = {}
        self._retained: list[tuple[int, Tensor, Any]] = []

    @cached_property
    def graph(self) -> Graph:
        return Graph(self._call.losses.values(), self.stop)

    @cached_property
    def leaves(self) -> list[Tensor]:
        """The optimizer's parameters, and then the graph's other leaves."""
        return self._call.backend.leaves(self.graph.leaves)

    def gradients(self, seeds: Seeds, inputs: list, see: Any = None, **how: bool) -> Gradients:
        """Returns `Backend.gradients` of a weighted sum.

        Args:
            how: With ``averaged``, it is `Backend.mean_gradients`. The ``last`` pass frees the
                graph, and one that is to ``create`` a graph gives differentiable gradients.
        """
        averaged, last, create = (how.get(key, False) for key in ("averaged", "last", "create"))
        self.check(inputs)
        backend, custom = self._call.backend, self.graph.custom
        retained = retaining(self.graph) if self._is_prepared else []
        if not self._is_prepared:
            self._seeds.setdefault(id(inputs), (inputs, Counter()))[1].update(seeds)
        with self._call.hooks.enter_context(ExitStack()) as stack:
            # An activation's hooks are part of the graph, unless the pass ends there.
            tensors = [x for x in inputs if isinstance(x, Tensor)]
            mute_hooks(stack, tensors if len(inputs) == 1 else (x for x in tensors if x.is_leaf))
            exposed = backend.leaves() if custom and not (averaged and backend.sharded) else []
            set_grads_aside(stack, [*retained, *exposed])
            for leaf in (leaf for leaf in exposed if leaf.requires_grad):
                stack.enter_context(leaf.register_post_accumulate_grad_hook(_refuse_nested_pass))
            if not last:  # Recomputing a checkpoint once is what a plain backward pass does, too.
                keep_buffers(stack)
            try:
                differentiate = backend.mean_gradients if averaged else backend.gradients
                found = differentiate(self._call.weighted(seeds, last, create), inputs, see)
            except Exception as error:
                is_other = isinstance(error, InputError | torch.cuda.OutOfMemoryError)
                if is_other or not (custom or self._has_run):
                    raise
                raise CannotRerun(f"{a_pass_through(custom)} raised {error!r:.300}") from error
            self._retained += [(min(seeds), t, t.grad) for t in retained if averaged]
        self._has_run, self.averages = True, self.averages or averaged
        return found

    def give_retained(self, weights: Seeds) -> None:
        """Gives activations that retain their gradient what a real pass would have.

        Args:
            weights: Of the averaged passes that count, by the lowest index among their losses.
        """
        for index, tensor, gradient in self._retained:
            if index in weights and gradient is not None:
                tensor.grad = plus(tensor.grad, gradient, weights[index]).to(gradient.dtype)

    def finish(self) -> None:
        """Where those are not known, a pass with the opposite seeds cancels the others."""
        for inputs, seeds in list(self._seeds.values()):
            self.gradients({index: -seed for index, seed in seeds.items()}, inputs, lambda _: None)

    def check(self, inputs: list) -> None:
        """Raises `CannotRerun` on all ranks, unless the way to ``inputs`` can be run again."""
        if self._is_checked:
            return
        call, graph, self._is_checked, cause = self._call, self.graph, True, ""
        if self._is_prepared:
            check_compiled(graph)
        doubted = [node for node in graph.custom if not is_trusted(node, self._trusted)]
        if doubted and not self.has_real_pass:
            runs = Counter(node for loss in call.losses.values() for node in Graph([loss]).custom)
            doubted = [node for node in doubted if runs[node] > 1]
        flags = graph.has_collectives, bool(doubted), bool(graph.compiled)
        has_collectives, has_doubts, is_compiled = call.backend.sum_numbers(flags)
        if is_compiled and not self._is_prepared:
            raise CannotRerun("", is_agreed=True)
        if has_collectives and min(call.counts.values()) < call.backend.size:
            raise InputError(ABSENT_ON_SOME_RANKS)
        if has_doubts:
            try:
                run = partial(self.gradients, dict.fromkeys(call.counts, _ODD_SEED), inputs)
                self._trusted |= run_twice(run, graph.custom)
            except CannotRerun as error:
                cause = error.cause
            if cause := next(filter(None, call.backend.gather(cause)), ""):
                raise CannotRerun(cause, is_agreed=True)


def _refuse_nested_pass(leaf: Tensor) -> None:
    leaf.grad = None
    raise RuntimeError("It called backward itself, and wrote to .grad")


_FAINT = 1e-3  # Below this share of the largest weighted gradient, float16 could lose a head's.
_NEGLIGIBLE = 2.0**-40


def with_idle_heads(call: Call, weights: Weights) -> Weights:
    """Returns ``weights``, with a factor for each present loss whose weight is 0.

    Such a loss still trains its head. The factor is 1, unless the head's gradient would then be the
    step's longest, and so take over a clipped norm for no better reason than its unit.
    """
    norms, heads, factors = call.state.norms, call.state.head_norms, list(weights)
    longest = max((abs(weights[k]) * math.hypot(norms[k], heads[k]) for k in norms), default=0.0)
    for index in (index for index in call.counts if not weights[index]):
        is_longer = heads.get(index, 0.0) > longest > 0
        factors[index] = 2.0 ** math.ceil(math.log2(longest / heads[index])) if is_longer else 1.0
    return factors


def correct_heads(call: Call, weights: Weights, heads: Weights, side: SidePasses | None) -> dict:
    """Prepares a pass of the weighted losses in which the heads get the weights ``heads``.

    A hook multiplies a head's gradient by the ratio of the two. If the weight is near 0, or several
    losses lead to the head, a side pass finds its gradient instead. Without a ``side``, a weight of
    0 becomes one that is too small for the shared parameters to notice.

    Returns:
        Each loss's factor in the pass.
    """
    factors, leaves = {index: weights[index] for index in call.counts}, call.backend.leaves()
    lengths = {k: abs(weight) * call.state.norms.get(k, 0.0) for k, weight in factors.items()}
    least, groups = _FAINT * max(lengths.values(), default=0.0), list(call.layout.heads.items())
    if side is not None and side.averages:  # Exact mode gives other leaves the plain sum.
        groups.append((tuple(factors), list(range(len(leaves), len(leaves := side.leaves)))))
    replaced, needed, hooks = list[Tensor](), dict[int, float](), list[tuple]()
    for every, positions in groups:
        owners = {k: heads[k] for k in every if k in factors}
        if all(weights[index] == weight for index, weight in owners.items()):
            continue
        if side is not None and (len(owners) > 1 or lengths[min(owners)] <= least):
            replaced += [leaves[position] for position in positions]
            needed |= owners
        elif len(owners) == 1:
            ((index, weight),) = owners.items()
            factors[index] = weights[index] or _NEGLIGIBLE * weight
            multiply = partial(Tensor.mul, other=weight / factors[index])
            hooks += [(leaves[position], multiply) for position in positions]
    if side is not None and replaced:
        found = side.gradients(needed, replaced, create=call.options.create_graph)
        hooks += [(replaced[k], as_gradient_of(replaced[k], found[k]).clone().to) for k in found]
    for leaf, hook in hooks:
        add_hook(call.hooks, leaf, hook)
    return factors
