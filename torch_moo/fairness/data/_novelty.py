"""Notice new rows that are not like the training rows."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from torch_moo.fairness.data._encoding import Categories, Coding, Column, OneHot, Scaled
from torch_moo.fairness.data._notice import Notice

_WIDTHS = 2  # A value is far if it lies this many widths of the training range outside it.
_DEVIATIONS = 6  # How far the range is taken to reach, either way, where it was not kept.
_FEWEST_ROWS = 10
_COLUMNS_SHOWN = 10


class Novelty:
    """Look at each column of the rows from ``source``, then give the ``notices``."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._unlike: list[Notice] = []
        self._unseen: list[str] = []
        self.shows: dict[Any, Callable[[float], str]] = {}  # How some columns' numbers are written.

    def look(
        self, name: Any, coding: Coding, column: Column, show: Callable[[float], str] | None = None
    ) -> None:
        """``show`` writes one of the column's numbers."""
        show = self.shows.get(name, show)
        if isinstance(coding, OneHot):
            assert isinstance(column, Categories)
            unseen = (coding.places(column) < 0) & ((column.codes < 0) | (not coding.pooled))
            remark = _strange_categories(coding, column)
            advice = "Check that it is coded as in training."
        else:
            assert isinstance(column, np.ndarray)
            unseen = np.isnan(column) & (not coding.marks_missing)
            remark = _strange_numbers(coding, column[~np.isnan(column)], show or "{:.6g}".format)
            advice = "Check its unit, and how it is written."
        if remark:
            # The remark quotes somebody's cell, so it goes to the terminal and not to the report.
            text = f"Column {name!r} of {self._source} is unlike the training rows."
            self._unlike.append(Notice(text, f"Predictions may be wrong: {remark}. {advice}"))
        if count := int(unseen.sum()):
            self._unseen.append(f"{name!r} ({count:,} row{'s' * (count > 1)})")

    def notices(self, minor: bool = True) -> Iterator[Notice]:
        """``minor`` adds one on the odd unseen category or empty cell."""
        yield from self._unlike[:_COLUMNS_SHOWN]
        if (more := len(self._unlike) - _COLUMNS_SHOWN) > 0:
            yield Notice(f"{more:,} more columns of {self._source} are unlike the training rows.")
        if minor and self._unseen:
            more = len(self._unseen) - _COLUMNS_SHOWN
            names = ", ".join(self._unseen[:_COLUMNS_SHOWN]) + f" and {more:,} more" * (more > 0)
            yield Notice(
                f"{self._source} has categories or empty cells that the training rows lack, in "
                f"{names}. They count as no category, or as the mean."
            )


def _strange_categories(coding: OneHot, column: Categories) -> str:
    filled = column.codes >= 0
    unseen = filled & (coding.places(column) < 0)
    if 2 * unseen.sum() <= filled.sum() * (1 + (coding.pooled or 0)):
        return ""
    example = column.keys[int(np.bincount(column.codes[unseen]).argmax())]
    known = ", ".join(repr(key[:40]) for key in coding.keys[:3]) + ", ..." * (len(coding.keys) > 3)
    return (
        f"{unseen.sum():,} of {filled.sum():,} values are unseen categories, such as "
        f"{example[:40]!r}, where training had {known or 'none'}"
    )


def _strange_numbers(coding: Scaled, values: np.ndarray, show: Callable[[float], str]) -> str:
    low, high = coding.low, coding.high
    if low is None or high is None:
        low, high = (coding.mean + side * _DEVIATIONS * coding.scale for side in (-1, 1))
        trained = f"the training rows, whose mean was {show(coding.mean)}"
    else:
        trained = f"the training range of {show(low)} to {show(high)}"
    beyond = np.maximum(low - values, values - high)
    far, outside = (beyond > _WIDTHS * (high - low)).sum(), (beyond > 0).sum()
    if far or (2 * outside > len(values) >= _FEWEST_ROWS):
        where = f"{far:,} of {len(values):,} values lie far" if far else "most values lie"
        return f"{where} outside {trained}, such as {show(values[beyond.argmax()])}"
    # A share in the place of a percentage can lie within the range, crowded at its lower end.
    largest = np.abs(values).max(initial=0)
    if 20 * largest < min(abs(coding.mean), 2 * coding.scale) and len(np.unique(values)) >= 5:
        return f"no value is larger than {show(largest)}, which is tiny beside {trained}"
    return ""
