"""Rules on columns, such as ``age:25`` or ``race=White``, that divide rows or choose some."""

import re
import shlex
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torch_moo._errors import InputError, listing, quote, suggest
from torch_moo.tables._table import Labels, Table
from torch_moo.tables._text import label_key

_OPERATOR = re.compile(r">=|<=|==|!=|[:<>=]")
_MOST_NUMERIC_GROUPS = 20


class Division(NamedTuple):
    """Divides rows into classes or groups."""

    column: str
    operator: str = ""  # Empty for one part per value; else "=", ">=", ">", "<=" or "<".
    values: tuple[str, ...] = ()

    @classmethod
    def parse(cls, table: Table, text: str) -> "Division":
        """A column's own name wins over any rule that it seems to hold."""
        if table.named(text) is not None:
            return cls(table.find(text))
        cuts = list(_OPERATOR.finditer(text))
        named = [cut for cut in cuts if table.named(text[: cut.start()]) is not None]
        if not cuts:
            return cls(table.find(text))
        cut = named[-1] if named else cuts[0]
        column, rest = table.find(text[: cut.start()]), text[cut.end() :]
        operator = {":": ">=", "==": "="}.get(cut[0], cut[0])
        if operator == "=":
            return cls(column, "=", known_values(table, column, [rest]))
        if operator == "!=":
            raise InputError(f"In {text!r}, != only chooses rows. Write {column}={rest} here.")
        try:
            thresholds = sorted({_threshold(part): part for part in rest.split(",")}.items())
        except ValueError:
            thresholds = [(np.nan, "")]
        if not all(np.isfinite(value) for value, _ in thresholds):
            raise InputError(
                f"In {text!r}, a threshold must follow {cut[0]!r}, as in age:25 or age:25,60. To "
                "set one value against the others, write race=White."
            )
        # On cells such as 45%, a bound of 40 that lies beyond them all can only mean 40%.
        reading = table.try_numbers(column)
        largest = np.fmax.reduce(np.abs(reading.values))
        bare = [abs(value) for value, part in thresholds if "%" not in part]
        in_percent = reading.percent and bool(max(bare, default=0) > largest)
        numbers = (
            repr(float(part.strip().rstrip("%"))).removesuffix(".0") for _, part in thresholds
        )
        signs = ("%" * (in_percent or "%" in part) for _, part in thresholds)
        return cls(column, operator, tuple(map(str.__add__, numbers, signs)))

    @property
    def thresholds(self) -> list[float]:
        return list(map(_threshold, self.values))

    def apply(self, table: Table) -> Labels:
        """Each row's part. With a rule, the parts do not depend on the table."""
        if not self.operator:
            return table.labels(self.column)
        if self.operator == "=":
            labels = table.labels(self.column)
            places = {label_key(value): place for place, value in enumerate(self.values)}
            codes = np.array([*(places.get(key, len(places)) for key in labels.keys), -1])
            names = [*self.values, f"not {' or '.join(self.values)}"]
            return Labels(codes[labels.codes], names, names)
        numbers = table.numbers(self.column)
        upwards = self.operator in (">=", "<")  # Whether the threshold itself counts as above.
        below, above = ("<", ">=") if upwards else ("<=", ">")
        codes = np.searchsorted(self.thresholds, numbers, side="right" if upwards else "left")
        bands = zip(self.values, self.values[1:], strict=False)
        names = [f"{above} {low} and {below} {high}" for low, high in bands]
        names = [f"{below} {self.values[0]}", *names, f"{above} {self.values[-1]}"]
        return Labels(np.where(np.isnan(numbers), -1, codes), names, names)

    def check_groups(self, table: Table) -> None:
        """Refuse to make a group of every value of a measure."""
        if self.operator or self.column in table.nominal:
            return
        reading = table.try_numbers(self.column)
        values = reading.values[~np.isnan(reading.values)]
        distinct = np.unique(values)
        if len(values) > reading.unreadable.sum() and len(distinct) > _MOST_NUMERIC_GROUPS:
            rule = shlex.quote(f"{self.column}:{max(np.median(values), distinct[1]):.6g}")
            raise InputError(
                f"Column {self.column!r} holds {len(distinct):,} different numbers. Split it at a "
                f"threshold, as in --sensitive {rule}; or, if they are codes, add --categorical "
                f"{shlex.quote(self.column)}."
            )


class Filter(NamedTuple):
    """Keeps the rows that meet a rule."""

    text: str
    division: Division
    kept: tuple[int, ...]  # The parts of the division whose rows are kept.

    @classmethod
    def parse(cls, table: Table, text: str) -> "Filter":
        name, negated, rest = text.partition("!=")
        if negated:
            column = table.find(name)
            values = known_values(table, column, [rest], may_be_absent=True)
            return cls(text, Division(column, "=", values), (len(values),))
        division = Division.parse(table, text)
        if division.operator == "=":
            return cls(text, division, tuple(range(len(division.values))))
        if len(division.values) != 1:
            raise InputError(
                f"--where {text} must test column {division.column!r} once, as in age>=18, "
                "race=Black,White or status!=void. Repeat --where for more tests."
            )
        return cls(text, division, (int(division.operator.startswith(">")),))

    def keeps(self, table: Table) -> np.ndarray:
        """Whether each row meets the rule. One with an empty cell meets none."""
        return np.isin(self.division.apply(table).codes, self.kept)


def likely_columns(texts: Sequence[str]) -> list[str]:
    """The names that a header must hold, if the texts' rules are rules."""
    return [_OPERATOR.split(text)[0] or text for text in texts]


def known_values(
    table: Table, column: str, texts: Sequence[str], may_be_absent: bool = False
) -> tuple[str, ...]:
    """The table's spelling of each value. A text that is no value may list some, with commas.

    With ``may_be_absent``, a number or a mark for a missing value need not occur.
    """
    labels = table.labels(column)
    names = dict(zip(labels.keys, labels.names, strict=True))
    values = [
        v for text in texts for v in ([text] if label_key(text) in names else text.split(","))
    ]
    for value in values:
        is_number = re.fullmatch(r"-?\d+(\.\d+)?", label_key(value)) and column not in table.codes
        if label_key(value) not in names and not (
            may_be_absent and (is_number or table.is_missing(value))
        ):
            hint = suggest(value, labels.names) or f" It has {listing(map(quote, labels.names))}."
            raise InputError(f"Column {column!r} never has the value {value!r}.{hint}")
    return tuple(dict.fromkeys(names.get(label_key(value), value) for value in values))


def _threshold(text: str) -> float:
    return float(label_key(text) if text.strip().endswith("%") else text)
