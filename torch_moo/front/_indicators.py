"""Quality indicators of a front. Each takes a :class:`Front` or values (points, m)."""

from collections.abc import Mapping, Sequence
from typing import Any

import moocore
import numpy as np
from torch import Tensor

from torch_moo._errors import InputError
from torch_moo.front._front import Front
from torch_moo.front.archive import nondominated

_SHARE_CORNER = 1.1


def hypervolume(front: Any, reference_point: Sequence[float]) -> float:
    """Return the volume that ``front`` dominates, up to ``reference_point``. Higher is better.

    Example:
        >>> hypervolume([[0, 1], [1, 0]], [2, 2])
        3.0
    """
    values, corner = _matching(front, [reference_point])
    return float(moocore.hypervolume(values, ref=corner[0]))


def hypervolume_share(front: Any, reference: Any) -> float:
    """Return the hypervolume of ``front`` as a fraction of that of a ``reference`` front.

    Each objective is scaled so that the reference spans [0, 1], and volumes reach up to 1.1.

    Example:
        >>> round(hypervolume_share([[0, 10]], [[0, 10], [1, 0]]), 3)
        0.524
    """
    values, exact = _matching(front, reference)
    low, extent = exact.min(0), np.ptp(exact, axis=0)
    if not extent.all():
        raise InputError("The reference front must vary in every objective, to give it a scale.")
    corner = [_SHARE_CORNER] * len(low)
    ours, theirs = (hypervolume((v - low) / extent, corner) for v in (values, exact))
    return ours / theirs


def igd_plus(front: Any, reference: Any) -> float:
    """Return the mean distance from a ``reference`` point to the region that ``front`` dominates.

    Lower is better. Objectives keep their own units.

    Example:
        >>> igd_plus([[0, 2], [1, 0]], [[0, 1], [1, 0]])
        0.5
    """
    values, exact = _matching(front, reference)
    return float(moocore.igd_plus(values, ref=exact))


def purity(fronts: Mapping[str, Any]) -> dict[str, float]:
    """Return the fraction of each front's points that no point of any front dominates.

    This and the spreads are from appendix B of Liu and Vicente, "The stochastic multi-gradient
    algorithm for multi-objective optimization and its application to supervised machine learning".

    Example:
        >>> purity({"a": [[0, 2], [2, 0]], "b": [[1, 1], [3, 0]]})
        {'a': 1.0, 'b': 0.5}
    """
    parts = _matching(*fronts.values())
    survives = moocore.is_nondominated(np.concatenate(parts), keep_weakly=True)
    shares = np.split(survives, np.cumsum([len(part) for part in parts])[:-1])
    return {name: float(share.mean()) for name, share in zip(fronts, shares, strict=True)}


def spread_gamma(front: Any, reference: Any = None) -> float:
    """Return Γ, the largest gap between neighbours along any objective. Lower is better.

    Args:
        front: The front to judge.
        reference: Its two extreme points are added, so that stopping short of them counts as a
            gap. By default they are the front's own.

    Example:
        >>> spread_gamma([[0, 4], [1, 1], [2, 0]])
        3.0
    """
    return float(_holes(front, reference).max())


def spread_delta(front: Any, reference: Any = None) -> float:
    """Return Δ, which is 0 for evenly spaced points that reach the extremes. Lower is better.

    With gaps δ_0 to δ_M along an objective, the outer two reaching to the extreme points, and d
    the mean of the inner ones, it is the largest ``(δ_0 + δ_M + Σ|δ_j - d|) / Σ δ``.

    Args:
        front: The front to judge.
        reference: Supplies the two extreme points. By default they are the front's own.

    Example:
        >>> spread_delta([[0, 2], [1, 1], [2, 0]])
        0.0
    """
    holes = _holes(front, reference)
    inner, total = holes[1:-1], holes.sum(0)
    uneven = np.abs(inner - inner.mean(0)).sum(0) if len(inner) else 0
    return float(((holes[0] + holes[-1] + uneven) / np.where(total > 0, total, 1)).max())


def performance_profile(
    costs: Mapping[str, Sequence[float]],
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return, for each factor τ, the fraction of problems where a method is within τ of the best.

    From Dolan and Moré, "Benchmarking optimization software with performance profiles".

    Args:
        costs: Each method's cost on each problem: 0 or more, lower being better, and NaN or
            infinite for a failure. For purity, pass its reciprocal.

    Returns:
        The factors at which any profile steps up, and each method's fractions at those factors.

    Example:
        >>> factors, shares = performance_profile({"a": [1, 4], "b": [2, 1]})
        >>> factors.tolist(), shares["a"].tolist()
        ([1.0, 2.0, 4.0], [0.5, 0.5, 1.0])
    """
    if len({len(row) for row in costs.values()} - {0}) != 1 or not all(map(len, costs.values())):
        raise InputError("costs must give every method one cost for each of the same problems.")
    table = np.array([list(row) for row in costs.values()], dtype=float)
    if (table < 0).any():
        raise InputError("A performance profile compares ratios, so costs must be 0 or more.")
    table[np.isnan(table)] = np.inf
    best = table.min(0)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.where(np.isinf(table), np.inf, np.where(table == best, 1.0, table / best))
    factors = np.unique(np.append(ratios[np.isfinite(ratios)], 1.0))
    shares = (ratios[:, None] <= factors[:, None]).mean(2)
    return factors, dict(zip(costs, shares, strict=True))


def _holes(front: Any, reference: Any) -> np.ndarray:
    """Gaps between sorted values along each objective, with the extremes added: (M + 1, m)."""
    values, other = _matching(front, front if reference is None else reference)
    other = other[nondominated(other)]
    widest = other[:, np.ptp(other, axis=0).argmax()]
    extremes = other[[widest.argmin(), widest.argmax()]]
    return np.diff(np.sort(np.concatenate([values, extremes]), axis=0), axis=0)


def _matching(*fronts: Any) -> list[np.ndarray]:
    """The finite rows of each front, checked to have the same objectives."""
    result = []
    for front in fronts:
        values = front.values if isinstance(front, Front) else front
        values = values.detach().cpu().double().numpy() if isinstance(values, Tensor) else values
        array = np.asarray(values, dtype=float)
        if array.ndim != 2 or array.shape[1] < 2:
            raise InputError(f"Expected values of shape (points, m ≥ 2), but got {array.shape}.")
        result.append(array[np.isfinite(array).all(1)])
        if not len(result[-1]):
            raise InputError("A front needs at least one point whose values are all finite.")
    if len({array.shape[1] for array in result}) != 1:
        counts = [array.shape[1] for array in result]
        raise InputError(f"Expected fronts with the same number of objectives, but got {counts}.")
    return result
