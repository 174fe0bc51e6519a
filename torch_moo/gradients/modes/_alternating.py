"""Alternation: each step takes the gradient of one objective."""

import random
from collections.abc import Sequence
from typing import Any

import numpy as np

from torch_moo.gradients.calls import Call, SidePasses
from torch_moo.gradients.modes._mode import Found, Mode
from torch_moo.gradients.passes import Corrections
from torch_moo.weightings import PerLoss

ORDERS = ("block", "interleave", "random")


class Turns(Mode):
    """Walks through rounds, and skips the turns of absent objectives.

    Attributes:
        length: Steps in a round.
        position: Turns taken or skipped so far.
        pending: The position of the turn that ``backward`` has taken, and its entry of ``steps``.
    """

    name = "alternating"
    stateful = True
    totals = True

    position: int
    pending: tuple[int, int] | None
    _chosen: tuple[int, int] | None  # the same, while its pass is still to be made
    _index: int | None  # the objective of that turn
    _shuffled: tuple[int, list[int]]

    def __init__(self, steps: PerLoss, order: str, seed: int) -> None:
        self._steps = steps
        self._order = order
        self._seed = seed
        counts = [int(count) for count in steps.values()]
        slots = [(entry, k) for entry, count in enumerate(counts) for k in range(count)]
        if order == "interleave":
            slots.sort(key=lambda slot: (slot[1] + 0.5) / counts[slot[0]])
        self._plain = [entry for entry, _ in slots]
        self.length = len(slots)
        self.load_state_dict({})

    def load(self, call: Call) -> None:
        indices = self._steps.positions(call.names)
        if call.first or self.pending is None:
            self._chosen = self._next_present(call, indices)
        else:
            self._chosen = self.pending
            self._load(call, indices, self.pending[1])
        self._index = None if self._chosen is None else indices[self._chosen[1]]

    def measure(self, call: Call, side: SidePasses, wanted: Sequence[int]) -> Found:
        return Found(tuple(index == self._index for index in range(len(call.names))))

    def deliver(self, call: Call, side: SidePasses, weights: Sequence[float] | None) -> None:
        call.backward(dict.fromkeys(call.counts, 1.0), Corrections({}, {}))

    def finish(self, call: Call, found: Found) -> Found:
        self.pending = self._chosen
        if self._index is not None and not self._tidy_up(call):
            return Found.failure(call, [self._index])
        return found

    def _next_present(self, call: Call, indices: list[int | None]) -> tuple[int, int] | None:
        waiting = {entry for entry, count in enumerate(self._steps.values()) if count}
        position = self.position
        while waiting:
            entry = self._entry(position)
            if entry in waiting and self._load(call, indices, entry):
                return position, entry
            waiting.discard(entry)
            position += 1
        return None

    def _load(self, call: Call, indices: list[int | None], entry: int) -> bool:
        """Load an objective, and with the first one any key that has no steps, as a metric."""
        known = {*indices, *call.loaded}
        unlisted = [index for index in range(len(call.names)) if index not in known]
        own = [] if (index := indices[entry]) is None else [index]
        present = call.load(unlisted + own)
        if present and present[0] in unlisted:
            raise self._steps.missing(call.names[present[0]])
        return bool(present)

    def _tidy_up(self, call: Call) -> bool:
        """Say whether all is finite. If so drop zeros, on which momentum would move other heads."""
        if not call.backend.is_synced:
            return not call.broken_losses()
        sizes = call.grad_sizes()
        if call.broken_losses() or not np.isfinite(sizes).all():
            return False
        if len(self._steps) > 1:
            for position in np.flatnonzero(sizes == 0).tolist():
                call.leaves[position].grad = None
        return True

    def _entry(self, position: int) -> int:
        number, place = divmod(position, self.length)
        if self._order != "random":
            return self._plain[place]
        if self._shuffled[0] != number:
            # Seeded by the round, so there is no generator to store. Python keeps the sequence of
            # random() the same from version to version, which it does not promise of shuffle().
            draw = random.Random(f"{self._seed}/{number}").random
            self._shuffled = number, sorted(self._plain, key=lambda _: draw())
        return self._shuffled[1][place]

    def commit(self) -> None:
        if self.pending is not None:
            self.position = self.pending[0] + 1

    def discard(self) -> None:
        self.pending = None

    def parameters_changed(self) -> None:
        """The schedule goes on regardless."""

    def state_dict(self) -> dict[str, Any]:
        return {"position": self.position, "seed": self._seed}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.discard()
        self.position = state["position"] if state else 0
        self._seed = state["seed"] if state else self._seed
        self._shuffled = -1, []
