"""Choose an evenly spread subset of a front."""

import numpy as np


def normalise(values: np.ndarray) -> np.ndarray:
    """Scale each objective to span [0, 1]."""
    shifted = values - values.min(0)
    extent = shifted.max(0)
    return shifted / np.where(extent > 0, extent, 1)


def thin(values: np.ndarray, count: int) -> np.ndarray:
    """Sorted indices of ``count`` rows, among them the best in each objective.

    ``values`` has more than ``count`` rows, none dominated, sorted by the first objective.
    """
    scaled = normalise(values)
    return _along_curve(scaled, count) if values.shape[1] == 2 else _farthest_first(scaled, count)


def one_per_cell(values: np.ndarray, cells: int) -> np.ndarray:
    """Sorted indices of the best row in each objective, and of one row in each box of a grid.

    The grid has ``cells`` cells along each objective's range. In a box, the row with the lowest sum
    of scaled objectives stays.
    """
    scaled = normalise(values)
    boxes = np.minimum(scaled * float(cells), cells - 1.0) // 1
    order = np.lexsort([scaled.sum(1), *boxes.T])
    first_in_box = np.append(True, np.diff(boxes[order], axis=0).any(1))
    return np.union1d(order[first_in_box], values.argmin(0))


def _along_curve(scaled: np.ndarray, count: int) -> np.ndarray:
    """Bisect for the shortest stride that walks the front in ``count`` points.

    A stride never jumps a longer gap early, so both edges of every break in the front are kept.
    """
    arc = np.concatenate([[0], np.linalg.norm(np.diff(scaled, axis=0), axis=1).cumsum()])
    last = len(arc) - 1
    best, short, long = [0, last], 0.0, 2 * arc[-1] / max(count - 2, 0.5)
    for attempt in range(13):
        stride = (short + long) / 2 if attempt else long
        reach = np.searchsorted(arc, arc + stride, side="right") - 1
        following = np.maximum(reach, np.arange(1, last + 2)).tolist()
        walk = [0]
        while walk[-1] < last and len(walk) < count:
            walk.append(following[walk[-1]])
        if walk[-1] == last:
            best, long = walk, stride
        else:
            short = stride
    # Spend any points left over on those farthest from a chosen one.
    chosen = np.array(best)
    knots = arc[chosen]
    after = knots.searchsorted(arc).clip(1, len(knots) - 1)
    room = np.minimum(arc - knots[after - 1], knots[after] - arc)
    room[chosen] = -1
    spare = np.argsort(-room, kind="stable")[: count - len(chosen)]
    return np.sort(np.concatenate([chosen, spare]))


def _farthest_first(scaled: np.ndarray, count: int) -> np.ndarray:
    """Start from the best row in each objective, and keep adding the row farthest from all."""
    order = np.argsort(scaled[:, 0], kind="stable")
    columns = np.ascontiguousarray(scaled[order].T)
    ends = list(dict.fromkeys(columns.argmin(1).tolist()))
    distance = np.full(len(scaled), np.inf)
    chosen = np.empty(count, dtype=np.int64)
    for position in range(count):
        row = ends[position] if position < len(ends) else distance.argmax()
        chosen[position] = row
        # No row is farther from the chosen ones than this one, so only rows that near can change.
        reach = np.inf if position < len(ends) else np.sqrt(distance[row])
        near = slice(*columns[0].searchsorted([columns[0, row] - reach, columns[0, row] + reach]))
        offsets = columns[:, near] - columns[:, row, None]
        np.minimum(distance[near], np.einsum("ij,ij->j", offsets, offsets), out=distance[near])
        distance[row] = -1
    return np.sort(order[chosen])
