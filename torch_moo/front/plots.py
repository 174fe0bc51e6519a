"""Plots of a front with two, three or more objectives. Importing this loads matplotlib."""

import io
import textwrap
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from torch_moo.front.archive import normalise, thin

_COLOUR = "#1f6fb2"
_REFERENCE_COLOUR = "#b5b5b5"
_MAX_LINES = 300


def plot_front(values: Any, labels: Sequence[str], *, title: str | None = None) -> Figure:
    """Draw values (points, m): in the plane, in space and in pairs, or on parallel axes."""
    points = np.asarray(values, dtype=float)
    names = [plain(label) for label in labels]
    figure = Figure(layout="constrained")
    if len(names) == 2:
        _plane(figure, points, names)
    elif len(names) == 3:
        _space(figure, points, names)
    else:
        _parallel(figure, points, names)
    if title:
        figure.suptitle(plain(title, width=70))
    return figure


def plain(text: object, width: int = 40) -> str:
    """A user's text, cut to a length that fits, and never read as a formula."""
    line = " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())
    return (line if len(line) <= width else line[: width - 1] + "…").replace("$", r"\$")


def to_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the font lacks shows as boxes here, and is whole in the page.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return buffer.getvalue()


def _marker_size(count: int) -> float:
    return float(np.clip(2500 / count, 4, 25))


def _tidy(axes: Any, across: str, up: str) -> None:
    axes.set(xlabel=across, ylabel=up, axisbelow=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#ebebeb")


def _plane(figure: Figure, points: np.ndarray, names: list[str]) -> None:
    figure.set_size_inches(6.4, 4.6)
    axes = figure.add_subplot()
    across, up = points.T
    axes.scatter(across, up, s=_marker_size(len(points)), color=_COLOUR, lw=0)
    _tidy(axes, *names)


def _space(figure: Figure, points: np.ndarray, names: list[str]) -> None:
    figure.set_size_inches(8.6, 6.2)
    grid = figure.add_gridspec(3, 2, width_ratios=(2.6, 1))
    style: dict[str, Any] = {"c": points[:, 2], "s": _marker_size(len(points)), "lw": 0}
    axes: Any = figure.add_subplot(grid[:, 0], projection="3d")
    axes.scatter(*points.T, depthshade=False, **style)
    axes.set(xlabel=names[0], ylabel=names[1], zlabel=names[2])
    axes.view_init(elev=25, azim=40)
    axes.set_box_aspect(None, zoom=0.85)
    for row, (across, up) in enumerate([(0, 1), (0, 2), (1, 2)]):
        pair = figure.add_subplot(grid[row, 1])
        pair.scatter(points[:, across], points[:, up], **style | {"s": style["s"] / 2})
        _tidy(pair, names[across], names[up])


def _parallel(figure: Figure, points: np.ndarray, names: list[str]) -> None:
    count = len(names)
    figure.set_size_inches(min(max(6.4, 1.1 * count), 24), 4.8)
    axes = figure.add_subplot()
    scaled = normalise(points)
    if len(points) > _MAX_LINES:
        scaled = scaled[thin(points, _MAX_LINES)]
    lines = [np.column_stack([np.arange(count), row]) for row in scaled]
    axes.add_collection(LineCollection(lines, array=scaled[:, 0], linewidths=0.7, alpha=0.6))
    for position, column in enumerate(points.T):
        axes.plot([position, position], [0, 1], color="#333333", lw=1)
        axes.text(position, -0.02, f"{column.min():.3g}", ha="center", va="top", size=9)
        axes.text(position, 1.02, f"{column.max():.3g}", ha="center", va="bottom", size=9)
    axes.set_xticks(range(count), [textwrap.fill(name, 14) for name in names])
    axes.set(xlim=(-0.4, count - 0.6), ylim=(-0.08, 1.08), yticks=[])
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
