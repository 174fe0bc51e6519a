"""Each group's figures for the page, with their intervals and the rows that they rest on."""

from typing import Any

import numpy as np

from torch_moo.fairness.metrics import TAIL, Figure, NumberScores, Scores
from torch_moo.report._fair_summary import Summary
from torch_moo.report._fair_words import Measure
from torch_moo.report._page import listed


def group_data(summary: Summary, scores: Scores) -> list[dict[str, Any]]:
    """For each sensitive column, its groups and measures. Arrays are (points, groups)."""
    return [
        {
            "name": name,
            "groups": scores.attributes[index].groups,
            "gap": list(map(summary.gap_unit.cell, scores.gaps[:, index])),
            "measures": [_measure(m, scores, index) for m in summary.words.measures()],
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
            data["actual"]["spread"] = listed(scores.percentiles(index, scores.targets[None]))
    return data


def _estimates(scores: Scores, index: int, figure: Figure) -> dict[str, Any]:
    value, low, high = (part[:, 0] for part in scores.means(index, [figure]).limits(TAIL))
    rows = np.broadcast_to(scores.rows_behind(index, figure), value.shape)
    return {"value": listed(value), "low": listed(low), "high": listed(high), "rows": rows.tolist()}
