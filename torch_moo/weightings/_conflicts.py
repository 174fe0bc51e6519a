"""Which losses truly oppose each other, so that only the user's coefficients can settle it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torch_moo.weightings._statistics import Statistics
from torch_moo.weightings._tuning import Tuning

Holds = dict[tuple[str, str], float]

_BLEND = 0.075  # the share of a measurement in the running means, for each of up to two steps
_MARGIN = 1.5  # Weights that are closer than this factor start no hold.


class Conflicts:
    """Finds each loss that *blocks* one with less weight, and brings its weight down to that one's.

    A batch's noise lengthens a gradient, but averages out of its product with another. So a cosine
    that is small, but negative batch after batch, shows mean gradients that are opposed.

    Attributes:
        cosines, squares: Shape (m, m): running means of the cosines, and of their squares.
        holds: By pair ``(blocking, blocked)``: how far the first one's weight has come down to the
            second's, from 0 to 1 on a log scale.
        offsets: By name, the log factors by which a goal has moved the weights. A loss that it
            favours over another is not brought down to that one.
    """

    offsets: Mapping[str, float] = {}

    def __init__(self, state: Mapping[str, Any] | None = None) -> None:
        state = state or {"cosines": np.zeros((0, 0)), "squares": np.zeros((0, 0)), "holds": []}
        self.cosines, self.squares = state["cosines"].copy(), state["squares"].copy()
        self.holds: Holds = {(a, b): hold for a, b, hold in state["holds"]}

    def update(self, gram: np.ndarray, is_fresh: np.ndarray, gap: int) -> None:
        """Takes a Gram matrix. Only products with a fresh gradient that is not zero are new."""
        if new := len(gram) - len(self.cosines):
            self.cosines, self.squares = (np.pad(a, (0, new)) for a in (self.cosines, self.squares))
        norms = np.sqrt(gram.diagonal())
        products = norms[:, None] * norms
        cosines = gram / products.clip(1e-300)
        blend = _BLEND * min(gap, 2) * ((products > 0) & (is_fresh | is_fresh[:, None]))
        self.cosines += blend * (cosines - self.cosines)
        self.squares += blend * (cosines**2 - self.squares)

    def review(
        self,
        rows: Mapping[str, int],
        weights: np.ndarray,
        known: Mapping[str, Statistics],
        gap: int,
        tuning: Tuning,
    ) -> None:
        """Tightens the holds of the pairs in conflict, and loosens those of pairs that agree.

        Args:
            rows: The positions of the losses that were measured.
            weights: Shape (m,), with the holds so far.
            gap: The steps since the last review.
        """
        names = {row: name for name, row in rows.items()}
        is_steady = abs(self.cosines) > tuning.steady * np.sqrt(self.squares)
        is_raised = (weights[:, None] > _MARGIN * weights) & (weights > 0) & (self.cosines < 0)
        suspects = [(names[i], names[j]) for i, j in np.argwhere(is_steady & is_raised).tolist()]
        for a, b in dict.fromkeys(k for k in (*self.holds, *suspects) if rows.keys() >= {*k}):
            cosine, hold = self.cosines[rows[a], rows[b]], self.holds.pop((a, b), 0.0)
            ratio = weights[rows[a]] * known[a].norm / (weights[rows[b]] * known[b].norm)
            undone = min(-cosine * max(ratio, 1 / ratio), 1)  # of the shorter gradient's descent
            least = tuning.opposed_task * known[a].has_head
            is_aligned = cosine > 0 and is_steady[rows[a], rows[b]]
            if is_aligned or all(known[name].is_falling_or_solved(tuning) for name in (a, b)):
                hold -= gap / tuning.hold_steps
            elif undone > max(least, known[b].fall_from(known[b].slow) / tuning.stalled):
                hold += gap / tuning.hold_steps * (self.offsets.get(a, 0) <= self.offsets.get(b, 0))
            if hold > 0:
                self.holds[a, b] = min(hold, 1.0)

    def lower(self, logs: dict[str, float]) -> Holds:
        """Applies the holds to these log weights. Returns those that have changed one."""
        pairs, lowered = (pair for pair in self.holds if logs.keys() >= {*pair}), {}
        for blocking, blocked in sorted(pairs, key=lambda pair: logs[pair[1]]):
            if (excess := logs[blocking] - logs[blocked]) > 0:
                hold = lowered[blocking, blocked] = self.holds[blocking, blocked]
                logs[blocking] = logs[blocked] + excess * (1 - hold)
        return lowered

    def state_dict(self) -> dict[str, Any]:
        holds = [[*pair, hold] for pair, hold in self.holds.items()]
        return {"cosines": self.cosines.copy(), "squares": self.squares.copy(), "holds": holds}
