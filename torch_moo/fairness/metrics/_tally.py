"""Add rows up to each group's means. A person's rows are summed first, and count as one draw."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from torch_moo.fairness.metrics._distributions import rounded_up
from torch_moo.fairness.metrics._means import Means

_VALUES_AT_ONCE = 2**21


def blocks_of_people(rows: int, people: np.ndarray | None, width: int) -> Iterator[np.ndarray]:
    """Row indices, as many at once as suits ``width`` values for each. No person is cut in two."""
    order = np.arange(rows) if people is None else np.argsort(people, kind="stable")
    starts = np.arange(0, rows, max(16, _VALUES_AT_ONCE // width))
    if people is not None:
        starts = np.unique(np.searchsorted(people[order], people[order[starts]]))
    return iter(np.split(order, starts[1:]))


class Tally:
    """For the ``count`` groups of one attribute. ``kind`` is that of the ``Means``."""

    def __init__(self, attribute: int, count: int, kind: str) -> None:
        self._attribute, self._count, self._kind = attribute, count, kind
        self._sums: Any = 0.0
        self._farthest: Any = -np.inf

    def add(self, values: np.ndarray, used: np.ndarray, rows: Any) -> None:
        """``values`` and ``used`` are as from ``Scores.terms``, for these ``Rows``."""
        groups = rows.groups[:, self._attribute]
        weights = (used if rows.weights is None else used * rows.weights).astype(values.dtype)
        totals = values if rows.weights is None else values * weights
        if rows.people is not None:
            units = rows.people * self._count + groups
            order = np.argsort(units)
            starts = np.unique(units[order], return_index=True)[1]
            weights = np.add.reduceat(weights[..., order], starts, -1)
            totals = np.add.reduceat(totals[..., order], starts, -1)
            groups = groups[order[starts]]
        members = np.eye(self._count, dtype=values.dtype)[groups]
        parts = weights, weights**2, totals, totals * weights, totals**2
        self._sums += np.array(np.broadcast_arrays(*(part @ members for part in parts)), float)
        if self._kind in ("mean", "root"):
            each = totals / np.where(weights > 0, weights, np.nan)
            sides = (np.stack([-each[..., m], each[..., m]], -1) for m in members.T > 0)
            ends = [np.fmax.reduce(side, -2, initial=-np.inf) for side in sides]
            self._farthest = np.maximum(self._farthest, np.stack(ends, -2))

    def means(self, tails: bool = False) -> Means:
        means = Means.from_sums(self._sums)._replace(kind=self._kind)
        if tails and self._kind in ("mean", "root"):  # Each is one person's, and will be stored.
            reach = self._farthest + means.value[..., None] * [1, -1]
            return means._replace(tails=rounded_up(reach))
        return means
