"""Each group's figures for the page, with their intervals and the rows that they rest on."""

from typing import Any

import numpy as np

from torch_moo.fairness.metrics import TAIL, Figure, NumberScores, Scores, coarsened
from torch_moo.report._fair_summary import Summary
from torch_moo.report._fair_words import Measure
from torch_moo.report._page import listed

_CURVE_STEPS = 4  # Every so many of the levels at which distributions are compared are drawn.


def group_data(summary: Summary, scores: Scores) -> list[dict[str, Any]]:
    """For each sensitive column, its groups and measures. Arrays are (points, groups)."""
    return [
        {
            "name": name,
            "groups": scores.attributes[index].groups,
            "gap": list(map(summary.gap_unit.cell, scores.gaps[:, index])),
            "measures": [_measure(m, scores, index) for m in summary.words.measures()],
            "curves": _curves(scores, index),
        }
        for index, name in enumerate(summary.sensitive)
    ]


def _measure(measure: Measure, scores: Scores, index: int) -> dict[str, Any]:
    data: dict[str, Any] = {name: getattr(measure, name) for name in ("heading", "title", "worst")}
    data["compared"] = measure.figure in scores.figures("gap")
    data |= _estimates(scores, index, measure.figure)
    if measure.actual:
        data["actual"] = _estimates(scores.take([0]), index, measure.actual)
        if isinstance(scores, NumberScores):
            data["spread"] = listed(scores.percentiles(index, scores.predictions))
            outcomes = scores.percentiles(index, scores.rows.targets[None])
            data["actual"]["spread"] = listed(coarsened(outcomes, np.ptp(scores.rows.targets)))
    return data


def _estimates(scores: Scores, index: int, figure: Figure) -> dict[str, Any]:
    value, low, high = (part[:, 0] for part in scores.published(index, figure).limits(TAIL))
    parts = {"value": value, "low": low, "high": high, "rows": scores.behind(index, [figure])[:, 0]}
    return {name: listed(np.where(np.isnan(value), np.nan, part)) for name, part in parts.items()}


def _curves(scores: Scores, index: int) -> dict[str, Any] | None:
    """If the gap compares distributions: some levels, and each group's share at or below each."""
    if not isinstance(scores, NumberScores) or scores.criterion != "demographic_parity":
        return None
    some = slice(_CURVE_STEPS // 2, None, _CURVE_STEPS)
    shares = scores.means(index, scores.figures("gap")).withheld().value[:, some]
    return {"levels": listed(scores.steps[:, some]), "shares": listed(shares.round(3))}
