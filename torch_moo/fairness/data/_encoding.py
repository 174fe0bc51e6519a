"""Turn columns of numbers or categories into features, as the training rows dictate."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from torch_moo._errors import InputError

WIDEST_DENSE = 250
MAX_CATEGORIES = 10_000
MAX_FEATURES = 50_000
_MOST_DENSE_VALUES = 2**25
_FARTHEST = 1e6  # In standard deviations. It keeps a wild value finite in float32.


class Categories(NamedTuple):
    codes: np.ndarray  # (rows,): an index into keys, or -1 for a missing value.
    keys: Sequence[str]


Column = np.ndarray | Categories  # An array holds float64 numbers, with NaN for a missing value.


class Scaled(NamedTuple):
    """A standardised number. A missing one is 0, and is marked if training rows had any."""

    mean: float
    scale: float
    marks_missing: bool
    low: float | None = None  # The range of the training rows. Format 1 did not keep it.
    high: float | None = None

    @property
    def width(self) -> int:
        return 1 + self.marks_missing


class OneHot(NamedTuple):
    """One feature per common category of the training rows. All others are pooled, and set none."""

    keys: Sequence[str]
    marks_missing: bool
    pooled: float | None = None  # The share of the training rows' values that are not in keys.

    @property
    def width(self) -> int:
        return len(self.keys) + self.marks_missing

    def places(self, column: Categories) -> np.ndarray:
        """The feature that each row sets, or -1."""
        known = {key: place for place, key in enumerate(self.keys)}
        missing = len(self.keys) if self.marks_missing else -1
        return np.array([*(known.get(key, -1) for key in column.keys), missing])[column.codes]


Coding = Scaled | OneHot


def take(column: Column, rows: np.ndarray) -> Column:
    if isinstance(column, Categories):
        return Categories(column.codes[rows], column.keys)
    return column[rows]


def fit_coding(
    name: str,
    column: Column,
    scaling: str = "standard",
    fewest: int = 1,
    people: np.ndarray | None = None,
) -> Coding:
    """``column`` holds training rows only. A category needs ``fewest`` of their ``people``.

    ``scaling`` is ``"standard"``, ``"range"`` for a map onto [-1, 1], or ``"none"``.
    """
    if isinstance(column, Categories):
        filled = column.codes >= 0
        codes = counted = column.codes[filled]
        if people is not None:
            counted = np.unique(people[filled] * len(column.keys) + codes) % len(column.keys)
        common = np.bincount(counted, minlength=len(column.keys)) >= fewest
        keys = [column.keys[code] for code in np.flatnonzero(common).tolist()]
        if len(keys) > MAX_CATEGORIES:
            raise InputError(
                f"Column {name!r} has {len(keys):,} categories in the training rows, and the "
                f"limit is {MAX_CATEGORIES:,}. Drop it, or merge its categories."
            )
        return OneHot(keys, not filled.all(), np.sum(~common[codes]) / max(len(codes), 1))
    values = column[~np.isnan(column)]
    if not len(values):
        return Scaled(0.0, 1.0, False)
    low, high = float(values.min()), float(values.max())
    if scaling == "standard":
        # A flag keeps a step of 1, like a category. Standardised, a rare one escapes the ridge.
        is_flag = ((values == low) | (values == high)).all()
        centre, scale = float(values.mean()), high - low if is_flag else float(values.std())
    else:
        centre, scale = ((low + high) / 2, (high - low) / 2) if scaling == "range" else (0.0, 1.0)
    return Scaled(centre, scale or 1.0, len(values) < len(column), low, high)


def encode(codings: Sequence[Coding], columns: Iterable[Column], rows: int) -> Any:
    """Float32 features: an array, or a CSR matrix if that saves much. Columns are read singly."""
    width = sum(coding.width for coding in codings)
    if width > MAX_FEATURES:
        raise InputError(
            f"The columns give {width:,} features, one for each number or category, and the limit "
            f"is {MAX_FEATURES:,}. Drop the columns with the most categories."
        )
    slots = sum(coding.width if isinstance(coding, Scaled) else 1 for coding in codings)
    dense = width <= 2 * slots or (width <= WIDEST_DENSE and rows * width <= _MOST_DENSE_VALUES)
    values = np.zeros((rows, width if dense else slots), np.float32)
    indices = np.zeros((rows, 0 if dense else slots), np.int32)
    entries = (entry for pair in zip(codings, columns, strict=True) for entry in _entries(*pair))
    start = 0
    for slot, (span, place, value) in enumerate(entries):
        if dense:
            values[np.arange(rows), start + place] = value
        else:
            values[:, slot], indices[:, slot] = value, start + place
        start += span
    if dense:
        return values
    pointers = np.arange(rows + 1) * slots
    return scipy.sparse.csr_matrix((values.ravel(), indices.ravel(), pointers), (rows, width))


def _entries(coding: Coding, column: Any) -> list[tuple[int, Any, np.ndarray]]:
    """For each span of features: its width, and where in it each row has which value."""
    if isinstance(coding, OneHot):
        places = coding.places(column)
        return [(coding.width, np.maximum(places, 0), places >= 0)]
    missing = np.isnan(column)
    reach = max(abs((end or 0) - coding.mean) for end in (coding.low, coding.high)) / coding.scale
    farthest = max(_FARTHEST, reach if coding.low is not None else 0)
    scaled = np.clip((column - coding.mean) / coding.scale, -farthest, farthest)
    return [(1, 0, np.where(missing, 0, scaled)), (1, 0, missing)][: coding.width]
