"""What ``opt.summary()`` returns."""

import math
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np

from torch_moo._errors import InputError, require
from torch_moo.optim.summary._history import LOSS, SHARE, WEIGHT, History
from torch_moo.optim.summary._words import findings, wishes
from torch_moo.weightings import Remarks

_EARLY = 0.1
_RECENT = 0.95


class Summary:
    """How each loss has fared so far. Print it for a table, or call `plot`.

    *Recent* means the last twentieth or so of the steps. Shares and cosines come from the steps
    that measured the gradients. `WeightedSum` and `Alternating` measure none, and lack them.

    Attributes:
        steps: The number of steps so far.
        skipped: How many of them only measured a gradient, and left the parameters as they were.
        first: By name, each loss's first value.
        recent: Its recent mean, or its latest if it has been absent since.
        weights: Its typical weight, in the steps that had it: the geometric mean over the last
            three quarters of the run. Use these in a plain sum or `WeightedSum`. A loss that only
            trains a head of its own has 1.
        shares: Its recent share of the steps: the mean length of its weighted gradient on the
            shared parameters, over the sum of all those lengths.
        grad_norms: Its gradient's norm on the shared parameters in the first tenth of the run, over
            the largest of those.
        conflicts: The loss that it conflicts with most, and their entry of `cosines`. A loss is
            left out if no cosine of its is negative.
    """

    def __init__(self, history: History, notes: Remarks, skipped: int = 0) -> None:
        self.skipped = skipped
        self.steps, self._names = history.steps, list(history.names)
        self._periods, self._cosines = history.by_period(), history.cosines.copy()
        self._ends = np.minimum((np.arange(history.used) + 1) * history.period, history.steps)
        self._goal = history.goal_by_period()
        recent, shares = history.mean(_RECENT)[[LOSS, SHARE]]
        for values in self._periods[::-1, LOSS]:
            recent = np.where(np.isnan(recent), values, recent)
        early = history.mean(0, _EARLY)
        with np.errstate(all="ignore"):
            norms = early[SHARE] / early[WEIGHT]
        self.grad_norms = self._named(norms / np.nanmax([1e-300, *norms]))
        self.first, self.recent, self.shares = map(self._named, (history.first, recent, shares))
        self.weights = self._named(_typical_weights(history))
        self.conflicts: dict[str, tuple[str, float]] = {
            name: (self._names[np.nanargmin(row)], float(np.nanmin(row)))
            for name, row in zip(self._names, self._cosines, strict=True)
            if (row < 0).any()
        }
        self._notes, self._findings = wishes(notes), findings(notes, self.recent, self._goal)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle may be from before summaries had weights and a goal."""
        vars(self).update(
            {
                "skipped": 0,
                "grad_norms": {},
                "weights": {},
                "_goal": np.zeros(0),
                "_findings": [],
                **state,
            }
        )

    @cached_property
    def cosines(self) -> dict[str, dict[str, float]]:
        """``cosines[a][b]`` is the running mean of the cosine between two losses' gradients."""
        rows = zip(self._names, map(self._named, self._cosines), strict=True)
        return {name: row for name, row in rows if row}

    def plot(self, file: str | PathLike[str] | None = None) -> Any:
        """Draw the losses, weights, shares, conflicts and any goal over time, and the cosines.

        It needs matplotlib, which comes with the ``fair`` extra.

        Args:
            file: Where to save the picture, if anywhere.

        Returns:
            A matplotlib ``Figure``.
        """
        require("fair", "matplotlib")
        if not self.steps:
            raise InputError("There is nothing to plot yet. Take a step first.")
        from torch_moo.optim.summary._plot import draw

        figure = draw(self._names, self._ends, self._periods, self._cosines, self._goal)
        if file is not None:
            figure.savefig(file, dpi=120)
        return figure

    def __repr__(self) -> str:
        if not self.steps:
            return "No step has been taken yet."
        rows = [["loss", "first", "recent", "weight", "share", "conflicts most with", ""]]
        rows += map(self._row, self._names)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = (
            "  ".join(
                f"{cell:{side}{n}}" for cell, side, n in zip(row, "<>>>><<", widths, strict=True)
            )
            for row in rows
        )
        skipped = f", of which {self.skipped:,} only measured" if self.skipped else ""
        title = f"After {self.steps:,} steps{skipped}:"
        return "\n".join([title, *map(str.rstrip, lines), *self._findings])

    def _named(self, values: np.ndarray) -> dict[str, float]:
        pairs = zip(self._names, values.tolist(), strict=True)
        return {name: value for name, value in pairs if not math.isnan(value)}

    def _row(self, name: str) -> list[str]:
        columns = (
            (self.first, ".4g"),
            (self.recent, ".4g"),
            (self.weights, ".3g"),
            (self.shares, ".0%"),
        )
        numbers = [
            format(values[name], form) if name in values else "-" for values, form in columns
        ]
        conflict = (
            "{} (cosine {:.2f})".format(*self.conflicts[name]) if name in self.conflicts else "-"
        )
        return [name, *numbers, conflict, self._notes.get(name, "")]


def _typical_weights(history: History) -> np.ndarray:
    """A weight that is zero in some periods, as under a slack limit, counts for that much less."""
    every = history.by_period()[:, WEIGHT]
    late = every[history.used // 4 :]
    typical = np.full(len(history.names), np.nan)
    for index in range(len(typical)):
        weights = (every if np.isnan(late[:, index]).all() else late)[:, index]
        weights = weights[~np.isnan(weights)]
        if (weights > 0).any():
            typical[index] = np.exp(np.log(weights[weights > 0]).mean()) * (weights > 0).mean()
        elif len(weights):
            typical[index] = weights.mean()
    is_head = (typical == 0) & (history.norms == 0) & history.norms.any()
    return np.where(is_head, 1.0, typical)
