"""The scores of predictors. All follow from counts of rows, so resampling draws counts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torch_moo.fairness.metrics._criteria import COMPARED_RATES
from torch_moo.fairness.metrics._groups import Attribute, combinations
from torch_moo.fairness.metrics._means import Means
from torch_moo.fairness.metrics._rates import (
    RATES,
    if_always,
    metrics_for,
    quality,
    rate,
    rate_counts,
    rate_terms,
)
from torch_moo.fairness.metrics._scores import TAIL, Change, Figure, Scores

_RESAMPLES = 1000


@dataclass(frozen=True)
class ClassScores(Scores):
    """The three arrays have shape (P, combinations, class, decision). Weights have a mean of 1."""

    rows: np.ndarray  # How many rows there are.
    counts: np.ndarray  # The sum of their weights.
    squares: np.ndarray  # The sum of their weights' squares.
    combinations: np.ndarray  # (combinations, attributes): the group of each, per attribute.
    attributes: Sequence[Attribute]
    criterion: str
    favourable: int | None = None

    def __len__(self) -> int:
        return len(self.counts)

    def take(self, points: np.ndarray | list[int]) -> "ClassScores":
        rows, counts, squares = self.rows[points], self.counts[points], self.squares[points]
        return replace(self, rows=rows, counts=counts, squares=squares)

    def joined(self, others: Sequence["ClassScores"], sizes: Sequence[float]) -> "ClassScores":
        parts = list(zip([self, *others], np.divide(sizes, max(sizes)), strict=True))
        return replace(
            self,
            rows=np.concatenate([part.rows for part, _ in parts], 1),
            counts=np.concatenate([part.counts * scale for part, scale in parts], 1),
            squares=np.concatenate([part.squares * scale**2 for part, scale in parts], 1),
            combinations=np.concatenate([part.combinations for part, _ in parts]),
        )

    @property
    def classes(self) -> int:
        return self.counts.shape[2]

    @property
    def class_shares(self) -> np.ndarray:
        return self.counts[0].sum((0, 2)) / self.counts[0].sum()

    @property
    def metrics(self) -> tuple[str, ...]:
        return metrics_for(self.classes)

    def quality(self, metric: str) -> np.ndarray:
        return quality(self.counts.sum(1), metric)

    def quality_interval(self, metric: str) -> np.ndarray:
        resampled = (quality(self._resampled(point).sum(1), metric) for point in range(len(self)))
        return np.array([np.quantile(values, [TAIL, 1 - TAIL]) for values in resampled])

    def baseline(self, metric: str) -> int:
        return 1 if metric == "f1" else int(self.class_shares.argmax())

    def quality_if_always(self, prediction: int, metric: str) -> float:
        return float(quality(if_always(self.counts[0].sum(0), prediction), metric))

    def beats(self, prediction: int, metric: str) -> bool:
        counts = self._resampled(0).sum(1)
        leads = quality(counts, metric) - quality(if_always(counts, prediction), metric)
        return bool((leads > 0).mean() >= 0.9)

    def change(self, pair: np.ndarray, rows: Any, metric: str) -> Change:
        classes, labels = self.classes, (rows.targets, rows.groups, rows.weights)
        blocks = [(slice(None), (classes * pair[0] + pair[1])[None])]  # Both, as one decision.
        shape = classes, classes**2
        joint = score_decisions(blocks, *labels, self.attributes, self.criterion, shape=shape)
        changes = []
        # Many classes and groups give many counts, so they are drawn a few resamples at a time.
        size = int(np.clip(2**23 // joint.counts.size, 1, _RESAMPLES))
        for seed in range(_RESAMPLES // size):
            drawn = joint._resampled(0, size, seed).reshape(size, -1, *[classes] * 3)
            first, second = (replace(joint, counts=c, squares=c) for c in map(drawn.sum, (-1, -2)))
            changes.append(
                np.c_[second.quality(metric) - first.quality(metric), second.gaps - first.gaps]
            )
        return Change.of(np.concatenate(changes))

    @property
    def constant(self) -> np.ndarray:
        return (self.rows.sum((1, 2)) > 0).sum(1) < 2

    @property
    def nearly_constant(self) -> np.ndarray:
        """Its rarer decisions together are under a tenth as common as the rarer classes."""
        rarer_classes = np.sort(self.counts[0].sum((0, 2)))[:-1].sum()
        rarer_decisions = np.sort(self.counts.sum((1, 2)))[:, :-1].sum(1)
        return self.constant | (10 * rarer_decisions < rarer_classes)

    @property
    def informative(self) -> np.ndarray:
        return self.quality("balanced_accuracy") > 1 / self.classes

    def by_group(self, attribute: int, array: np.ndarray | None = None) -> np.ndarray:
        """The counts, or another of the arrays, in the shape (P, groups, class, decision)."""
        array = self.counts if array is None else array
        return np.moveaxis(np.tensordot(array, self._members(attribute), (1, 0)), -1, 1)

    def sizes(self, attribute: int) -> np.ndarray:
        return (self._members(attribute).T @ self.rows[0].sum(-1)).astype(int)

    def rows_behind(self, attribute: int, figure: Figure) -> np.ndarray:
        return rate_counts(self.by_group(attribute, self.rows), *figure)[1].astype(int)

    def _each_class(self, name: str) -> list[Figure]:
        """A rate of every class; or of the positive one, which of two says all."""
        alone = self.classes == 2 or name == "accuracy"
        return [(name, label) for label in ([1] if alone else range(self.classes))]

    def figures(self, of: str) -> list[Figure]:
        if of == "gap":
            return [f for name in COMPARED_RATES[self.criterion] for f in self._each_class(name)]
        if self.favourable is None:
            return self._each_class("selection_rate")
        return [("selection_rate", self.favourable)]

    def means(self, attribute: int, figures: Sequence[Figure]) -> Means:
        counts, squares = self.by_group(attribute), self.by_group(attribute, self.squares)
        sums = []
        for figure in figures:
            hits, weight = rate_counts(counts, *figure)
            squared_hits, square = rate_counts(squares, *figure)
            sums.append([weight, square, hits, squared_hits, squared_hits])
        return Means.from_sums(np.stack(sums, 2))

    def terms(
        self, of: str, targets: np.ndarray, predictions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        parts = (rate_terms(*figure, targets, predictions) for figure in self.figures(of))
        hits, among = zip(*parts, strict=True)
        return np.stack(hits, 1).astype(float), np.stack(among)

    def group_figures(self, attribute: int, classes: Sequence[str]) -> dict[str, np.ndarray]:
        rows, counts = self.by_group(attribute, self.rows).astype(int), self.by_group(attribute)
        columns = {"rows": rows.sum((2, 3))}
        if self.classes == 2:
            columns["positives"] = rows[:, :, 1].sum(-1)
        for figures in map(self._each_class, RATES):
            for name, label in figures:
                heading = f"{name}_{classes[label]}" if len(figures) > 1 else name
                columns[heading] = rate(counts, name, label)
        return columns

    def _members(self, attribute: int) -> np.ndarray:
        groups = np.arange(len(self.attributes[attribute].groups))
        return (self.combinations[:, attribute, None] == groups).astype(float)

    def _resampled(self, point: int, count: int = _RESAMPLES, seed: int = 0) -> np.ndarray:
        """One point's counts on many resamples of the rows, in the place of many points."""
        generator, rows = np.random.default_rng(seed), self.rows[point].ravel()
        mean = self.counts[point].ravel() / np.maximum(rows, 1)
        variance = self.squares[point].ravel() / np.maximum(rows, 1) - mean**2
        counts = generator.multinomial(round(rows.sum()), rows / rows.sum(), count) * mean
        # The weights drawn in a cell are summed by a gamma variable of the right mean and variance.
        uneven = variance > 1e-9 * mean**2
        scale = variance[uneven] / mean[uneven]
        counts[:, uneven] = generator.gamma(counts[:, uneven] / scale, scale)
        return counts.reshape(-1, *self.counts.shape[1:])


def score_decisions(
    blocks: Iterable[tuple[slice, np.ndarray]],
    targets: np.ndarray,
    groups: np.ndarray,
    weights: np.ndarray | None,
    attributes: Sequence[Attribute],
    criterion: str,
    favourable: int | None = None,
    shape: tuple[int, int] = (2, 2),
) -> ClassScores:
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
    return ClassScores(rows, counts, squares, distinct, attributes, criterion, favourable)
