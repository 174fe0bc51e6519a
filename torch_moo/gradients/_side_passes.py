"""Backward passes that only measure. Every one goes through here, so none is made unchecked."""

from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torch_moo._errors import InputError
from torch_moo.gradients._call import Call, absent_on_some_ranks
from torch_moo.gradients._graph import Graph
from torch_moo.gradients._hooks import keep_buffers, mute_hooks, set_grads_aside
from torch_moo.gradients._process import check_compiled, retaining
from torch_moo.gradients._reruns import CannotRerun, a_pass_through, is_trusted, run_twice
from torch_moo.gradients._tensors import Gradients, plus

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
                tensor.grad = plus(tensor.grad, gradient, weights[index])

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
            raise absent_on_some_ranks("its backward pass sends messages that would not pair up")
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
