"""The schedule of `Alternating`: whose turn each step is."""

import random

from torch_moo.gradients import Call
from torch_moo.weightings import PerLoss


class Turns:
    """Walks through rounds, and skips the turns of absent losses.

    A turn is a place in the sequence of all rounds. `entry` tells whose it is.

    Attributes:
        length: Steps in a round.
        position: Turns taken or skipped so far.
    """

    def __init__(self, steps: PerLoss, order: str, seed: int) -> None:
        self.steps, self._order, self.seed, self.position = steps, order, seed, 0
        counts = [int(count) for count in steps.values()]
        slots = [(entry, k) for entry, count in enumerate(counts) for k in range(count)]
        if order == "interleave":
            slots.sort(key=lambda slot: (slot[1] + 0.5) / counts[slot[0]])
        self._plain, self.length = [entry for entry, _ in slots], len(slots)
        self._shuffled, self._entries = ("", self._plain), set(self._plain)

    def load_turn(self, call: Call, turn: int | None) -> None:
        """Evaluates one loss: that of the step's earlier ``turn``, or else the next present one.

        Any key that has no steps is evaluated too, as a metric.
        """
        indices, waiting = self.steps.positions(call.names), self._entries
        unlisted = sorted(set(range(len(call.names))).difference(indices))
        call.turn, position = turn, self.position if turn is None else turn
        while waiting:
            entry = self.entry(position)
            if entry in waiting and call.load(
                k for k in (*unlisted, indices[entry]) if k is not None
            ):
                call.turn = position
            waiting = waiting - {entry} if call.turn is None else set()
            position += 1
        for index in call.counts.keys() & unlisted:
            raise self.steps.missing(call.names[index])

    def entry(self, turn: int) -> int:
        """Returns the entry of ``steps`` that a turn belongs to."""
        number, place = divmod(turn, self.length)
        if self._order == "random" and self._shuffled[0] != (seed := f"{self.seed}/{number}"):
            # Seeded by the round, so there is no generator to store. Python keeps the sequence of
            # random() the same from version to version, which it does not promise of shuffle().
            draw = random.Random(seed).random
            self._shuffled = seed, sorted(self._plain, key=lambda _: draw())
        return self._shuffled[1][place]
