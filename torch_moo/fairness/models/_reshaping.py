"""The clues by which a point moves an estimate of a number.

If the group is known, the best predictions with equal distributions move each group's quantiles to
their mean over the groups (Chzhen and others, "Fair regression with Wasserstein barycenters"). The
first clue is that move, as expected from the chances of each group. The others let a point learn a
move of its own for each group, as a broken line in the estimate.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torch_moo.fairness.data import Sample
from torch_moo.fairness.metrics import quantiles

_CORNERS = np.linspace(0.02, 0.98, 7)
_LEVELS = (np.arange(200) + 0.5) / 200


class Reshaping(NamedTuple):
    corners: list[float]  # Of the broken lines. With only one, a move is a plain shift.
    # For each attribute and group: some estimates, and how far each is from its mean quantile.
    moves: list[list[list[list[float]]]]

    @classmethod
    def fit(cls, estimates: np.ndarray, sample: Sample, criterion: str) -> "Reshaping":
        if criterion == "mean_parity":  # A shift is the best way to equal means.
            return cls([0.0], [])
        weights = sample.unit_weights
        corners = np.unique(quantiles(estimates, weights, _CORNERS)).tolist()
        attributes = list(sample.groups.T) if criterion == "demographic_parity" else []
        return cls(corners, [list(_moves(estimates, weights, groups)) for groups in attributes])

    def clues(
        self, estimates: np.ndarray, groups: Sequence[tuple[np.ndarray, list[float]]]
    ) -> Iterator[np.ndarray]:
        """``groups`` has, for each attribute, each row's chances of its groups and their shares."""
        expected = np.zeros_like(estimates)
        for (chances, _), moves in zip(groups, self.moves, strict=False):
            for chance, (known, move) in zip(chances.T, moves, strict=True):
                expected += chance * np.interp(estimates, known, move)
        yield expected
        hats = [np.interp(estimates, self.corners, one) for one in np.eye(len(self.corners))]
        yield from hats
        for chances, shares in groups:
            clues = (chances - shares)[:, 1 if len(shares) == 2 else 0 :]
            yield from (hat[:, None] * clues for hat in hats)


def _moves(
    estimates: np.ndarray, weights: np.ndarray, groups: np.ndarray
) -> Iterator[list[list[float]]]:
    members = [groups == group for group in range(groups.max() + 1)]
    each = np.array([quantiles(estimates[rows], weights[rows], _LEVELS) for rows in members])
    mean = np.average(each, 0, np.bincount(groups, weights))
    for own in each:
        known, places = np.unique(own, return_inverse=True)
        yield [known.tolist(), (np.bincount(places, mean - own) / np.bincount(places)).tolist()]
