"""How much of a figure is chance.

A metric depends only on the counts, so drawing counts stands for resampling rows.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torch_moo.fairness.metrics._means import Means
from torch_moo.fairness.metrics._rates import if_always, quality
from torch_moo.fairness.metrics._scores import Scores

_RESAMPLES = 1000
TAIL = 0.025  # Beyond each end of an interval.
_LIMITS = {
    "gap": (Means.gap_low, Means.gap_high),
    "ratio": (Means.ratio_low, Means.ratio_high),
}


class Change(NamedTuple):
    """The ends of 95% intervals on how one model's figures exceed another's on the same rows."""

    quality: np.ndarray  # (2,)
    gaps: np.ndarray  # (attributes, 2)


def intervals(scores: Scores, metric: str = "accuracy") -> dict[str, np.ndarray]:
    """The ends of 95% intervals of each point's accuracy, gap, ``metric`` and ratio."""
    ends: dict[str, list[np.ndarray]] = {"accuracy": [], "gap": [], metric: []}
    for point in range(len(scores.counts)):
        resampled = _resample(scores.take([point]), seed=0)
        for name in {"accuracy", metric}:
            ends[name].append(np.quantile(resampled.quality(name), [TAIL, 1 - TAIL]))
    every = range(len(scores.attributes))
    ends |= {of: list(group_interval(scores, of, every)) for of in _LIMITS}
    return {
        f"{name}_{side}": column
        for name, pairs in ends.items()
        for side, column in zip(("low", "high"), np.transpose(pairs), strict=True)
    }


def group_interval(scores: Scores, of: str, attributes: Sequence[int]) -> np.ndarray:
    """The 95% interval, (P, 2), of the worst ``"gap"`` or ``"ratio"`` among some attributes."""
    means = [scores.means(index, scores.figures(of)) for index in attributes]
    # Any attribute can make the better end wrong, so they share its risk.
    risks = [TAIL / len(means), TAIL][:: 1 if of == "gap" else -1]
    worst, values = (np.max, scores.gaps) if of == "gap" else (np.min, scores.ratios)
    ends = [
        worst([limit(m, risk) for m in means], 0)
        for limit, risk in zip(_LIMITS[of], risks, strict=True)
    ]
    undefined = np.isnan(values[:, list(attributes)]).any(1, keepdims=True)
    return np.where(undefined, np.nan, np.transpose(ends))


def change(joint: Scores, metric: str) -> Change:
    """``joint`` counts two models' decisions a and b as the one decision ``a * classes + b``."""
    resampled = _resample(joint, seed=0)
    counts = resampled.counts.reshape(*resampled.counts.shape[:3], joint.counts.shape[2], -1)
    first, second = (replace(resampled, counts=counts.sum(axis)) for axis in (-1, -2))
    changes = np.column_stack(
        [second.quality(metric) - first.quality(metric), second.gaps - first.gaps]
    )
    # A resample that lacks the rows for a gap could have changed it by any amount.
    low = np.quantile(np.nan_to_num(changes, nan=-1), TAIL, 0)
    high = np.quantile(np.nan_to_num(changes, nan=1), 1 - TAIL, 0)
    ends = np.column_stack([low, high])
    return Change(ends[0], ends[1:])


def lead_is_clear(splits: Sequence[Scores], point: int, baseline: int, metric: str) -> bool:
    """Whether ``point`` beats always deciding ``baseline`` in nine resamples of ten."""
    drawn = (_resample(s.take([point]), seed).counts.sum(1) for seed, s in enumerate(splits))
    counts = np.sum(list(drawn), 0)
    leads = quality(counts, metric) - quality(if_always(counts, baseline), metric)
    return bool((leads > 0).mean() >= 0.9)


def _resample(observed: Scores, seed: int) -> Scores:
    """The scores of one point on many resamples, in the place of many points."""
    generator = np.random.default_rng(seed)
    rows = observed.rows.ravel()
    drawn = generator.multinomial(round(rows.sum()), rows / rows.sum(), _RESAMPLES)
    mean = observed.counts.ravel() / np.maximum(rows, 1)
    variance = observed.squares.ravel() / np.maximum(rows, 1) - mean**2
    counts = drawn * mean
    # The weights drawn in a cell are summed by a gamma variable of the right mean and variance.
    uneven = variance > 1e-9 * mean**2
    scale = variance[uneven] / mean[uneven]
    counts[:, uneven] = generator.gamma(counts[:, uneven] / scale, scale)
    return replace(observed, counts=counts.reshape(-1, *observed.counts.shape[1:]))
