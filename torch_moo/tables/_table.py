"""A table as read, whose columns are interpreted only when they are asked for."""

import contextlib
import dataclasses
import re
import shlex
import unicodedata
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_moo._errors import InputError, listing, quote, suggest
from torch_moo.tables._dates import choose_latest_year, days_of, in_century, split_dates
from torch_moo.tables._numbers import Readings, as_floats, read_numbers
from torch_moo.tables._options import ReadOptions, Spelling
from torch_moo.tables._text import (
    MISSING,
    MISSING_AMONG_NUMBERS,
    label_key,
    label_key_v1,
    name_key,
    tidy,
)

_BIRTH = re.compile(r"birth|born|\bdob\b|bday|geburt|naissance|nacimiento")
_AS_IN_TRAINING = "as in the training file"


class Labels(NamedTuple):
    """A column as categories, in the order of their keys."""

    codes: np.ndarray  # (rows,), with -1 for a missing value.
    keys: list[str]  # What all spellings of a category share.
    names: list[str]  # Its most common spelling.


class Reading(NamedTuple):
    """A column as numbers or dates."""

    values: np.ndarray  # (rows,), NaN where missing or unreadable.
    unreadable: np.ndarray  # (rows,), boolean.
    spelling: Spelling = Spelling()
    assumed: tuple[str, ...] = ()  # What was chosen where the cells could mean two things.
    percent: bool = False  # Whether cells have a per cent sign.


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    source: str
    format: str
    columns: dict[str, pa.Array]
    lines: np.ndarray  # Where each row is in the file, for messages.
    # Each row's number below the header, from 1. Empty records count, and blank lines do not.
    records: np.ndarray
    has_header: bool
    options: ReadOptions
    digest: str = ""
    nominal: frozenset[str] = frozenset()
    # The numbers behind the columns that hold value labels.
    codes: dict[str, pa.Array] = dataclasses.field(default_factory=dict)
    repeated: frozenset[str] = frozenset()  # Names that the file gives to columns that differ.
    # Columns that repeat an earlier one's name and cells, and that one.
    copies: dict[str, str] = dataclasses.field(default_factory=dict)
    separator: str | None = None
    notes: tuple[str, ...] = ()
    row_index: frozenset[str] = frozenset()  # Columns in which pandas stored its index.
    # Those of the training file, for what this one leaves open.
    spellings: Mapping[str, Spelling] = dataclasses.field(default_factory=dict)
    version: int = 2  # Of what cells mean. See read_numbers and label_key for the first.

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def names(self) -> list[str]:
        return list(self.columns)

    @property
    def has_names(self) -> bool:
        return self.has_header or bool(self.options.names)

    def take(self, keep: np.ndarray) -> "Table":
        """The rows where the boolean ``keep`` is true."""
        if keep.all():
            return self
        columns = {name: column.filter(keep) for name, column in self.columns.items()}
        codes = {name: column.filter(keep) for name, column in self.codes.items()}
        lines, records = self.lines[keep], self.records[keep]
        return dataclasses.replace(self, columns=columns, codes=codes, lines=lines, records=records)

    def named(self, name: str) -> str | None:
        """The column called ``name``, in whatever case and spacing."""
        return self._by_key.get(name_key(name))

    def find(self, wanted: str) -> str:
        """The column that a user means by a name, or by a position counted from 1."""
        names, name = self.names, self.named(wanted)
        if name in self.repeated:
            raise InputError(
                f"{self.source} has more than one column called {name!r}. Give the position "
                f"instead: the first is column {names.index(name) + 1}."
            )
        if name is not None:
            return name
        position = int(wanted) if wanted.strip().isdecimal() else 0
        if 1 <= position <= len(names) and self.format != "libsvm":
            return names[position - 1]
        hint = suggest(wanted, names) or f" Its columns are {listing(map(quote, names), 12)}."
        if not self.has_names:
            hint = (
                f" It has no header, so give a position from 1 to {len(names)}, name the columns "
                "with --names, or point to the header with --header-row."
            )
        elif len(names) == 1:
            hint = f" It was read as the one column {quote(names[0])}: pass --separator."
        raise InputError(f"{self.source} has no column {wanted!r}.{hint}")

    def find_all(self, texts: Sequence[str]) -> list[str]:
        """The columns in a repeated flag, each of whose values may be a list with commas."""
        parts = (
            part for text in texts for part in ([text] if self.named(text) else text.split(","))
        )
        return list(dict.fromkeys(self.find(part) for part in parts if part.strip()))

    def texts(self, name: str) -> pa.Array:
        """The cells as text, with an empty string for none."""
        texts = self.columns[name].cast(pa.string()).fill_null("")
        if name in self.codes:  # A code may be given as a mark for a missing value.
            return pc.if_else(np.isnan(self._finite(as_floats(self.codes[name]))[0]), "", texts)
        return texts

    def is_missing(self, text: str) -> bool:
        return label_key(text) in map(label_key, self._missing())

    def labels(self, name: str) -> Labels:
        encoded = self.texts(name).dictionary_encode()
        spellings, indices = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
        counts = np.bincount(indices)
        key_of = label_key if self.version > 1 else label_key_v1
        keys, missing = list(map(key_of, spellings)), set(map(key_of, self._missing()))
        names = {keys[i]: spellings[i] for i in np.argsort(-counts, kind="stable")[::-1]}
        kept = sorted(set(keys) - missing)
        code = {key: index for index, key in enumerate(kept)}
        codes = np.array([code.get(key, -1) for key in keys], dtype=np.int32)[indices]
        return Labels(codes, kept, [tidy(names[key]) for key in kept])

    def numbers(self, name: str) -> np.ndarray:
        """Float64 values, NaN where missing. A cell that is no number is an error."""
        return self.read(name, "number").values

    def read(self, name: str, kind: str, remedy: str = "") -> Reading:
        """The column as a ``"number"``, or as a ``"date"`` in days since 1970."""
        reading = self.try_numbers(name) if kind == "number" else self.try_dates(name)
        if reading.unreadable.any():
            row = int(reading.unreadable.argmax())
            cell = tidy(self.texts(name)[row].as_py())
            raise InputError(
                f"{self.where(name, row)} is not a {kind}. Correct it, or pass "
                f"--missing={shlex.quote(cell[:60])} to read it as empty{remedy}."
            )
        return reading

    def try_numbers(self, name: str) -> Reading:
        if (stored := self.codes.get(name, self.columns[name])).type != pa.string():
            # In single precision, 0.45 is a number near it that would fall on one side of 0.45.
            single = stored.type == pa.float32() and self.version > 1
            absent = name in self.codes and self.labels(name).codes < 0
            numbers = as_floats(stored.cast(pa.string()) if single else stored)
            return self._finite(np.where(absent, np.nan, numbers))
        learned = self.spellings.get(name, Spelling()).decimal
        # Semicolons hint at a locale in which a point may group thousands.
        usual = self._shown_mark or (None if self.separator == ";" or learned == "," else ".")
        values = self._plain_numbers(name) if usual == "." else None
        if values is None:
            return self._written_numbers(name, usual, learned)
        return self._finite(values)._replace(spelling=self._spelt_with(self._shown_mark))

    def _plain_numbers(self, name: str) -> np.ndarray | None:
        """The quick way, which works if every cell is a plain number."""
        if self.options.missing or self.options.not_missing:
            return None
        column = self.columns[name]
        plain = pc.if_else(pc.is_in(column, pa.array(["", "?", "NA"])), None, column)
        try:
            as_floats(plain[:100])  # Failing on a whole column of text is slow.
            return as_floats(plain)
        except pa.ArrowInvalid:
            return None

    def _written_numbers(self, name: str, usual: str | None, learned: str | None) -> Reading:
        texts, indices, missing = self._distinct(name)
        readings = read_numbers(texts, as_stored=self.version > 1)
        shown = readings.mark() or self._shown_mark
        mark, assumed = shown or learned or usual, []
        # Nothing in the column or the file shows whether 1,234 is about one or about a thousand.
        doubtful = (np.abs(readings.point - readings.comma) > 0) & ~missing & (shown is None)
        commas = pc.match_substring(texts, ",").to_numpy(zero_copy_only=False)
        if doubtful.any() and learned:
            word = "comma" if learned == "," else "point"
            assumed.append(f"read {name!r} with a decimal {word}, {_AS_IN_TRAINING}")
        elif doubtful.any() and (mark is None or (doubtful & commas).any()):
            raise InputError(
                f"{self.where(name, int(doubtful[indices].argmax()))} could have a decimal "
                "mark or a thousands mark. Pass --decimal point or --decimal comma."
            )
        values = np.where(missing, np.nan, readings.comma if mark == "," else readings.point)
        values, overflows, *_ = self._finite(values, np.isnan(values) & ~missing)
        percent = self._has_percent(name, values, readings, indices)
        spelling = self._spelt_with(shown)
        return Reading(values[indices], overflows[indices], spelling, tuple(assumed), percent)

    def _has_percent(
        self, name: str, values: np.ndarray, readings: Readings, indices: np.ndarray
    ) -> bool:
        """Refuse a bare 45 among cells such as 40%: it may be 45%, and a spreadsheet has 4,500%."""
        shares = np.abs(values[readings.percent & np.isfinite(values)])
        if not len(shares):
            return False
        if (bare := ~readings.percent & (np.abs(values) > max(1, 2 * shares.max()))).any():
            raise InputError(
                f"{self.where(name, int(bare[indices].argmax()))} has no % sign, unlike other "
                "cells there. Add it, or write a share such as 0.45."
            )
        return True

    def _spelt_with(self, mark: str | None) -> Spelling:
        """Only delimited text shows how its author writes numbers."""
        return Spelling(mark if self.format == "csv" else None)

    def try_dates(self, name: str) -> Reading:
        texts, indices, missing = self._distinct(name)
        parts = split_dates(pc.if_else(missing, "", texts))
        years, learned = np.unique(parts.year), self.spellings.get(name, Spelling())
        given = self.options.latest_years()
        latest = given.get(name_key(name)) or given.get("") or learned.latest_year
        latest = latest or choose_latest_year(years, are_past=bool(_BIRTH.search(name_key(name))))
        readings = {order: days_of(parts, len(texts), order, latest) for order in ("dmy", "mdy")}
        lead = np.isnan(readings["mdy"]).sum() - np.isnan(readings["dmy"]).sum()
        order = self.options.date_order if lead == 0 else "dmy" if lead > 0 else "mdy"
        days = readings[order or learned.date_order or "dmy"]
        unreadable, assumed = (np.isnan(days) & ~missing)[indices], []
        doubtful = (np.abs(readings["dmy"] - readings["mdy"]) > 0) & (order is None)
        if doubtful.any() and learned.date_order:
            first = "day" if learned.date_order == "dmy" else "month"
            assumed.append(f"read {name!r} with the {first} first, {_AS_IN_TRAINING}")
        elif doubtful.any() and unreadable.mean() < 0.5:
            raise InputError(
                f"{self.where(name, int(doubtful[indices].argmax()))} could have the day or the "
                "month first. Pass --date-order dmy or --date-order mdy."
            )
        if len(short := in_century(years[years < 100], latest)):
            span = " to ".join(f"{year:.0f}" for year in np.unique([short.min(), short.max()]))
            assumed.append(
                f"read the two-digit years of {name!r} as {span} (else pass --latest-year)"
            )
        return Reading(days[indices], unreadable, Spelling(None, order, latest), tuple(assumed))

    def _finite(self, values: np.ndarray, unreadable: np.ndarray | bool = False) -> Reading:
        for text in self.options.missing:  # So that -999 also matches -999.0.
            with contextlib.suppress(ValueError):
                values = np.where(values == float(text), np.nan, values)
        overflows = np.abs(values) > 1e150  # Its square must be finite, for the variance.
        return Reading(np.where(overflows, np.nan, values), overflows | unreadable)

    def _distinct(self, name: str) -> tuple[pa.Array, np.ndarray, np.ndarray]:
        """The distinct cells in lower case, each row's index among them, and which are missing."""
        encoded = self.texts(name).dictionary_encode()
        texts = _fold(encoded.dictionary)
        words = self._missing(MISSING_AMONG_NUMBERS)
        missing = pc.is_in(texts, _fold(pa.array(sorted(words)))).to_numpy(zero_copy_only=False)
        return texts, encoded.indices.to_numpy(), missing

    def where(self, name: str, row: int) -> str:
        """The start of a message about one cell."""
        unit = "line" if self.format == "csv" else "row"
        cell = quote(tidy(self.texts(name)[row].as_py()))
        return f"{self.source}, {unit} {self.lines[row]}: {cell} in column {name!r}"

    @cached_property
    def _by_key(self) -> dict[str, str]:
        return {name_key(name): name for name in self.columns}

    def _missing(self, usual: frozenset[str] = MISSING) -> frozenset[str]:
        """The marks for a missing value: the ``usual`` ones, as the user's flags amend them."""
        real = {tidy(text).lower() for text in self.options.not_missing}
        return (usual - real) | set(map(tidy, self.options.missing))

    @cached_property
    def _shown_mark(self) -> str | None:
        """The decimal mark that the user gave, or the only one that the first rows show."""
        if self.options.decimal:
            return {"point": ".", "comma": ","}[self.options.decimal]
        rows = min(1000, 1 + 100_000 // len(self.columns))
        heads = [column[:rows] for column in self.columns.values() if column.type == pa.string()]
        readings = read_numbers(_fold(pa.concat_arrays([pa.array([""]), *heads]).unique()))
        commas = (np.isnan(readings.point) & ~np.isnan(readings.comma)).any()
        points = (np.isnan(readings.comma) & ~np.isnan(readings.point)).any()
        return None if commas == points else "," if commas else "."


def _fold(texts: pa.Array) -> pa.Array:
    if not pc.all(pc.string_is_ascii(texts)).as_py():
        texts = pa.array([tidy(unicodedata.normalize("NFKC", t)) for t in texts.to_pylist()])
    return pc.utf8_lower(texts)
