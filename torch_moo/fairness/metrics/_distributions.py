"""Quantiles of weighted rows, and the distance between groups' distributions."""

from typing import NamedTuple

import numpy as np


def quantiles(values: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The least values at or below which those shares of the weight lie. NaN without rows."""
    if not len(values):
        return np.full(len(shares), np.nan)
    order = np.argsort(values)
    reached = np.cumsum(weights[order])
    return values[order[np.searchsorted(reached, shares * reached[-1])]]


class Ranking(NamedTuple):
    order: np.ndarray  # The rows, by rising value.
    ends: np.ndarray  # In that order, whether a row is the last of its value.

    @classmethod
    def of(cls, values: np.ndarray) -> "Ranking":
        order = np.argsort(values)
        return cls(order, np.append(np.diff(values[order]) != 0, True))

    def distance(self, groups: np.ndarray, weights: np.ndarray) -> float:
        """The largest Kolmogorov-Smirnov distance between two groups, or NaN if there is one."""
        groups, weights = groups[self.order], weights[self.order]
        present = np.flatnonzero(np.bincount(groups, weights))
        lowest, highest = np.ones(1), np.zeros(1)
        for group in present:
            below = np.cumsum(weights * (groups == group))
            below /= below[-1]
            lowest, highest = np.minimum(lowest, below), np.maximum(highest, below)
        return float((highest - lowest)[self.ends].max()) if len(present) > 1 else np.nan
