"""The scores of models that predict a class."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torch_moo.fairness.metrics._criteria import COMPARED_RATES
from torch_moo.fairness.metrics._means import Means
from torch_moo.fairness.metrics._rates import RATES, metrics_for, quality, rate_terms
from torch_moo.fairness.metrics._scores import TAIL, Figure, Scores


@dataclass(frozen=True)
class ClassScores(Scores):
    favourable: int | None = None
    opportunity: int | None = None  # The one class that equal opportunity is about, if any.

    @cached_property
    def counts(self) -> np.ndarray:
        """The weight of the rows, (P, class, decision)."""
        cells, size = self.rows.targets.astype(int) * self.classes, self.classes**2
        counts = [np.bincount(cells + row, self.weights, size) for row in self.predictions]
        return np.reshape(counts, (-1, self.classes, self.classes))

    @property
    def class_shares(self) -> np.ndarray:
        return self.counts[0].sum(1) / self.counts[0].sum()

    @property
    def metrics(self) -> tuple[str, ...]:
        return metrics_for(self.classes)

    def quality(self, metric: str) -> np.ndarray:
        return quality(self.counts, metric)

    def quality_interval(self, metric: str) -> np.ndarray:
        """Each metric is treated as a share with its variance."""
        errors = np.array([self._error(self._influence(metric, p)) for p in range(len(self))])
        each = np.bincount(self._people, self.weights)
        rows = np.full(len(self), each.sum() ** 2 / (each @ each))
        return np.column_stack(Means(self.quality(metric), errors**2, rows).limits(TAIL)[1:])

    def _influence(self, metric: str, point: int) -> np.ndarray:
        targets, said = self.rows.targets, self.predictions[point]
        if metric == "accuracy":
            return (said == targets).astype(float)
        if metric == "f1":
            f1, either = quality(self.counts[point], metric), said + targets
            return (2 * said * targets - f1 * either) / max(self._mean(either), 1e-12)
        sizes = self.counts[point].sum(1)
        recall = self.counts[point].diagonal()[targets] / sizes[targets]
        return ((said == targets) - recall) / self.class_shares[targets] / np.count_nonzero(sizes)

    def baseline(self, metric: str) -> int:
        return 1 if metric == "f1" else int(self.class_shares.argmax())

    @property
    def nearly_constant(self) -> np.ndarray:
        """Its rarer decisions together are under a tenth as common as the rarer classes."""
        rarer_classes = np.sort(self.counts[0].sum(1))[:-1].sum()
        rarer_decisions = np.sort(self.counts.sum(1))[:, :-1].sum(1)
        return self.constant | (10 * rarer_decisions < rarer_classes)

    def _each_class(self, name: str) -> list[Figure]:
        """A rate of every class; or of the positive one, which of two says all."""
        alone = self.classes == 2 or name == "accuracy"
        return [(name, label) for label in ([1] if alone else range(self.classes))]

    def figures(self, of: str) -> list[Figure]:
        if of == "ratio":
            labels = range(self.classes) if self.favourable is None else [self.favourable]
            return [("selection_rate", label) for label in labels]
        if self.criterion == "equal_opportunity" and self.opportunity is not None:
            return [("true_positive_rate", self.opportunity)]
        return [f for name in COMPARED_RATES[self.criterion] for f in self._each_class(name)]

    def terms(
        self, figures: Sequence[Figure], targets: np.ndarray, predictions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        hits, among = zip(*(rate_terms(*f, targets, predictions) for f in figures), strict=True)
        return np.stack(hits, 1).astype(float), np.stack(among, -2)

    def group_figures(self, attribute: int, classes: Sequence[str]) -> dict[str, np.ndarray]:
        columns = {}
        if self.classes == 2:
            positives = self.behind(attribute, [("true_positive_rate", 1)])
            few = np.isnan(self.published(attribute, ("outcome_rate", 1)).value)
            columns["positives"] = np.where(few, np.array(None), positives.astype(int))[:, 0]
        for figures in map(self._each_class, RATES):
            for name, label in figures:
                heading = f"{name}_{classes[label]}" if len(figures) > 1 else name
                columns[heading] = self.published(attribute, (name, label)).value[:, 0]
        return columns
