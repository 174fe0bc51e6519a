"""Choose the next weights to try, by line searches on their logarithms.

A point has the logarithm of each weight. A common factor is the learning rate's business, so points
are centred. A distance is the logarithm of the largest factor between two losses.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import count

import numpy as np

STEP = math.log(15)
"""How far beyond the best point a search looks."""
NARROW = math.log(2.5)
"""A line is left when the best point has neighbours this close on both sides."""

Results = Sequence[tuple[np.ndarray, float]]


def proposals(results: Results, equal: np.ndarray, is_steered: bool = True) -> Iterator[np.ndarray]:
    """Yields points without end. The caller appends each one's result before taking the next.

    The first line leads from the best point towards ``equal``, so it makes the terms that the best
    run has turned down all stronger or all weaker. Then each loss has its turn, and each round of
    turns looks twice as closely.

    Args:
        results: Centred points, each with its error. Lower is better.
        equal: The point at which all losses' gradients have the same norm.
        is_steered: Whether a goal has told the terms apart. If not, the first line sets the first
            loss, which is usually the main one, against all others.
    """
    towards = equal - _best(results)
    line = towards if is_steered else np.copysign(np.eye(len(equal))[0], towards[0])
    if np.ptp(towards) > NARROW:
        yield from _along(line, results, max(STEP, min(np.ptp(towards) / 2, 2 * STEP)), NARROW)
    for halvings in count():
        for axis in np.eye(len(equal)):
            yield from _along(axis, results, STEP / 2**halvings, NARROW / 2**halvings)


def centred(logs: np.ndarray) -> np.ndarray:
    return logs - logs.mean()


def _along(direction: np.ndarray, results: Results, step: float, narrow: float) -> Iterator:
    """Goes on while the error falls, and then halves the wider gap beside the best point."""
    direction = centred(direction) / np.ptp(direction)
    for _ in range(8):
        best, gaps, errors = _best(results), {1: math.inf, -1: math.inf}, {}
        for point, error in results:
            distance = (point - best) @ direction / (direction @ direction)
            is_on_line = np.ptp(point - best - distance * direction) <= abs(distance) / 4
            side = int(np.sign(distance))
            if is_on_line and narrow / 4 < abs(distance) < gaps[side]:
                gaps[side], errors[side] = abs(distance), error
        if max(gaps.values()) <= narrow:
            return
        # Of two gaps that are about as wide, the one with the better neighbour comes first.
        better = min(gaps, key=lambda side: errors.get(side, -math.inf))
        side = max(gaps, key=lambda side: min(gaps[side], 2 * step) * (2 if side == better else 1))
        yield best + side * min(gaps[side] / 2, step) * direction


def _best(results: Results) -> np.ndarray:
    return min(results, key=lambda result: result[1])[0]
