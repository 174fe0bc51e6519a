"""What `tune` returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import Any, NamedTuple

from torch_moo._errors import require
from torch_moo.optim._wrapper import Wrapper
from torch_moo.optim.tuning._runs import wrap


class TuneRun(NamedTuple):
    """One training run of a search.

    Attributes:
        method: ``"your sum"``, ``"Balanced"``, or ``"search"`` for fixed weights that it chose.
        weights: By name, the factors on the losses as you pass them. For `Balanced`, whose weights
            change during the run, they are those of its `Summary`.
        value: What your function returned. NaN if the run diverged.
    """

    method: str
    weights: dict[str, float]
    value: float


@dataclass(frozen=True, repr=False)
class TuneResult:
    """The result of `tune`. Print it for a table of the runs.

    Attributes:
        runs: In the order in which they were made.
        maximize: Whether a higher value is better.
    """

    runs: list[TuneRun]
    maximize: bool

    @property
    def best(self) -> TuneRun:
        """The run with the best value. Of equal ones, the first."""
        return min(self.runs, key=lambda run: error_of(run, self.maximize))

    @property
    def weights(self) -> dict[str, float]:
        """The best run's weights, by name."""
        return dict(self.best.weights)

    @property
    def wrap(self) -> Callable[..., Wrapper]:
        """Pass this to your training function to repeat the best run."""
        return partial(wrap, self.best.method, self.weights)

    def plot(self, file: str | PathLike[str] | None = None) -> Any:
        """Draw each run's value against each loss's weight, relative to the first loss's.

        It needs matplotlib, which comes with the ``fair`` extra.

        Args:
            file: Where to save the picture, if anywhere.

        Returns:
            A matplotlib ``Figure``.
        """
        require("fair", "matplotlib")
        from torch_moo.optim.tuning._plot import draw

        figure = draw(self.runs, self.runs.index(self.best))
        if file is not None:
            figure.savefig(file, dpi=120)
        return figure

    def __repr__(self) -> str:
        names = list(dict.fromkeys(name for run in self.runs for name in run.weights))
        rows = [["run", "method", *names, "value", ""]]
        for number, run in enumerate(self.runs, 1):
            weights = [f"{run.weights[k]:.3g}" if k in run.weights else "-" for k in names]
            mark = "best" if run is self.best else ""
            rows.append([str(number), run.method, *weights, in_words(run.value), mark])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in rows)


def error_of(run: TuneRun, maximize: bool) -> float:
    """Returns a number to minimize. A run that diverged is the worst."""
    return math.inf if math.isnan(run.value) else -run.value if maximize else run.value


def in_words(value: float) -> str:
    return "diverged" if math.isnan(value) else f"{value:.5g}"
