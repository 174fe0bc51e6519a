"""Decide whether a column holds numbers, dates or categories, or is of no use as a feature."""

import shlex
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_moo._errors import listing, quote
from torch_moo.fairness.data import (
    is_named_identifier,
    is_named_like_a_code,
    is_personal_name,
    numbers_identify,
    texts_identify,
)
from torch_moo.tables._table import Reading, Table
from torch_moo.tables._text import exact_text, tidy

_MOST_LEVELS = 10  # As in 0, 1, 2, 3+: a short scale, where text is no mistake.


class Kind(NamedTuple):
    # "number", "date" or "category"; or, if of no use, "identifier", "name" or "constant".
    kind: str
    reason: str = ""  # Why something that looks like a number is not taken as one.
    labelled: str = ""  # The values that have labels, in a column of numbers.


def infer_kind(table: Table, name: str, rows: np.ndarray) -> Kind:
    """Judge a column by its ``rows``. A stray text among numbers or dates is an error."""
    if name in table.nominal:
        return _as_text(table, name, rows)
    numbers = table.try_numbers(name)
    if name in table.codes:
        return _with_value_labels(table, name, rows, numbers.values)
    if not numbers.unreadable[rows].any() and not np.isnan(numbers.values[rows]).all():
        kind = _as_numbers(table, name, rows, numbers.values[rows])
        if kind.kind != "number" or not numbers.unreadable.any():
            return kind
    remedy = f", or --categorical {shlex.quote(name)} if the column holds codes"
    if _nearly_all_read(table, name, rows, numbers):
        if is_named_like_a_code(name) or is_named_identifier(name, _repeats(table, name, rows)):
            return _as_text(table, name, rows, "named like a code")
        table.read(name, "number", remedy)
    dates = table.try_dates(name)
    if not dates.unreadable.any() and not np.isnan(dates.values[rows]).all():
        return Kind("constant" if _is_constant(dates.values[rows]) else "date")
    if _nearly_all_read(table, name, rows, dates):
        table.read(name, "date", remedy)
    reason = ""
    if numbers.unreadable.any() and np.isfinite(numbers.values[rows]).mean() > 0.5:
        example = table.texts(name)[int(numbers.unreadable.argmax())].as_py()
        reason = f"has text such as {quote(tidy(example))}"
    return _as_text(table, name, rows, reason)


def _with_value_labels(table: Table, name: str, rows: np.ndarray, codes: np.ndarray) -> Kind:
    """Categories, unless it is a measure with a label or two, such as 99 for "Refused"."""
    distinct, first = np.unique(codes, return_index=True)
    texts = table.texts(name).take(first).to_pylist()
    pairs = [(exact_text(c), t) for c, t in zip(distinct.tolist(), texts, strict=True) if c == c]
    labelled = [f"{code} = {quote(text)}" for code, text in pairs if code != text]
    is_measure = len(pairs) > _MOST_LEVELS and 2 * len(labelled) < len(pairs)
    if labelled and not is_measure:
        return _as_text(table, name, rows)
    if np.isnan(codes[rows]).all():
        return Kind("constant")
    return _as_numbers(table, name, rows, codes[rows])._replace(labelled=listing(labelled, 5))


def _nearly_all_read(table: Table, name: str, rows: np.ndarray, reading: Reading) -> bool:
    """Whether the unreadable cells look like mistakes or unusual marks for a missing value."""
    values, unreadable = reading.values[rows], rows[reading.unreadable[rows]]
    values = values[~np.isnan(values)]
    if len(np.unique(values)) <= _MOST_LEVELS:
        return False
    spellings = len(table.texts(name).take(unreadable).unique())
    return spellings <= 3 or len(values) >= 9 * len(unreadable)


def _is_constant(values: np.ndarray) -> bool:
    return bool((values == values[0]).all())


def _as_numbers(table: Table, name: str, rows: np.ndarray, values: np.ndarray) -> Kind:
    if _is_constant(values):
        return Kind("constant")
    values = values[~np.isnan(values)]
    if table.format == "libsvm" or (values != np.rint(values)).any() or values.min() < 0:
        return Kind("number")
    if numbers_identify(name, values, len(table)):
        return Kind("identifier")
    if len(np.unique(values)) > 2 and is_named_like_a_code(name):
        return _as_text(table, name, rows, "named like a code")
    cells = table.columns[name].take(rows)
    if cells.type == pa.string() and pc.any(pc.match_substring_regex(cells, r"^0\d+$")).as_py():
        return _as_text(table, name, rows, "has leading zeros")
    return Kind("number")


def _as_text(table: Table, name: str, rows: np.ndarray, reason: str = "") -> Kind:
    repeats = _repeats(table, name, rows)
    if is_personal_name(name, len(repeats)):
        return Kind("name")
    if texts_identify(name, repeats):
        return Kind("identifier")
    if _is_constant(table.labels(name).codes[rows]):
        return Kind("constant")
    return Kind("category", reason)


def _repeats(table: Table, name: str, rows: np.ndarray) -> np.ndarray:
    """How often each text occurs."""
    texts = table.texts(name).take(rows)
    return pc.value_counts(texts.filter(pc.not_equal(texts, ""))).field("counts").to_numpy()
