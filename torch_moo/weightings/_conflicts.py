"""Which losses truly oppose each other, so that only the user's coefficients can settle it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torch_moo.weightings._statistics import Statistics
from torch_moo.weightings._tuning import Tuning

Pair = tuple[str, str]

_BLEND = 0.15  # the share of one measurement in the running means
_MARGIN = 1.5  # Weights that are closer than this factor start no hold.


class Conflicts:
    """Finds each loss that *blocks* one with less weight, and brings its weight down to that one's.

    A batch's noise lengthens a gradient, but averages out of its product with another. So a cosine
    that is small, but negative batch after batch, shows mean gradients that are opposed.

    Attributes:
        cosines, squares: Shape (m, m): running means of the cosines, and of their squares.
        holds: By pair ``(blocking, blocked)``: how far the first one's weight has come down to the
            second's, from 0 to 1 on a log scale.
    """

    def __init__(self, state: Mapping[str, Any] | None = None) -> None:
        state = state or {"cosines": np.zeros((0, 0)), "squares": np.zeros((0, 0)), "holds": []}
        self.cosines, self.squares = state["cosines"].copy(), state["squares"].copy()
        self.holds: dict[Pair, float] = {(a, b): hold for a, b, hold in state["holds"]}

    def update(self, gram: np.ndarray) -> None:
        """Takes a Gram matrix. A zero gradient teaches nothing."""
        if new := len(gram) - len(self.cosines):
            self.cosines, self.squares = (np.pad(a, (0, new)) for a in (self.cosines, self.squares))
        norms = np.sqrt(gram.diagonal())
        products = norms[:, None] * norms
        cosines, blend = gram / products.clip(1e-300), _BLEND * (products > 0)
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
        names, changes = {row: name for name, row in rows.items()}, {}
        is_steady = self.cosines < -tuning.steady * np.sqrt(self.squares)
        for i, j in np.argwhere(is_steady & (weights[:, None] > weights) & (weights > 0)).tolist():
            own, other = known[names[i]], known[names[j]]
            ratio = weights[i] * own.norm / (weights[j] * other.norm)
            undone = -self.cosines[i, j] * max(ratio, 1 / ratio)
            least = tuning.opposed_task if own.has_head else tuning.opposed
            is_raised = weights[i] > _MARGIN * weights[j] or (names[i], names[j]) in self.holds
            if is_raised and min(undone, 1) > max(least, other.recent_fall / tuning.stalled):
                changes[names[i], names[j]] = gap / tuning.hold_steps
        for a, b in (pair for pair in [*self.holds, *changes] if rows.keys() >= {*pair}):
            if self.cosines[rows[a], rows[b]] > 0 or _both_fall(known[a], known[b], tuning):
                changes[a, b] = -gap / tuning.release_steps
        holds = self.holds | {k: self.holds.get(k, 0.0) + change for k, change in changes.items()}
        self.holds = {pair: min(hold, 1.0) for pair, hold in holds.items() if hold > 0}

    def lower(self, logs: dict[str, float]) -> list[Pair]:
        """Applies the holds to these log weights. Returns the pairs whose weights that changed."""
        pairs, lowered = (pair for pair in self.holds if logs.keys() >= {*pair}), []
        for blocking, blocked in sorted(pairs, key=lambda pair: logs[pair[1]]):
            if (excess := logs[blocking] - logs[blocked]) > 0:
                logs[blocking] = logs[blocked] + excess * (1 - self.holds[blocking, blocked])
                lowered.append((blocking, blocked))
        return lowered

    def state_dict(self) -> dict[str, Any]:
        holds = [[*pair, hold] for pair, hold in self.holds.items()]
        return {"cosines": self.cosines.copy(), "squares": self.squares.copy(), "holds": holds}


def _both_fall(first: Statistics, second: Statistics, tuning: Tuning) -> bool:
    """Whether each is falling or solved, which shows that one need not pay for the other."""
    return all(
        own.recent_fall > tuning.falling or own.fall_from(tuning.solved * own.peak) > 0
        for own in (first, second)
    )
