"""Exact mode: one side pass per objective, whose results are combined and delivered."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_moo._errors import InputError
from torch_moo.gradients.algebra import Gradients, Jacobian, Weights, full_precision, plus
from torch_moo.gradients.calls import Call, SidePasses
from torch_moo.gradients.modes._delivery import Delivery, spoil
from torch_moo.gradients.modes._heads import heads_by_source, weighted_pass
from torch_moo.gradients.modes._mode import Found, Mode, found_in
from torch_moo.gradients.passes import UNLINKED


class _Direction(NamedTuple):
    weights: np.ndarray  # by objective
    shared: np.ndarray  # by parameter


class Exact(Mode):
    """Accumulated calls add to each objective's gradient, and replace the earlier direction.

    Attributes:
        jacobian: The totals since the first call, with the loss scale in them.
    """

    name = "exact"
    totals = retracts = True

    _delivered: _Direction | None
    _delivery: Delivery
    # Between measure and deliver:
    _earlier: _Direction | None
    _plain: Gradients
    _found: Found

    def __init__(self) -> None:
        self.jacobian = Jacobian(0)
        self.discard()

    def load(self, call: Call) -> None:
        super().load(call)
        self._has_graph |= call.options.create_graph
        if self._has_graph and not call.first:
            raise InputError(
                "create_graph=True does not work while exact mode accumulates calls, since each "
                "replaces the direction of the last. Make one call per step, or use mode='tracked'."
            )

    def measure(self, call: Call, side: SidePasses, wanted: Sequence[int]) -> Found:
        side.ends_with_real_pass = call.options.create_graph
        self._earlier = self._take_back(call)
        self.jacobian.resize(len(call.names))
        self._plain = self._collect(call, side)
        gram, squares = self._products(call)
        call.sharing.note(squares != 0)
        np.fill_diagonal(gram, squares[:, call.sharing.shared(call.backend.parameters)].sum(1))
        self._found = found_in(call, gram, np.flatnonzero(~np.isfinite(squares).all(1)).tolist())
        return self._found

    def deliver(self, call: Call, side: SidePasses, weights: Sequence[float] | None) -> None:
        shared, plain, self._plain = call.sharing.shared(call.backend.parameters), self._plain, []
        if weights is None:
            gradients = self._combined(call, _Direction(np.ones(len(call.names)), shared), plain)
            spoil(gradients, shared & call.sharing.reach[list(self._found.broken)].any(0))
            call.deliver(gradients)
        elif call.options.create_graph:
            _backward_with_graph(call, side, weights, shared, self._found)
        else:
            direction = _Direction(np.array(weights), shared)
            gradients = self._combined(call, direction, plain)
            self._delivery.deliver(call, gradients, self.jacobian.blocks)
            side.add_retained(weights)
            self._delivered = direction

    def finish(self, call: Call, found: Found) -> Found:
        """`measure` has seen all that was delivered."""
        return found

    def parameters_changed(self) -> None:
        self.jacobian = Jacobian(0)

    def discard(self) -> None:
        self._delivered = None
        self._delivery = Delivery()
        self._has_graph = False
        self.jacobian.clear()

    def _take_back(self, call: Call) -> _Direction | None:
        """Take the earlier direction out of ``.grad``, but for parameters with hooks."""
        earlier, self._delivered = self._delivered, None
        if earlier is not None:
            unhooked = [k for k in self.jacobian.blocks if k not in self._delivery.recorded]
            for position, gradient in self._combinations(earlier, unhooked).items():
                self._delivery.take_back(call, position, gradient)
        return earlier

    def _collect(self, call: Call, side: SidePasses) -> Gradients:
        """Add to the Jacobian. Return this call's plain sum where that may be needed."""
        plain: Gradients = [None] * len(call.leaves)
        positions = [*self._delivery.recorded, *range(call.inside, len(plain))]

        def add(index: int, gradients: Gradients) -> None:
            self.jacobian.add(index, gradients[: call.inside])
            for position in positions:
                plain[position] = plus(plain[position], gradients[position])

        present = list(call.counts)
        for index in present:
            own = side.own_gradient(index, last=index == present[-1])
            side.average(own, [index], partial(add, index))
            del own
        call.backend.wait()
        return plain

    def _products(self, call: Call) -> tuple[np.ndarray, np.ndarray]:
        def read(numbers: Tensor) -> np.ndarray:
            return call.read(call.backend.sum_of_shards(numbers)) / call.scale**2

        return self.jacobian.measure(call.sharing.allowed(call.backend.parameters), read)

    def _combined(self, call: Call, direction: _Direction, gradients: Gradients) -> Gradients:
        """Fill in the totals. A head with hooks keeps what it has, and gets this call's part."""
        earlier = self._earlier
        for position in list(self._delivery.recorded):
            if earlier is None or earlier.shared[position] or direction.shared[position]:
                self._delivery.take_back(call, position)
        whole = [k for k in self.jacobian.blocks if k not in self._delivery.recorded]
        for position, gradient in self._combinations(direction, whole).items():
            gradients[position] = gradient
        return gradients

    def _combinations(
        self, direction: _Direction, positions: list[int]
    ) -> dict[int, Tensor | None]:
        """The weighted sum for shared parameters, and the plain sum for the others."""
        weighted, plain = Weights(direction.weights), Weights(np.ones(len(direction.weights)))
        with full_precision():
            return {
                k: self.jacobian.blocks[k].combine(weighted if direction.shared[k] else plain)
                for k in positions
            }


def _backward_with_graph(
    call: Call, side: SidePasses, weights: Sequence[float], shared: np.ndarray, found: Found
) -> None:
    """One more pass, since only a real one leaves a differentiable ``.grad``."""
    assert found.gram is not None
    sources = list(call.owners)
    for position in np.flatnonzero(shared).tolist():
        sources[position] = UNLINKED
    # A gradient of zero may still have a derivative, so none is promised to be absent.
    norms = np.maximum(np.sqrt(found.gram.diagonal()), np.finfo(float).tiny).tolist()
    weighted_pass(call, side, weights, norms, heads_by_source(sources))
