"""Quality, gaps and ratios of hard decisions, all from counts of rows."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from torch_moo.fairness.metrics._criteria import COMPARED_RATES
from torch_moo.fairness.metrics._groups import Attribute, combinations
from torch_moo.fairness.metrics._means import Means
from torch_moo.fairness.metrics._rates import (
    METRICS,
    RATES,
    if_always,
    quality,
    rate,
    rate_counts,
    rate_terms,
)

Figure = tuple[str, int]  # The name of a rate, and the class that it is of.


@dataclass(frozen=True)
class Scores:
    """What P classifiers decided on one set of rows.

    The three arrays have shape (P, combinations, class, decision). Weights have a mean of 1.
    """

    rows: np.ndarray  # How many rows there are.
    counts: np.ndarray  # The sum of their weights.
    squares: np.ndarray  # The sum of their weights' squares.
    combinations: np.ndarray  # (combinations, attributes): the group of each, per attribute.
    attributes: Sequence[Attribute]
    criterion: str
    favourable: int = 1  # The class whose rates the ratio compares.

    def __len__(self) -> int:
        return len(self.counts)

    def take(self, points: np.ndarray | list[int]) -> "Scores":
        rows, counts, squares = self.rows[points], self.counts[points], self.squares[points]
        return replace(self, rows=rows, counts=counts, squares=squares)

    def quality(self, metric: str) -> np.ndarray:
        return quality(self.counts.sum(1), metric)

    def quality_if_always(self, decision: int, metric: str) -> float:
        return float(quality(if_always(self.counts[0].sum(0), decision), metric))

    @property
    def constant(self) -> np.ndarray:
        """Whether a classifier gives every row the same class."""
        return (self.rows.sum((1, 2)) == 0).any(1)

    @property
    def nearly_constant(self) -> np.ndarray:
        """Whether its rarer decision is under a tenth as common as the rarer class."""
        rarer_class = self.counts[0].sum((0, 2)).min()
        return self.constant | (10 * self.counts.sum((1, 2)).min(1) < rarer_class)

    @property
    def outcome_rate(self) -> float:
        return float(self.counts[0, :, 1].sum() / self.counts[0].sum())

    def by_group(self, attribute: int, array: np.ndarray | None = None) -> np.ndarray:
        """The counts, or another of the arrays, in the shape (P, groups, class, decision)."""
        array = self.counts if array is None else array
        return np.moveaxis(np.tensordot(array, self._members(attribute), (1, 0)), -1, 1)

    def sizes(self, attribute: int) -> np.ndarray:
        """The number of rows, whatever their weights, of shape (groups, class)."""
        return (self._members(attribute).T @ self.rows[0].sum(-1)).astype(int)

    def figures(self, of: str) -> list[Figure]:
        """What the ``"gap"`` or the ``"ratio"`` compares."""
        if of == "ratio":
            return [("selection_rate", self.favourable)]
        return [(name, 1) for name in COMPARED_RATES[self.criterion]]

    def means(self, attribute: int, figures: Sequence[Figure]) -> Means:
        counts, squares = self.by_group(attribute), self.by_group(attribute, self.squares)
        sums = []
        for figure in figures:
            hits, weight = rate_counts(counts, *figure)
            squared_hits, square = rate_counts(squares, *figure)
            sums.append([weight, square, hits, squared_hits, squared_hits])
        return Means.from_sums(np.stack(sums, 2))

    def terms(
        self, of: str, targets: np.ndarray, decisions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's part in the ``figures``, (P, F, rows), and which rows have one, (F, rows)."""
        hits, among = zip(
            *(rate_terms(*f, targets, decisions) for f in self.figures(of)), strict=True
        )
        return np.stack(hits, 1).astype(float), np.stack(among)

    def _rates(self, attribute: int, of: str) -> np.ndarray:
        counts = self.by_group(attribute)
        return np.stack([rate(counts, *figure) for figure in self.figures(of)])

    @property
    def gaps(self) -> np.ndarray:
        """The gap of each attribute, (P, attributes), with NaN where it is undefined."""
        ends = (
            self._ends(index, self._rates(index, "gap")) for index in range(len(self.attributes))
        )
        return np.stack([(highest - lowest).max(0) for lowest, highest in ends], 1)

    @property
    def gap(self) -> np.ndarray:
        return self.gaps.max(1)

    @property
    def ratios(self) -> np.ndarray:
        """The favourable class's lowest rate over its highest, (P, attributes). NaN for 0 / 0."""
        ends = (
            self._ends(index, self._rates(index, "ratio")[0])
            for index in range(len(self.attributes))
        )
        with np.errstate(invalid="ignore"):
            return np.stack([lowest / highest for lowest, highest in ends], 1)

    @property
    def ratio(self) -> np.ndarray:
        return self.ratios.min(1)

    def columns(self) -> dict[str, np.ndarray]:
        """Each point's figures, and with several attributes the gap of each."""
        columns = {"accuracy": self.quality("accuracy"), "gap": self.gap}
        if len(self.attributes) > 1:
            names = [f"gap_{attribute.name}" for attribute in self.attributes]
            columns |= dict(zip(names, self.gaps.T, strict=True))
        return columns | {"ratio": self.ratio} | {name: self.quality(name) for name in METRICS}

    def group_figures(self, attribute: int) -> dict[str, np.ndarray]:
        """The columns of ``groups.csv``, each of shape (P, groups)."""
        rows, counts = self.by_group(attribute, self.rows).astype(int), self.by_group(attribute)
        sizes = {"rows": rows.sum((2, 3)), "positives": rows[:, :, 1].sum(-1)}
        return sizes | {name: rate(counts, name) for name in RATES}

    def _members(self, attribute: int) -> np.ndarray:
        groups = np.arange(len(self.attributes[attribute].groups))
        return (self.combinations[:, attribute, None] == groups).astype(float)

    def _ends(self, attribute: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and highest among groups that have rows; NaN if those are under two."""
        present = self.by_group(attribute).sum((2, 3)) > 0
        lowest = np.where(present, values, np.inf).min(-1)
        highest = np.where(present, values, -np.inf).max(-1)
        return np.where(present.sum(-1) > 1, lowest, np.nan), highest


def score_decisions(
    blocks: Iterable[tuple[slice, np.ndarray]],
    targets: np.ndarray,
    groups: np.ndarray,
    weights: np.ndarray | None,
    attributes: Sequence[Attribute],
    criterion: str,
    favourable: int = 1,
    shape: tuple[int, int] = (2, 2),
) -> Scores:
    """Count decisions. Each block is some rows, and their decisions of shape (P, rows).

    ``shape`` is the number of classes, and that of different decisions.
    """
    distinct, index = combinations(groups)
    cells, size = (index * shape[0] + targets) * shape[1], len(distinct) * shape[0] * shape[1]
    if weights is None:
        summed = [np.ones(len(targets))]
    else:
        scaled = weights / weights.mean()
        summed = [np.sign(scaled), scaled, scaled**2]
    totals = sum(
        np.array([[np.bincount(cells[rows] + d, s[rows], size) for d in decisions] for s in summed])
        for rows, decisions in blocks
    )
    arrays = list(np.reshape(totals, (len(summed), -1, len(distinct), *shape)))
    rows, counts, squares = arrays * 3 if weights is None else arrays
    return Scores(rows, counts, squares, distinct, attributes, criterion, favourable)


def pooled(parts: Sequence[Scores], sizes: Sequence[float]) -> Scores:
    """The scores on several sets of rows together. ``sizes`` are their mean weights."""
    scales = np.divide(sizes, max(sizes))
    return replace(
        parts[0],
        rows=np.concatenate([part.rows for part in parts], 1),
        counts=np.concatenate([p.counts * s for p, s in zip(parts, scales, strict=True)], 1),
        squares=np.concatenate([p.squares * s**2 for p, s in zip(parts, scales, strict=True)], 1),
        combinations=np.concatenate([part.combinations for part in parts]),
    )


def released_first(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Put newer figures last, so that a program that reads columns by position keeps working."""
    newer = re.compile(r"((train|val|test)_)?(ratio|balanced_accuracy|f1)(_low|_high)?")
    newest = re.compile(r"(test_)?ratio_(low|high)")

    def age(name: str) -> int:
        return bool(newer.fullmatch(name)) + bool(newest.fullmatch(name))

    return {name: columns[name] for name in sorted(columns, key=age)}
