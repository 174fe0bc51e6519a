"""The picture of a `Summary`."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torch_moo.optim.summary._history import CONFLICT, LOSS, SHARE, WEIGHT

_MOST_LABELS = 10  # as many as matplotlib has colours


def draw(
    names: list[str], steps: np.ndarray, periods: np.ndarray, cosines: np.ndarray, goal: np.ndarray
) -> Figure:
    """``periods`` has shape (len(steps), 4, m), ``cosines`` (m, m), and ``goal`` (len(steps),)."""
    labels = [name[:30].replace("$", r"\$") for name in names]
    has_goal = np.isfinite(goal).any()
    figure = Figure(figsize=(13, 6.5), layout="constrained")
    (losses, weights, shares), (conflicts, pairs, last) = figure.subplots(2, 3)
    lines = _curves(losses, steps, periods[:, LOSS], "Loss")
    if periods.shape[1] > WEIGHT:
        _curves(weights, steps, periods[:, WEIGHT], "Weight")
    if has_goal:
        _curves(last, steps, goal[:, None], "Goal")[0].set_color("black")
    else:
        last.remove()
    shares.stackplot(steps, np.nan_to_num(periods[:, SHARE]).T)
    shares.set(title="Share of the step", xlabel="step", ylim=(0, 1))
    shares.margins(x=0)
    _curves(conflicts, steps, periods[:, CONFLICT], "Lowest cosine with another loss")
    conflicts.set(yscale="linear", ylim=(-1.05, 1.05))
    conflicts.axhline(0, color="grey", linewidth=0.5)
    figure.colorbar(pairs.imshow(cosines, cmap="RdBu", vmin=-1, vmax=1))
    pairs.set_title("Recent cosine of each pair")
    if len(names) <= _MOST_LABELS:
        figure.legend(lines, labels, loc="outside upper center", ncols=min(len(names), 5))
        pairs.set_xticks(range(len(names)), labels, rotation=30, ha="right")
        pairs.set_yticks(range(len(names)), labels)
    return figure


def _curves(axes: Axes, steps: np.ndarray, values: np.ndarray, title: str) -> list:
    """A line for each column, drawn across the periods in which it has no value."""
    is_positive = (values > 0).any() and not (values <= 0).any()
    axes.set(title=title, xlabel="step", yscale="log" if is_positive else "linear")
    return [axes.plot(steps[~np.isnan(y)], y[~np.isnan(y)])[0] for y in values.T]
