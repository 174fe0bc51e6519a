"""The figures of several models on one set of rows, whatever they predict."""

import abc
import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from torch_moo.fairness.metrics._groups import Attribute
from torch_moo.fairness.metrics._means import Means

TAIL = 0.025  # Beyond each end of an interval.
_CLEARLY = 0.02
Figure = tuple[str, int]  # The name of a group's figure, and the class or level that it is of.
Self = TypeVar("Self", bound="Scores")


class Change(NamedTuple):
    """The ends of 95% intervals on how one model's figures exceed another's on the same rows."""

    quality: np.ndarray  # (2,)
    gaps: np.ndarray  # (attributes, 2)

    @classmethod
    def of(cls, resampled: np.ndarray) -> "Change":
        """From each resample's changes in quality and in the gaps, (resamples, 1 + attributes)."""
        # A resample that lacks the rows for a gap could have changed it by any amount.
        low = np.quantile(np.nan_to_num(resampled, nan=-np.inf), TAIL, 0, method="lower")
        high = np.quantile(np.nan_to_num(resampled, nan=np.inf), 1 - TAIL, 0, method="higher")
        ends = np.column_stack([low, high])
        return cls(ends[0], ends[1:])


class Scores(abc.ABC):
    """Of P models. An undefined figure is NaN."""

    attributes: Sequence[Attribute]
    criterion: str

    @abc.abstractmethod
    def __len__(self) -> int: ...

    @abc.abstractmethod
    def take(self: Self, points: np.ndarray | list[int]) -> Self: ...

    @abc.abstractmethod
    def joined(self: Self, others: Sequence[Self], sizes: Sequence[float]) -> Self:
        """The scores on these and other rows together. ``sizes`` are all the sets' mean weights."""

    @property
    @abc.abstractmethod
    def classes(self) -> int: ...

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
    def baseline(self, metric: str) -> Any:
        """The prediction that is best to give every row."""

    @abc.abstractmethod
    def quality_if_always(self, prediction: Any, metric: str) -> float: ...

    @abc.abstractmethod
    def beats(self, prediction: Any, metric: str) -> bool:
        """Whether the first model beats always giving ``prediction`` in nine resamples of ten."""

    @abc.abstractmethod
    def change(self, pair: np.ndarray, rows: Any, metric: str) -> Change:
        """From the first of two models' predictions (2, rows) to the second, on a ``Sample``."""

    @property
    @abc.abstractmethod
    def constant(self) -> np.ndarray:
        """Whether a model gives every row the same prediction."""

    @property
    @abc.abstractmethod
    def nearly_constant(self) -> np.ndarray: ...

    @property
    @abc.abstractmethod
    def informative(self) -> np.ndarray:
        """Whether a model does better than guessing."""

    def spoilt(self, metric: str) -> np.ndarray:
        """Whether a model is clearly worse than the baseline, so that no gap makes up for it.

        Fronts of two classes keep such models, so that a bound chooses the point it always has.
        """
        least = self.quality_if_always(self.baseline(metric), metric) - _CLEARLY
        return (self.quality(metric) < least) & (self.classes != 2)

    @abc.abstractmethod
    def sizes(self, attribute: int) -> np.ndarray:
        """The number of rows, whatever their weights, of shape (groups, classes or 1)."""

    def rows_behind(self, attribute: int, figure: Figure) -> np.ndarray:
        """How many rows each group's figure rests on, (P or 1, groups)."""
        return self.sizes(attribute).sum(1)[None]

    @abc.abstractmethod
    def figures(self, of: str) -> list[Figure]:
        """What the ``"gap"`` or the ``"ratio"`` compares."""

    @abc.abstractmethod
    def means(self, attribute: int, figures: Sequence[Figure]) -> Means: ...

    @abc.abstractmethod
    def terms(
        self, of: str, targets: np.ndarray, predictions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's part in the ``figures``, (P, F, rows), and which rows have one, (F, rows)."""

    @abc.abstractmethod
    def group_figures(self, attribute: int, classes: Sequence[str]) -> dict[str, np.ndarray]:
        """The columns of ``groups.csv``, each of shape (P, groups)."""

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
        present = self.sizes(attribute).sum(1) > 0
        values = self.means(attribute, self.figures(of)).estimate[..., present]
        return values.min(-1) + (0 if present.sum() > 1 else np.nan), values.max(-1)


def released_first(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Put newer figures last, so that a program that reads columns by position keeps working."""
    newer = re.compile(r"((train|val|test)_)?(ratio|balanced_accuracy|f1)(_low|_high)?")
    newest = re.compile(r"(test_)?ratio_(low|high)")

    def age(name: str) -> int:
        return bool(newer.fullmatch(name)) + bool(newest.fullmatch(name))

    return {name: columns[name] for name in sorted(columns, key=age)}
