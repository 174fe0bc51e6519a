"""Incremental mode: refresh one stored gradient per step.

Algorithm 2 of Oliveira and Takahashi, "An incremental descent method for multi-objective
optimization".
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_moo._errors import InputError
from torch_moo.gradients.algebra import (
    Gradients,
    Jacobian,
    Weights,
    full_precision,
    norms,
    plus,
    summed,
    wide,
)
from torch_moo.gradients.calls import Call, SidePasses, padded
from torch_moo.gradients.modes._delivery import Delivery, spoil
from torch_moo.gradients.modes._exact import Exact
from torch_moo.gradients.modes._mode import Found, Mode, drop_vanished


@dataclass
class _Turn:
    """A refresh that waits for the optimizer's step. ``fresh`` covers the shared parameters."""

    index: int
    fresh: Gradients
    offered: set[int] = field(default_factory=set)
    weights: np.ndarray | None = None
    delivery: Delivery = field(default_factory=Delivery)


class _Next(NamedTuple):
    """What the step will store. ``shared`` is ``None`` if the store has to be filled again."""

    gram: np.ndarray
    shared: np.ndarray | None
    scale: float


class Incremental(Mode):
    name = "incremental"
    stateful = True
    totals = retracts = True

    _store: Jacobian | None  # on the shared parameters, without the loss scale
    _placed: bool  # whether a loaded store has been moved to the parameters' devices
    _gram: np.ndarray
    _queue: list[int]  # the objective that has waited longest comes first
    # Pending: an exact step or a turn, and its result.
    _filling: Exact | None
    _turn: _Turn | None
    _next: _Next | None
    _plain: Gradients  # between measure and deliver: what the leaves get that are not shared

    def __init__(self) -> None:
        self.load_state_dict({})

    def load(self, call: Call) -> None:
        call.refuse_create_graph("with stored gradients", "Use mode='exact' or mode='tracked'.")
        if call.backend.sharded:
            raise InputError(
                "mode='incremental' does not work under FSDP, because its store of gradients "
                "cannot be saved with the shards. Use mode='tracked' or features=."
            )
        if self._store is None or self._filling is not None or self._cannot_tell_heads(call):
            self._filling = self._filling or Exact()  # whose gradients become the store
            return self._filling.load(call)
        given, ready = call.offered()
        index = self._whose_turn(call, given)
        call.load(other for other in ready if other not in call.loaded)
        if index is not None:
            self._turn = self._turn or _Turn(index, [None] * call.inside)
            self._turn.offered |= set(given) - call.loaded.difference(call.counts)
        return None

    def measure(self, call: Call, side: SidePasses, wanted: Sequence[int]) -> Found:
        if self._filling is not None:
            found = self._filling.measure(call, side, wanted)
            if found.gram is not None:
                shared = call.sharing.shared(call.backend.parameters)
                self._next = _Next(found.gram, shared, call.scale)
            return found
        if self._turn is None or self._store is None:
            return Found((False,) * len(call.names))
        self._place(call, self._store)
        self._take_back(call, self._store, self._turn)
        self._store.resize(len(call.names))
        side.ends_with_real_pass = False
        return self._refresh(call, side, self._store, self._turn)

    def deliver(self, call: Call, side: SidePasses, weights: Sequence[float] | None) -> None:
        if self._filling is not None:
            return self._filling.deliver(call, side, weights)
        turn, gradients, self._plain = self._turn, self._plain, []
        if turn is None or self._store is None:
            return None
        if weights is None:
            return call.deliver(gradients)
        turn.weights = np.array(weights)
        direction = _direction(call, self._store, turn)
        positions = list(direction)
        for position in positions:
            gradients[position] = direction.pop(position)
        turn.delivery.deliver(call, gradients, positions)
        return side.add_retained(weights)

    def finish(self, call: Call, found: Found) -> Found:
        """`measure` has seen all that was delivered."""
        return found

    def _cannot_tell_heads(self, call: Call) -> bool:
        """While only one objective has had a gradient, its head passes for shared."""
        seen = np.flatnonzero(call.sharing.known.any(1)).tolist()
        is_early = call.sharing.auto and len(seen) < 2 and self._turn is None
        return is_early and not set(call.offered()[0]) <= set(seen)

    def _place(self, call: Call, store: Jacobian) -> None:
        for position, block in () if self._placed else store.blocks.items():
            parameter = call.backend.parameters[position]
            block.rebuild(store.m, parameter.device, wide(parameter.dtype))
        self._placed = True

    def _refresh(self, call: Call, side: SidePasses, store: Jacobian, turn: _Turn) -> Found:
        m, index, sharing, parameters = (
            len(call.names),
            turn.index,
            call.sharing,
            call.backend.parameters,
        )
        reach = padded(sharing.known, m, call.inside)
        shared = sharing.shared(parameters, reach)
        own, heads = _differentiate(call, side, turn, shared)
        row, own_squares, head_squares = _measure(call, store, own, heads)
        self._plain = _plain_sum(own, heads, shared)
        if not np.isfinite(own_squares.sum() + head_squares.sum()) or call.broken_losses():
            suspects = reach[:, ~np.isfinite(head_squares)]
            return _give_up(call, turn, self._plain, own_squares, suspects)
        gram = np.pad(self._gram, (0, m - len(self._gram)))
        gram[index] = gram[:, index] = row
        gram[index, index] = own_squares[shared].sum()
        sharing.note(np.outer(np.arange(m) == index, own_squares > 0))
        same = sharing.reach is reach or (sharing.shared(parameters) == shared).all()
        self._next = _Next(gram, shared if same else None, call.scale)
        active = np.array([k in turn.offered for k in range(m)]) & drop_vanished(gram, call)
        return Found(tuple(active.tolist()), gram, [index], is_current=len(turn.offered) == 1)

    def _waiting(self, m: int) -> list[int]:
        """The queue, with objectives that are new at its head."""
        return [*range(len(self._queue), m), *self._queue]

    def _whose_turn(self, call: Call, given: list[int]) -> int | None:
        """Load and return the present objective that has waited longest."""
        if self._turn is not None:
            call.load([self._turn.index])
            return self._turn.index
        for index in self._waiting(len(call.names)):
            if index in given and call.load([index]):
                return index
        return None

    def _take_back(self, call: Call, store: Jacobian, turn: _Turn) -> None:
        if turn.weights is not None:
            for position, gradient in _direction(call, store, turn).items():
                turn.delivery.take_back(call, position, gradient)
            turn.weights = None

    def commit(self) -> None:
        if self._next is None:
            return
        self._gram, shared, scale = self._next
        if shared is None:
            # A head has turned out to be shared, and the store lacks its part of the gradients.
            self._store = None
        elif self._filling is not None:
            self._keep_all(self._filling.jacobian, shared, scale)
        elif self._store is not None and (turn := self._turn) is not None:
            for block in self._store.blocks.values():
                block.remove(turn.index)
            self._store.add(turn.index, turn.fresh)
            if scale != 1:
                _unscale(
                    [b.gradients().get(turn.index) for b in self._store.blocks.values()], scale
                )
            waiting = self._waiting(len(self._gram))
            self._queue = [*(index for index in waiting if index != turn.index), turn.index]

    def _keep_all(self, store: Jacobian, shared: np.ndarray, scale: float) -> None:
        store.blocks = {k: block for k, block in store.blocks.items() if shared[k]}
        for block in store.blocks.values():
            _unscale(list(block.gradients().values()), scale)
        self._store, self._placed = store, True
        self._queue = sorted(range(store.m), key=lambda index: self._gram[index, index] > 0)

    def discard(self) -> None:
        self._filling = None
        self._turn = None
        self._next = None
        self._plain = []

    def state_dict(self) -> dict[str, Any]:
        if not self._gram.size:
            return {}
        blocks = None if self._store is None else self._store.blocks
        return {
            "gram": torch.from_numpy(self._gram.copy()),
            "queue": list(self._queue),
            "gradients": blocks
            and {
                position: {index: row.clone() for index, row in block.gradients().items()}
                for position, block in blocks.items()
            },
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.discard()
        self._placed = False
        self._gram = state["gram"].cpu().numpy().copy() if state else np.zeros((0, 0))
        self._queue = list(state["queue"]) if state else []
        self._store = None
        if state and state["gradients"] is not None:
            self._store = Jacobian(len(self._gram))
            for position, rows in state["gradients"].items():
                for index, row in rows.items():
                    self._store.add(index, [*[None] * position, row])


def _differentiate(
    call: Call, side: SidePasses, turn: _Turn, shared: np.ndarray
) -> tuple[Gradients, Gradients]:
    """The turn's gradient, with its total on the shared parameters; and the others' on the rest."""
    rest = [*np.flatnonzero(~shared).tolist(), *range(call.inside, len(call.leaves))]
    others = dict.fromkeys([index for index in call.counts if index != turn.index], 1.0)
    heads = side.mean(side.gradients(others, rest), others, rest)
    own: Gradients = [None] * len(call.leaves)
    if turn.index in call.counts:
        own = side.mean(side.own_gradient(turn.index, last=True), [turn.index])
    for position in np.flatnonzero(shared).tolist():
        own[position] = turn.fresh[position] = summed(turn.fresh[position], own[position])
    return own, heads


def _measure(
    call: Call, store: Jacobian, own: Gradients, heads: Gradients
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the products of ``own`` with the store, and by parameter the squared norms of both."""
    count = call.inside
    both = {k: g for k, g in enumerate(own[:count] + heads[:count]) if g is not None}
    with full_precision():
        blocks = sorted(store.blocks.items())
        products = [block.products(both[k]) for k, block in blocks if block and k in both]
    squares, row = np.zeros(2 * count), np.zeros(store.m)
    if both:
        numbers = call.read(*norms(list(both.values())), *products) / call.scale
        squares[list(both)] = numbers[: len(both)] ** 2
        row = numbers[len(both) :].reshape(-1, store.m).sum(0)
    return row, squares[:count], squares[count:]


def _plain_sum(own: Gradients, heads: Gradients, shared: np.ndarray) -> Gradients:
    """What the leaves get that are not shared."""
    total = list(heads)
    for position, gradient in enumerate(own):
        if gradient is not None and not (position < len(shared) and shared[position]):
            total[position] = summed(total[position], gradient)
    return total


def _direction(call: Call, store: Jacobian, turn: _Turn) -> dict[int, torch.Tensor]:
    """The weighted sum of the stored gradients and the fresh one, on the shared parameters."""
    assert turn.weights is not None
    stored, direction = Weights(call.scale * turn.weights), {}
    stored.values[turn.index] = 0
    with full_precision():
        for position, fresh in enumerate(turn.fresh):
            total = store.blocks[position].combine(stored) if position in store.blocks else None
            if (total := plus(total, fresh, turn.weights[turn.index])) is not None:
                direction[position] = total
    return direction


def _give_up(
    call: Call, turn: _Turn, gradients: Gradients, own_squares: np.ndarray, suspects: np.ndarray
) -> Found:
    """``suspects`` is each objective's reach into the heads that are not finite."""
    is_own = not np.isfinite(own_squares.sum()) or turn.index in call.broken_losses()
    for position, fresh in enumerate(turn.fresh):
        if fresh is not None:
            gradients[position] = fresh.clone()
    spoil(gradients, np.array([is_own and fresh is not None for fresh in turn.fresh]))
    broken = [turn.index] if is_own else np.flatnonzero(suspects.any(1)).tolist()
    return Found.failure(call, broken or list(call.counts), certain=is_own)


def _unscale(gradients: Gradients, scale: float) -> None:
    if scale != 1:
        for gradient in gradients:
            if gradient is not None:
                gradient.div_(scale)
