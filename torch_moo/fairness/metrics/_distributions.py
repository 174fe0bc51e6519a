"""Quantiles of weighted rows, and the distance between groups' distributions."""

from collections.abc import Callable
from typing import Any

import numpy as np


def quantiles(values: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The least values at or below which those shares of the weight lie. NaN without rows."""
    if not len(values):
        return np.full(len(shares), np.nan)
    order = np.argsort(values)
    reached = np.cumsum(weights[order])
    return values[order[np.searchsorted(reached, shares * reached[-1])]]


def coarsened(values: Any, span: float, rounding: Callable[[Any], Any] = np.round) -> Any:
    """Rounded to two digits of the ``span`` that they lie in, so that none is a person's own."""
    if not span > 0:
        return values
    digits = 1 - int(np.floor(np.log10(span)))
    return np.round(rounding(np.round(values * 10.0**digits, 6)) / 10.0**digits, digits)


def rounded_up(sizes: np.ndarray) -> np.ndarray:
    """To a power of 1.05, for the same purpose."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return 1.05 ** np.ceil(np.log(np.maximum(sizes, 0)) / np.log(1.05))


def distance(values: np.ndarray, groups: np.ndarray, weights: np.ndarray) -> list[float]:
    """For each attribute, the largest Kolmogorov-Smirnov distance between two groups, or NaN."""
    order, distances = np.argsort(values), []
    weights, last_of_value = weights[order], np.append(np.diff(values[order]) != 0, True)
    for column in groups[order].T:
        present = np.flatnonzero(np.bincount(column, weights))
        lowest, highest = np.ones(1), np.zeros(1)
        for group in present:
            below = np.cumsum(weights * (column == group))
            below /= below[-1]
            lowest, highest = np.minimum(lowest, below), np.maximum(highest, below)
        distances.append((highest - lowest)[last_of_value].max() if len(present) > 1 else np.nan)
    return distances
