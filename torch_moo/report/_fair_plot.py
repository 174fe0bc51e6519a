"""``front.png`` of a fair run: accuracy against the gap."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torch_moo.front.plots import _COLOUR, _REFERENCE_COLOUR, _tidy, plain
from torch_moo.report._fair_summary import Summary

_ACCENT = "#c2570c"
_WHISKER: dict[str, Any] = {"color": _COLOUR, "lw": 0.8, "alpha": 0.2}


def plot_trade_off(summary: Summary) -> Figure:
    columns = summary.result.columns
    metric = f"test_{summary.metric}"
    accuracy, gap, constant = (columns[name] for name in (metric, "test_gap", "nearly_constant"))
    figure = Figure(figsize=(6.8, 4.6), layout="constrained")
    axes = figure.add_subplot()
    if np.isnan(gap).any():
        gap, across = np.arange(len(gap)), "point (the gap is undefined on the test rows)"
    else:
        across = f"{summary.criterion} gap (lower is fairer)"
        axes.hlines(accuracy, columns["test_gap_low"], columns["test_gap_high"], **_WHISKER)
        if not np.isnan(columns["val_gap"]).any():
            validation = columns["val_gap"], columns[f"val_{summary.metric}"]
            axes.scatter(*validation, s=12, color=_REFERENCE_COLOUR, lw=0, label="validation rows")
    axes.vlines(gap, columns[f"{metric}_low"], columns[f"{metric}_high"], **_WHISKER)
    met = np.ones(len(gap), bool) if summary.passing is None else summary.passing
    dot: dict[str, Any] = {"s": 22, "edgecolors": _COLOUR, "zorder": 3}
    axes.scatter(gap[met], accuracy[met], color=_COLOUR, label="test rows, 95% intervals", **dot)
    if not met.all():
        axes.scatter(
            gap[~met], accuracy[~met], color="white", label="not shown to meet the bound", **dot
        )
    ring: dict[str, Any] = {"s": 110, "facecolors": "none", "edgecolors": _ACCENT, "zorder": 4}
    axes.scatter(gap[0], accuracy[0], label=f"point 0: {summary.first_remark}", **ring)
    if (point := summary.point) is not None:
        axes.scatter(gap[point], accuracy[point], marker="D", label=summary.role, **ring)
    if constant.any():
        cross: dict[str, Any] = {"marker": "x", "color": _ACCENT, "zorder": 4}
        axes.scatter(gap[constant], accuracy[constant], label="constant, or nearly", **cross)
    if summary.demand.max_gap is not None and not np.isnan(columns["test_gap"]).any():
        axes.axvline(summary.demand.max_gap, color=_ACCENT, lw=1, label="the bound")
    baseline = summary.baseline("test")[1]
    axes.axhline(baseline, color="#5c6670", ls="--", lw=1, label="baseline")
    up = summary.words.metric_text if summary.classes else "typical error (lower is better)"
    _tidy(axes, across, up)
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    axes.set_title(plain(summary.title, width=70))
    return figure
