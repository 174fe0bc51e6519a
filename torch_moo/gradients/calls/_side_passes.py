"""The side passes of one call. Every one goes through here, so none is made unchecked."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_moo._errors import InputError
from torch_moo.gradients.algebra import Gradients, as_real, in_kind_of, plus, summed
from torch_moo.gradients.calls._call import Call
from torch_moo.gradients.passes import (
    ODD_SEED,
    SEVERAL,
    CannotRerun,
    Pass,
    Temporary,
    check_compiled,
    check_twice,
    nested_backward,
    retaining,
)

Differentiate = Callable[[Pass], Sequence[Tensor | None]]


class SidePasses:
    """They leave ``.grad``, retained gradients and modules' buffers as they were.

    Attributes:
        ends_with_real_pass: If not, a node that only one objective leads to is run only once.
        is_cautious: Whether to check the graph even if it has no opaque node.
        can_recover: Whether a failed check should keep the gradient of its first pass.
    """

    ends_with_real_pass = True
    is_cautious = can_recover = False

    def __init__(self, call: Call) -> None:
        self._call = call
        self._checked: set[Any] = set()
        self._first: tuple[Differentiate, Pass, Sequence[Any]] | None = None
        self._retained: list[tuple[int, Tensor, Tensor]] = []

    def own_gradient(
        self, index: int, positions: Iterable[int] | None = None, **how: Any
    ) -> Gradients:
        """`gradients` of one objective, which are also shown to the call's tap."""
        objective = None if self.ends_with_real_pass else index
        gradients = self.gradients({index: 1.0}, positions, objective=objective, **how)
        if (tap := self._call.tap) is not None:
            inside = enumerate(gradients[: self._call.inside])
            tap(index, {position: g for position, g in inside if g is not None})
        return gradients

    def gradients(
        self, weights: Mapping[int, float], positions: Iterable[int] | None = None, **how: Any
    ) -> Gradients:
        """A pass to some leaves, or to all. The tensors must not be changed or kept."""
        call = self._call
        self._check_collectives(weights)
        every = range(len(call.leaves))
        wanted = [
            k for k in (every if positions is None else positions) if call.leaves[k] in call.linked
        ]
        leaves = [call.leaves[position] for position in wanted]
        if call.has_opaque and positions is None:  # They may be all that leads to an opaque node.
            leaves += call.graph.abandoned
        run = partial(call.backend.gradients, graph=call.graph, leaves=leaves)
        gradients: Gradients = [None] * len(call.leaves)
        for position, gradient in zip(wanted, self.run(weights, leaves, run, **how), strict=False):
            if gradient is not None:
                gradients[position] = as_real(gradient)
        return gradients

    def run(
        self,
        weights: Mapping[int, float],
        inputs: Sequence[Any],
        differentiate: Differentiate,
        *,
        last: bool = False,
        objective: int | None = None,
        differentiable: bool = False,
        on_all_ranks: bool = True,
    ) -> Sequence[Tensor | None]:
        """A pass to any ``inputs``.

        Args:
            last: Whether it may free the graph.
            objective: Whose gradient it is, for `add_retained`.
            on_all_ranks: Whether the others are sure to make this pass too.
        """
        call = self._call
        if call.graph.compiled:
            check_compiled(call.graph.compiled)
        if (call.has_opaque or self.is_cautious) and not last:
            refusal = self._refusal(inputs, differentiate)
            if on_all_ranks and call.backend.size > 1 and self._first is None:
                refusal = self._agreed(refusal)
            if refusal is not None:
                raise refusal
        try:
            run = call.weighted(weights, last, differentiable)
            found = self._unseen(differentiate, run, inputs, objective, last)
        except (InputError, torch.cuda.OutOfMemoryError):
            raise
        except Exception as error:
            if call.graph.opaque or (not last and self._first_raises()):
                raise CannotRerun.after(error, call.graph.opaque) from error
            raise
        if self._first is None and not last:
            self._first = differentiate, run, inputs
        return found

    def average(
        self,
        gradients: Gradients,
        objectives: Iterable[int],
        then: Callable[[Gradients], None],
        positions: Iterable[int] | None = None,
    ) -> None:
        """Average a pass over the ranks. ``then`` gets the result by ``backend.wait()``."""
        backend, expected = self._call.backend, None
        if backend.size > 1:
            count, indices = len(backend.common), [*objectives]
            expected = np.isin(self._call.owners[:count], [*indices, SEVERAL] if indices else [])
            if positions is not None:
                expected &= np.isin(np.arange(count), list(positions))
        backend.average(gradients, expected, then)

    def mean(
        self, own: Gradients, objectives: Iterable[int], positions: list[int] | None = None
    ) -> Gradients:
        """`average` at once, in tensors that may be kept but not changed."""
        result: Gradients = []
        self.average(own, objectives, result.extend, positions)
        self._call.backend.wait()
        if self._call.graph.has_functions:
            return [None if gradient is None else gradient.clone() for gradient in result]
        return result

    def plain_gradients(
        self, objectives: Iterable[int], positions: list[int]
    ) -> dict[Tensor, Tensor]:
        """This rank's gradient of the unweighted sum at some leaves, for `Corrections`."""
        if not positions:
            return {}
        call, ones = self._call, dict.fromkeys(objectives, 1.0)
        differentiable = call.options.create_graph
        found = self.gradients(ones, positions, differentiable=differentiable, on_all_ranks=False)
        pairs = ((call.leaves[position], found[position]) for position in positions)
        return {leaf: in_kind_of(leaf, g).clone() for leaf, g in pairs if g is not None}

    def add_retained(self, weights: Sequence[float]) -> None:
        """Give each activation that retains its gradient what a real pass would have given it."""
        for objective, tensor, gradient in self._retained:
            term = gradient * weights[objective]
            tensor.grad = term if tensor.grad is None else plus(tensor.grad, term)
        self._retained = []

    @cached_property
    def _retaining(self) -> list[Tensor]:
        return retaining(self._call.graph.nodes)

    def _unseen(
        self,
        differentiate: Differentiate,
        run: Pass,
        inputs: Sequence[Any],
        objective: int | None = None,
        last: bool = False,
    ) -> Sequence[Tensor | None]:
        call = self._call
        exposed = call.backend.parameters if call.graph.opaque else []
        with Temporary() as scope:
            scope.set_grads_aside([*self._retaining, *exposed])
            if not last:  # Recomputing once is what a plain backward pass does, too.
                scope.keep_buffers()
            found = differentiate(run)
            if objective is not None:
                arrived = (tensor for tensor in self._retaining if tensor.grad is not None)
                self._retained += [(objective, tensor, tensor.grad) for tensor in arrived]  # type: ignore[misc]
            if leaked := {p: p.grad for p in exposed if p.grad is not None}:
                error = nested_backward(call.graph.opaque)
                error.first = leaked | {
                    leaf: summed(g, leaked.get(leaf)) for leaf, g in zip(inputs, found, strict=True)
                }
                raise error
        return found

    def _refusal(self, inputs: Sequence[Any], differentiate: Differentiate) -> CannotRerun | None:
        """Before the first pass to these ``inputs``, see whether the way there can be run again."""
        call, nodes = self._call, self._call.graph.opaque
        is_rerun = self.ends_with_real_pass or any(call.graph.nodes[n] == SEVERAL for n in nodes)
        if self._checked.issuperset(inputs) or not (self.is_cautious or (nodes and is_rerun)):
            return None
        self._checked.update(inputs)
        weights = dict.fromkeys(call.counts, ODD_SEED)
        is_whole = self.can_recover and set(inputs).issuperset(call.linked)

        def run() -> dict[Any, Tensor | None]:
            found = self._unseen(differentiate, call.weighted(weights, last=False), inputs)
            return dict(zip(inputs, found, strict=True))

        try:
            check_twice(run, nodes, keeps_first=is_whole)
        except CannotRerun as refusal:
            refusal.first = refusal.first if is_whole else None
            return refusal
        return None

    def _agreed(self, refusal: CannotRerun | None) -> CannotRerun | None:
        """If any rank's check has failed, all have. A check that passed has not harmed a graph."""
        own = [refusal is not None, refusal is not None and not refusal.is_intact]
        failed, lost = self._call.backend.sum_numbers(np.array(own, dtype=float))
        if not failed:
            return None
        refusal = refusal or CannotRerun.because("another rank's graph can be run only once")
        refusal.first, refusal.is_intact, refusal.is_agreed = None, not lost, True
        return refusal

    def _check_collectives(self, objectives: Iterable[int]) -> None:
        call = self._call
        if call.has_collectives and any(call.counts[k] < call.backend.size for k in objectives):
            raise InputError(
                "An objective is absent on some ranks only, and its backward pass talks to other "
                "ranks, as SyncBatchNorm or a gathered loss does. Their messages would not pair "
                "up. Where a rank lacks it, pass a zero that keeps the graph, such as "
                "0 * output.sum()."
            )

    def _first_raises(self) -> bool:
        """Tells a graph that cannot be run twice from an objective with an error of its own."""
        try:
            if self._first is not None:
                self._unseen(*self._first)
        except Exception:
            return True
        return False
