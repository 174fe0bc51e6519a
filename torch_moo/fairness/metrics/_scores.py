"""The figures of several models on one set of rows, whatever they predict."""

import abc
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import NamedTuple, TypeVar

import numpy as np

from torch_moo.fairness.metrics._groups import Attribute
from torch_moo.fairness.metrics._means import Means
from torch_moo.fairness.metrics._tally import Tally, blocks_of_people

TAIL = 0.025  # Beyond each end of an interval.
REACH = NormalDist().inv_cdf(1 - TAIL)
_RESAMPLES = 200
Figure = tuple[str, int]  # The name of a group's figure, and the class or level that it is of.
Self = TypeVar("Self", bound="Scores")


class Change(NamedTuple):
    """The ends of 95% intervals on how one model's figures exceed another's on the same rows."""

    quality: np.ndarray  # (2,)
    gaps: np.ndarray  # (attributes, 2)


class Rows(NamedTuple):
    """What scoring needs to know of some rows."""

    targets: np.ndarray
    groups: np.ndarray  # (rows, attributes)
    weights: np.ndarray | None = None
    people: np.ndarray | None = None  # Without them, each row is a person.

    def take(self, rows: np.ndarray) -> "Rows":
        return Rows._make(None if field is None else field[rows] for field in self)


@dataclass(frozen=True)
class Scores(abc.ABC):
    """Of P models. An undefined figure is NaN."""

    predictions: np.ndarray  # (P, rows)
    rows: Rows
    attributes: Sequence[Attribute]
    criterion: str
    classes: int = 0

    def __len__(self) -> int:
        return len(self.predictions)

    def take(self: Self, points: np.ndarray | list[int]) -> Self:
        return replace(self, predictions=self.predictions[points])

    def joined(self: Self, others: Sequence[Self]) -> Self:
        """The same models' scores on these and other people together."""
        parts = [self, *others]
        starts = np.cumsum([0, *(len(part.weights) for part in parts)])
        each = (p.rows._replace(people=p._people + n) for p, n in zip(parts, starts, strict=False))
        fields = zip(*each, strict=True)
        rows = Rows._make(None if field[0] is None else np.concatenate(field) for field in fields)
        return replace(self, predictions=np.hstack([p.predictions for p in parts]), rows=rows)

    @cached_property
    def weights(self) -> np.ndarray:
        """Their mean is 1."""
        weights = self.rows.weights
        return np.ones(len(self.rows.targets)) if weights is None else weights / weights.mean()

    @property
    @abc.abstractmethod
    def metrics(self) -> tuple[str, ...]:
        """The names that ``quality`` takes. The first is the one that everybody understands."""

    @abc.abstractmethod
    def quality(self, metric: str) -> np.ndarray: ...

    @abc.abstractmethod
    def quality_interval(self, metric: str) -> np.ndarray:
        """Shape (P, 2)."""

    @abc.abstractmethod
    def _influence(self, metric: str, point: int) -> np.ndarray:
        """A value for each row, whose mean varies between samples as the metric does."""

    @abc.abstractmethod
    def baseline(self, metric: str) -> float:
        """The prediction that is best to give every row."""

    @property
    @abc.abstractmethod
    def nearly_constant(self) -> np.ndarray: ...

    @abc.abstractmethod
    def figures(self, of: str) -> list[Figure]:
        """What the ``"gap"`` or the ``"ratio"`` compares."""

    @abc.abstractmethod
    def terms(
        self, figures: Sequence[Figure], targets: np.ndarray, predictions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's part in the figures, (P, F, rows), and whether it has one, broadcast alike."""

    @abc.abstractmethod
    def group_figures(self, attribute: int, classes: Sequence[str]) -> dict[str, np.ndarray]:
        """The figures in ``groups.csv``, each of shape (P, groups)."""

    @property
    def constant(self) -> np.ndarray:
        """Whether a model gives every row the same prediction."""
        return np.ptp(self.predictions, axis=1) == 0

    def always(self: Self, prediction: float) -> Self:
        """The scores of a model that gives every row one ``prediction``."""
        return replace(self, predictions=np.full_like(self.predictions[:1], prediction))

    def beats(self, prediction: float, metric: str, risk: float = 0.1) -> np.ndarray:
        """Whether each model beats always giving ``prediction``, by a one-sided paired test."""
        always, reach = self.always(prediction), NormalDist().inv_cdf(1 - risk)
        theirs = always._influence(metric, 0)
        errors = [self._error(self._influence(metric, p) - theirs) for p in range(len(self))]
        return self.quality(metric) - always.quality(metric) > reach * np.array(errors)

    def lead(self, metric: str | None = None) -> np.ndarray:
        """Each model's lead over these rows' baseline, by default in balanced accuracy or R²."""
        metric = metric or self.metrics[1]
        return self.quality(metric) - self.always(self.baseline(metric)).quality(metric)

    def change(self, metric: str) -> Change:
        """From the first of two models to the second. For the gaps, people are resampled."""
        error = self._error(self._influence(metric, 1) - self._influence(metric, 0))
        generator, count, changes = np.random.default_rng(0), self._people.max() + 1, []
        for _ in range(_RESAMPLES):
            drawn = np.bincount(generator.integers(count, size=count), None, count)[self._people]
            rows = self.rows._replace(weights=self.weights * drawn, people=None)
            changes.append(np.diff(replace(self, rows=rows).gaps, axis=0)[0])
        # A resample that lacks the rows for a gap could have changed it by any amount.
        low = np.quantile(np.nan_to_num(changes, nan=-np.inf), TAIL, 0, method="lower")
        high = np.quantile(np.nan_to_num(changes, nan=np.inf), 1 - TAIL, 0, method="higher")
        quality = np.diff(self.quality(metric)) + REACH * error * np.array([-1, 1])
        return Change(quality, np.column_stack([low, high]))

    def sizes(self, attribute: int) -> np.ndarray:
        """Each group's number of rows, whatever their weights."""
        count = len(self.attributes[attribute].groups)
        return np.bincount(self.rows.groups[self.weights > 0, attribute], None, count)

    def behind(self, attribute: int, figures: Sequence[Figure]) -> np.ndarray:
        """How many rows each figure rests on, (P, F, groups)."""
        plain = replace(self, rows=Rows(self.rows.targets, self.rows.groups))
        return plain.means(attribute, figures).rows.round()

    def tally(self, attribute: int, figures: Sequence[Figure], share: str = "share") -> Tally:
        amount = "root" if figures[0][0] == "rmse" else "mean"
        kind = share if self.classes or figures[0][0] == "distribution" else amount
        return Tally(attribute, len(self.attributes[attribute].groups), kind)

    def means(self, attribute: int, figures: Sequence[Figure], tails: bool = False) -> Means:
        """``tails`` asks for limits that allow for a heavy tail."""
        tally, rows = self.tally(attribute, figures), self.rows
        rows = rows if rows.weights is None else rows._replace(weights=self.weights)
        for block in blocks_of_people(len(rows.targets), rows.people, len(self) * len(figures)):
            terms = self.terms(figures, rows.targets[block], self.predictions[:, block])
            tally.add(*terms, rows.take(block))
        return tally.means(tails)

    def published(self, attribute: int, figure: Figure) -> Means:
        """One figure, as it may be written to a file: NaN if it rests on a few people."""
        return self.means(attribute, [figure], tails=figure[0] == "rmse").withheld()

    @cached_property
    def gaps(self) -> np.ndarray:
        """The gap of each attribute, (P, attributes)."""
        return self._measure_gaps()

    def _measure_gaps(self) -> np.ndarray:
        ends = (self._ends(index, "gap") for index in range(len(self.attributes)))
        return np.stack([(highest - lowest).max(1) for lowest, highest in ends], 1)

    @property
    def gap(self) -> np.ndarray:
        return self.gaps.max(1)

    @cached_property
    def ratios(self) -> np.ndarray:
        """The lowest figure over the highest, (P, attributes), unless that is 0 / 0 or below 0."""
        ends = (self._ends(index, "ratio") for index in range(len(self.attributes)))
        with np.errstate(invalid="ignore"):
            each = [np.where(low < 0, np.nan, low) / high for low, high in ends]
        return np.stack([ratios.min(1) for ratios in each], 1)

    @property
    def ratio(self) -> np.ndarray:
        return self.ratios.min(1)

    def columns(self) -> dict[str, np.ndarray]:
        """Each point's figures, and with several attributes the gap of each."""
        first, *others = self.metrics
        columns = {first: self.quality(first), "gap": self.gap}
        if len(self.attributes) > 1:
            names = [f"gap_{attribute.name}" for attribute in self.attributes]
            columns |= dict(zip(names, self.gaps.T, strict=True))
        return columns | {"ratio": self.ratio} | {name: self.quality(name) for name in others}

    def _ends(self, attribute: int, of: str) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and highest, (P, F), among groups that have rows; NaN if under two have."""
        present = self.sizes(attribute) > 0
        values = self.means(attribute, self.figures(of)).estimate[..., present]
        return values.min(-1) + (0 if present.sum() > 1 else np.nan), values.max(-1)

    @cached_property
    def _people(self) -> np.ndarray:
        """Numbered from 0."""
        if self.rows.people is None:
            return np.arange(len(self.weights))
        return np.unique(self.rows.people, return_inverse=True)[1]

    def _mean(self, values: np.ndarray) -> float:
        return float(values @ self.weights) / len(values)

    def _error(self, values: np.ndarray) -> float:
        """The standard error of their mean."""
        each = np.bincount(self._people, (values - self._mean(values)) * self.weights)
        return float(np.linalg.norm(each)) / len(values)
