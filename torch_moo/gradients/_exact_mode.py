"""Exact and incremental mode, which hold each loss's whole gradient, and combine those.

Incremental mode is Algorithm 2 of Oliveira and Takahashi, "An incremental descent method for
multi-objective optimization".
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from torch_moo._errors import InputError
from torch_moo.gradients._call import Call, Weights
from torch_moo.gradients._rows import Jacobian
from torch_moo.gradients._side_passes import SidePasses
from torch_moo.gradients._tensors import Gradients, norms, plus


class WholeGradients:
    """An exact step makes one side pass for each loss. A turn makes one, and replaces a stored row.

    Accumulated calls add to each loss's gradient, and the rule is solved on the totals. So a call
    adds to ``.grad`` the new direction less the previous one.

    Attributes:
        offered: The losses that the step has had.
    """

    offered: set[int]
    _weights: tuple[Weights, ...]
    _shared: np.ndarray
    _has_graph = False
    _store: Jacobian  # on the shared parameters
    _gram: np.ndarray  # of the store
    _queue: list[int]  # the loss that has waited longest comes first. Empty if the store is.
    _replaced: tuple[int, Gradients] | None  # whose turn it is, and its stored gradient

    def __init__(self) -> None:
        self._totals, self._replaced = Jacobian(0), None
        self.load_state_dict({})

    def load_turn(self, call: Call, turn: int | None) -> None:
        """Evaluates what an incremental call needs, given the ``turn`` of any earlier calls."""
        call.refuse_create_graph("with stored gradients", "Use mode='exact' or mode='tracked'.")
        if call.backend.sharded:
            raise InputError("Under FSDP, stored gradients cannot be saved. Use mode='tracked'.")
        given, ready = call.offered()
        # While only one loss has had a gradient, its head passes for shared.
        seen = np.flatnonzero(call.state.reach.any(1)).tolist()
        is_early = call.sharing.option == "auto" and len(seen) < 2 and not set(given) <= set(seen)
        if turn is None and self._queue and not is_early and (call.first or not self.offered):
            waiting = self._waiting(len(call.names))
            turn = next((k for k in waiting if k in given and call.load([k])), None)
        call.load(range(len(call.names)) if turn is None else dict.fromkeys([turn, *ready]))
        call.turn = turn

    def measure(self, call: Call, side: SidePasses, head_weights: Callable[[], Weights]) -> None:
        """On a turn, one more pass first gives the other losses' heads their ``head_weights``."""
        backend, m, turn = call.backend, len(call.names), call.turn
        side.has_real_pass = self._has_graph = self._has_graph or call.options.create_graph
        if self._has_graph and not call.first:
            raise InputError("create_graph=True does not work while exact mode accumulates calls.")
        self._extra = {position: g.neg_() for position, g in self._direction(call).items()}
        self.offered |= set(call.offered()[0]) - call.loaded.difference(call.counts)
        call.activate(self.offered)
        if not self.offered:
            return
        if turn is None:
            rows = self._totals = self._totals.fitted(m, backend.parameters)
        else:
            rows = self._store = self._store.fitted(m, backend.parameters)
            self._start_turn(call, side, head_weights())
        fresh = [index for index in call.counts if turn in (None, index)]
        for index in fresh:
            see, last = call.tap and partial(call.tap, index), index == fresh[-1]
            found = side.gradients({index: 1.0}, side.leaves, see, averaged=True, last=last)
            rows.add(index, found, 1 / call.scale)
            del found

        part = slice(None) if turn is None else slice(turn, turn + 1)
        products, squares = rows.products(part, call.layout.allowed, call.read_sum)
        call.note_reach(by_loss := dict(zip(range(m)[part], squares, strict=True)))
        shared = self._shared = call.layout.shared if turn is None else self._shared
        gram = np.zeros((m, m)) if turn is None else np.pad(self._gram, (0, m - len(self._gram)))
        gram[part], gram[:, part] = products, products.T
        gram[list(by_loss), list(by_loss)] = squares[:, shared].sum(1)
        call.note_gram(gram, {k: x[~shared].sum() for k, x in by_loss.items() if k in self.offered})
        call.activate({index for index in self.offered if gram[index, index] > 0})
        call.is_current = turn is None or len(self.offered) == 1
        self._next = gram, (call.layout.shared == shared).all()

    def constants(self, call: Call, side: SidePasses, weights: Weights, heads: Weights) -> dict:
        """Returns what the call adds to ``.grad``, by position in ``side.leaves``."""
        if not self.offered:
            return {}
        self._weights = weights, heads
        sums, extra, self._extra = self._direction(call), self._extra, {}
        self._rows.keep(range(len(self._shared)))  # Other leaves get each call's own direction.
        side.give_retained({k: w for k, w in enumerate(weights) if call.turn in (None, k)})
        return sums | {k: plus(sums.get(k), gradient) for k, gradient in extra.items()}

    def commit(self) -> None:
        """The step was taken in incremental mode."""
        if self.offered:
            (self._gram, fits), m = self._next, len(self._next[0])
            if self._replaced is None:
                self._store, self._totals = self._totals, Jacobian(0)
                self._queue = sorted(range(m), key=lambda index: self._gram[index, index] > 0)
            else:
                turn, self._replaced = self._replaced[0], None
                # If a head has turned out to be shared, the store lacks its part of the gradients.
                self._queue = [*(k for k in self._waiting(m) if k != turn), turn] if fits else []
            self._store.keep(set(np.flatnonzero(self._shared & fits).tolist()))

    def discard(self) -> None:
        """The step has ended, whether it was taken or not."""
        if self._replaced is not None:
            self._store.clear(self._replaced[:1])
            self._store.add(*self._replaced)
        self._totals.clear(range(self._totals.m))
        self.offered, self._weights = set(), ()
        self._replaced, self._has_graph, self._extra = None, False, {}

    def state_dict(self) -> dict[str, Any]:
        turn, old = self._replaced or (-1, {})
        rows = {(k, index): g for k, own in self._store.rows.items() for index, g in own.items()}
        copies = {key: gradient.clone() for key, gradient in rows.items() if key[1] != turn}
        copies |= {(position, turn): gradient for position, gradient in old.items()}
        return {"gram": self._gram, "queue": self._queue, "gradients": copies}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.discard()
        self._gram, self._queue = saved.get("gram", np.zeros((0, 0))), saved.get("queue", [])
        self._store, self._totals = Jacobian(len(self._gram)), Jacobian(0)
        for (position, index), gradient in saved.get("gradients", {}).items():
            self._store.add(index, {position: gradient})

    @property
    def _rows(self) -> Jacobian:
        return self._totals if self._replaced is None else self._store

    def _waiting(self, m: int) -> list[int]:
        """The queue, with the losses that are new at its head."""
        return [*range(len(self._queue), m), *self._queue]

    def _start_turn(self, call: Call, side: SidePasses, head_weights: Weights) -> None:
        if self._replaced is None:
            rows = self._store.rows
            old = {k: rows[k][call.turn].clone() for k in rows if call.turn in rows[k]}
            self._replaced, self._shared = (call.turn, old), call.layout.shared
            self._store.clear([call.turn])
        side.check(side.leaves)
        rest = [k for k in range(len(side.leaves)) if not self._shared[k : k + 1].any()]
        if others := {index: head_weights[index] for index in call.counts if index != call.turn}:
            found = side.gradients(others, [side.leaves[k] for k in rest], averaged=True)
            self._extra |= {rest[k]: plus(self._extra.get(rest[k]), g) for k, g in found.items()}

    def _direction(self, call: Call) -> Gradients:
        if not self._weights:
            return {}
        weights, heads = ([call.scale * weight for weight in each] for each in self._weights)
        return self._rows.combine(lambda k: weights if self._shared[k : k + 1].any() else heads)


def sum_with_idle_heads(call: Call, side: SidePasses, weights: Weights) -> Gradients:
    """For fixed weights of which some are 0. What their sum leaves at zero is their heads."""
    call.refuse_create_graph("with a weight of 0", "Pass None for that objective instead.")
    used = {index: weights[index] for index in call.counts}
    sums = {k: plus(None, g) for k, g in side.gradients(used, side.leaves, averaged=True).items()}
    side.give_retained({min(used): 1.0})
    squares = call.read_sum(norms(sums.values()))
    taken = {k for k, square in zip(sums, squares, strict=True) if square}
    taken.update(np.flatnonzero(call.layout.allowed & (call.sharing.option != "auto")).tolist())
    idle = {index: 1.0 for index, weight in used.items() if not weight}
    found = side.gradients(idle, side.leaves, averaged=True, last=True)
    return sums | {k: plus(None, gradient) for k, gradient in found.items() if k not in taken}
