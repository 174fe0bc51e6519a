"""The picture of a search. Only this file needs matplotlib."""

import math
from collections.abc import Sequence

from matplotlib.figure import Figure

from torch_moo.optim.tuning._result import TuneRun
from torch_moo.optim.tuning._runs import BALANCED, FIXED, OWN

_MARKERS = {OWN: "s", BALANCED: "D", FIXED: "o"}
_COLUMNS, _MOST_PANELS = 4, 16


def draw(runs: Sequence[TuneRun], best: int) -> Figure:
    """Each panel is of one loss. A point has its run's number, and a diverged run has none."""
    first, *others = (name for name, weight in runs[best].weights.items() if weight)
    others = others[:_MOST_PANELS] or [first]
    columns, rows = min(len(others), _COLUMNS), math.ceil(len(others) / _COLUMNS)
    figure = Figure((1.5 + 3.2 * columns, 3.2 * rows), layout="constrained")
    for panel, name in enumerate(others, 1):
        axes = figure.add_subplot(rows, columns, panel, xscale="log", ylabel="value")
        axes.set_xlabel(f"weight of {name} / weight of {first}", parse_math=False)
        for index, run in enumerate(runs):
            if run.weights.get(name) and run.weights.get(first) and not math.isnan(run.value):
                place = run.weights[name] / run.weights[first], run.value
                label = run.method + " (best)" * (index == best)
                axes.plot(*place, _MARKERS[run.method], color=f"C{int(index == best)}", label=label)
                axes.annotate(str(index + 1), place, (5, 3), textcoords="offset points")
        axes.margins(0.15)
    lines = {line.get_label(): line for line in figure.axes[0].lines}
    figure.legend(handles=list(lines.values()), loc="outside right upper")
    return figure
