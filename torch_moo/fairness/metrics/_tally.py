"""Add rows up to each group's means. A person's rows are summed first, and count as one draw."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from torch_moo.fairness.metrics._distributions import rounded_up
from torch_moo.fairness.metrics._means import Means

_VALUES_AT_ONCE = 2**19


def blocks_of_people(rows: int, people: np.ndarray | None, width: int) -> Iterator[np.ndarray]:
    """Row indices, as many at once as suits ``width`` values for each. No person is cut in two."""
    order = np.arange(rows) if people is None else np.argsort(people, kind="stable")
    starts = np.arange(0, rows, max(16, _VALUES_AT_ONCE // width))
    if people is not None:
        starts = np.unique(np.searchsorted(people[order], people[order[starts]]))
    return iter(np.split(order, starts[1:]))


def _starts(keys: np.ndarray) -> np.ndarray:
    """Where each run of equal keys begins."""
    return np.flatnonzero(np.diff(keys, prepend=-1))


class Tally:
    """For the ``count`` groups of one attribute. ``kind`` is that of the ``Means``."""

    def __init__(self, attribute: int, count: int, kind: str) -> None:
        self._attribute, self._count, self._kind = attribute, count, kind
        self._sums: Any = None
        self._farthest: Any = None

    def add(self, values: np.ndarray, used: np.ndarray, rows: Any) -> None:
        """``values`` and ``used`` are as from ``Scores.terms``, for these ``Rows``."""
        groups = rows.groups[:, self._attribute]
        order = np.lexsort([groups] if rows.people is None else [rows.people, groups])
        weights = (used if rows.weights is None else used * rows.weights).astype(values.dtype)
        totals = values if rows.weights is None else values * weights
        groups, weights, totals = groups[order], weights.take(order, -1), totals.take(order, -1)
        if rows.people is not None:
            starts = _starts(rows.people[order] * self._count + groups)
            weights, totals = (np.add.reduceat(part, starts, -1) for part in (weights, totals))
            groups = groups[starts]
        if self._sums is None:
            self._sums = np.zeros((5, *totals.shape[:-1], self._count))
            self._farthest = np.full((*self._sums.shape[1:], 2), -np.inf)
        starts = _starts(groups)
        present, parts = groups[starts], (weights, weights**2, totals, totals * weights, totals**2)
        for sums, part in zip(self._sums, parts, strict=True):
            sums[..., present] += np.add.reduceat(part, starts, -1)
        if self._kind in ("mean", "root"):
            each = totals / np.where(weights > 0, weights, np.nan)
            ends = np.stack([np.fmax.reduceat(side, starts, -1) for side in (-each, each)], -1)
            self._farthest[..., present, :] = np.fmax(self._farthest[..., present, :], ends)

    def means(self, tails: bool = False) -> Means:
        means = Means.from_sums(self._sums)._replace(kind=self._kind)
        if tails and self._kind in ("mean", "root"):  # Each is one person's, and will be stored.
            reach = self._farthest + means.value[..., None] * [1, -1]
            return means._replace(tails=rounded_up(reach))
        return means
