"""How much of a figure is chance."""

from collections.abc import Sequence

import numpy as np

from torch_moo.fairness.metrics._means import Means
from torch_moo.fairness.metrics._scores import TAIL, Scores

_LIMITS = {
    "gap": (Means.gap_low, Means.gap_high),
    "ratio": (Means.ratio_low, Means.ratio_high),
}


def intervals(scores: Scores, metric: str = "accuracy") -> dict[str, np.ndarray]:
    """The ends of 95% intervals of each point's plainest metric, gap, ``metric`` and ratio."""
    every, ends = range(len(scores.attributes)), {}
    for name in dict.fromkeys([scores.metrics[0], "gap", metric, "ratio"]):
        of_groups = name in _LIMITS
        pairs = group_interval(scores, name, every) if of_groups else scores.quality_interval(name)
        ends[f"{name}_low"], ends[f"{name}_high"] = pairs.T
    return ends


def group_interval(scores: Scores, of: str, attributes: Sequence[int]) -> np.ndarray:
    """The 95% interval, (P, 2), of the worst ``"gap"`` or ``"ratio"`` among some attributes."""
    figures = scores.figures(of)
    means = [scores.means(index, figures, tails=figures[0][0] == "rmse") for index in attributes]
    # Any attribute can make the better end wrong, so they share its risk.
    risks = [TAIL / len(means), TAIL][:: 1 if of == "gap" else -1]
    worst, values = (np.max, scores.gaps) if of == "gap" else (np.min, scores.ratios)
    ends = [
        worst([limit(m, risk) for m in means], 0)
        for limit, risk in zip(_LIMITS[of], risks, strict=True)
    ]
    value = worst(values[:, list(attributes)], 1)
    return np.column_stack([np.minimum(ends[0], value), np.maximum(ends[1], value)])
