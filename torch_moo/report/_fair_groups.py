"""Each group's figures for the page, with their intervals and the rows that they rest on."""

from typing import Any

import numpy as np

from torch_moo.fairness.metrics import TAIL, Scores, rate_counts
from torch_moo.report._fair_summary import Summary, quoted
from torch_moo.report._page import listed


def group_data(summary: Summary, scores: Scores) -> list[dict[str, Any]]:
    """For each sensitive column, its groups and measures. Arrays are (points, groups)."""
    return [
        {
            "name": name,
            "groups": scores.attributes[index].groups,
            "gap": listed(scores.gaps[:, index]),
            "measures": _measures(summary, scores, index),
        }
        for index, name in enumerate(summary.sensitive)
    ]


def _measures(summary: Summary, scores: Scores, index: int) -> list[dict[str, Any]]:
    negative, positive = map(quoted, summary.classes)
    # Which end is worst off: -1 for the lowest. A side is known only for the favourable class.
    side = {None: 0, 0: 1, 1: -1}[summary.favourable]
    rates = {
        "selection_rate": (f"gets {positive}", f"How often {positive}", side),
        "true_positive_rate": ("found", f"Found, of those who really are {positive}", side or -1),
        "false_positive_rate": (
            "false alarms",
            f"Wrongly given {positive}, of those who are {negative}",
            side or 1,
        ),
        "accuracy": ("right", "Decisions that are right", -1),
        "precision": ("precision", f"Right, of those given {positive}", -1),
    }
    compared = scores.figures("gap")
    measures = []
    for name, (heading, title, worst) in rates.items():
        measure = {
            "heading": heading,
            "title": title,
            "worst": worst,
            "compared": (name, 1) in compared,
        }
        measure |= _estimates(scores, index, name)
        if name == "selection_rate":
            measure["actual"] = _estimates(scores.take([0]), index, "outcome_rate")
        measures.append(measure)
    return measures


def _estimates(scores: Scores, index: int, name: str) -> dict[str, Any]:
    value, low, high = (part[:, 0] for part in scores.means(index, [(name, 1)]).limits(TAIL))
    rows = rate_counts(scores.by_group(index, scores.rows), name)[1].astype(int)
    ends = {"low": listed(np.round(low, 4)), "high": listed(np.round(high, 4))}
    return {"value": listed(value), **ends, "rows": rows.tolist()}
