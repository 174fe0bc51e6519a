"""Divide rows into classes or groups, by a column and perhaps a rule such as ``age:25``."""

import dataclasses
import math
import re
import shlex
from collections.abc import Sequence

import numpy as np

from torch_moo._errors import InputError, listing, quote, suggest
from torch_moo.fairness.data import positive_class
from torch_moo.tables._table import Labels, Table
from torch_moo.tables._text import label_key

_OPERATOR = re.compile(r">=|<=|==|!=|[:<>=]")
_MOST_NUMERIC_GROUPS = 20


@dataclasses.dataclass(frozen=True)
class Division:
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
            thresholds = [(math.nan, "")]
        if not all(math.isfinite(value) for value, _ in thresholds):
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
        values = _measure(table, self.column)
        if values is not None and (count := len(np.unique(values))) > _MOST_NUMERIC_GROUPS:
            raise InputError(
                f"Column {self.column!r} holds {count:,} different numbers. Split it at a "
                f"threshold, as in --sensitive {at_median(self.column, values)}; or, if they "
                f"are codes, add --categorical {shlex.quote(self.column)}."
            )


@dataclasses.dataclass(frozen=True)
class Target:
    division: Division
    positive: tuple[str, ...]  # The keys of the parts that make up the positive class.
    names: tuple[str, str]  # Of the negative class, then the positive one.
    reason: str  # Why that class is positive, if the user did not say.

    @classmethod
    def parse(
        cls, table: Table, text: str, positive: Sequence[str], rule: str = "meaning"
    ) -> "Target":
        """``rule`` picks the positive class if the user does not. See ``positive_class``."""
        division = Division.parse(table, text)
        if division.operator and positive:
            raise InputError(f"--target {text} already says what is positive. Omit --positive.")
        if division.operator in ("", "="):
            given = division.values or known_values(table, division.column, positive)
            return cls._of_values(table, division.column, given, rule)
        if len(division.values) > 1:
            raise InputError(f"--target {text} makes over two classes. Give one threshold.")
        low, high = division.apply(table).names
        names = (low, high) if division.operator.startswith(">") else (high, low)
        return cls(division, names[1:], names, "")

    @classmethod
    def _of_values(cls, table: Table, column: str, given: tuple[str, ...], rule: str) -> "Target":
        labels, reason = table.labels(column), ""
        if len(labels.keys) < 2:
            found = f"only the class {quote(labels.names[0])}" if labels.keys else "no values"
            raise InputError(
                f"The target column {column!r} has {found}, and a classifier needs two classes. "
                "Check --target."
            )
        if len(labels.keys) > 2:
            if not given:
                raise _too_many_classes(table, column, labels)
            either = " or ".join(given)
            return cls(Division(column, "=", given), given, (f"not {either}", either), "")
        if len(given) == 2:
            raise InputError(f"--positive names both classes of {column!r}. Name one.")
        if given:
            index = labels.names.index(given[0])
        else:
            order = sorted((0, 1), key=lambda index: _sortable(labels.keys[index], rule))
            sizes = [int((labels.codes == index).sum()) for index in order]
            place, reason = positive_class([labels.keys[index] for index in order], sizes, rule)
            index = order[place]
        names = (labels.names[1 - index], labels.names[index])
        return cls(Division(column), (labels.keys[index],), names, reason)

    def apply(self, table: Table) -> np.ndarray:
        """Each row's class: 1, 0, or -1 if it is missing."""
        labels = self.division.apply(table)
        if not self.division.operator:
            known = set(map(label_key, self.names))
            for key, name in zip(labels.keys, labels.names, strict=True):
                if key not in known:
                    raise InputError(
                        f"{table.source} has the class {quote(name)}, but the training rows have "
                        f"{quote(self.names[0])} and {quote(self.names[1])}. Use the same labels."
                    )
        return np.array([*(key in self.positive for key in labels.keys), -1])[labels.codes]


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
        excused = table.is_missing(value) or (_is_number(value) and column not in table.codes)
        if label_key(value) not in names and not (may_be_absent and excused):
            hint = suggest(value, labels.names) or f" It has {listing(map(quote, labels.names))}."
            raise InputError(f"Column {column!r} never has the value {value!r}.{hint}")
    return tuple(dict.fromkeys(names.get(label_key(value), value) for value in values))


def _threshold(text: str) -> float:
    return float(label_key(text) if text.strip().endswith("%") else text)


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(r"-?\d+(\.\d+)?", label_key(text)))


def _sortable(key: str, rule: str) -> tuple[float, str]:
    """For the rule ``"last"``, 10 comes after 9."""
    return (float(key), "") if rule == "last" and _is_number(key) else (0, key)


def _measure(table: Table, column: str) -> np.ndarray | None:
    """The column's numbers, if it mostly holds numbers."""
    reading = table.try_numbers(column)
    values = reading.values[~np.isnan(reading.values)]
    return values if len(values) > reading.unreadable.sum() else None


def at_median(column: str, values: np.ndarray) -> str:
    above_least = values[values > values.min()]
    threshold = max(np.median(values), above_least.min()) if len(above_least) else values[0]
    return shlex.quote(f"{column}:{threshold:.6g}")


def _too_many_classes(table: Table, column: str, labels: Labels) -> InputError:
    counts = np.bincount(labels.codes[labels.codes >= 0])
    common = (
        f"{quote(labels.names[i])} ({counts[i]:,})" for i in np.argsort(-counts, kind="stable")
    )
    values = _measure(table, column)
    split = (
        "" if values is None else f", or a threshold, as in --target {at_median(column, values)}"
    )
    return InputError(
        f"The target column {column!r} has {len(counts):,} classes, not two: {listing(common, 5)}. "
        f"Give the positive ones with --positive{split}."
    )
