"""What the target column holds: two classes, several, or a number."""

import dataclasses
import shlex
from typing import NamedTuple

import numpy as np

from torch_moo._errors import InputError
from torch_moo.fairness.data import Sample, amount_text, positive_class
from torch_moo.fairness.metrics import LARGEST_NUMBER, MAX_CLASSES, coarsened
from torch_moo.runs.fair._request import FairRequest
from torch_moo.tables import Division, Spelling, Table, known_values, listing, quote


class Classes(NamedTuple):
    division: Division
    names: tuple[str, ...]  # Of two, the negative class and then the positive one.
    places: dict[str, int]  # The class of each of the division's parts, by its key.
    reason: str = ""  # Why that class is positive, if the user did not say.

    @property
    def column(self) -> str:
        return self.division.column

    def read(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        """Each row's target, and whether it has none."""
        codes, keys, names = self.division.apply(table)
        for key, name in zip(keys, names, strict=True):
            if key not in self.places:
                raise InputError(
                    f"{table.source} has the class {quote(name)}, but the training rows have "
                    f"{listing(map(quote, self.names))}. Use the same labels."
                )
        return np.array([*map(self.places.get, keys), -1])[codes], codes < 0

    def describe(self, rows: Sample) -> str:
        shares, names = np.bincount(rows.targets, rows.unit_weights) / len(rows.targets), self.names
        if len(names) > 2:
            each = (f"{quote(n)} ({share:.1%})" for n, share in zip(names, shares, strict=True))
            return f"{len(names)} classes: {listing(each, MAX_CLASSES)}"
        why, hint = (f"; {self.reason}", " (else pass --positive)") if self.reason else ("", "")
        negative, positive = map(quote, names)
        return f"positive class {positive} ({shares[1]:.1%}{why}), against {negative}{hint}"


class Number(NamedTuple):
    column: str
    spelling: Spelling
    names: tuple[str, ...] = ()

    def read(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        table = dataclasses.replace(table, spellings={self.column: self.spelling})
        values = table.numbers(self.column)
        if (huge := np.abs(values) >= LARGEST_NUMBER).any():
            where = table.where(self.column, int(huge.argmax()))
            raise InputError(f"{where} is too large to be a target. Correct it.")
        return values, np.isnan(values)

    def describe(self, rows: Sample) -> str:
        values, span = rows.targets, np.ptp(rows.targets)
        low, high = coarsened(values.min(), span, np.floor), coarsened(values.max(), span, np.ceil)
        mean = amount_text(np.average(values, weights=rows.weights))
        return f"a number between {low:,.9g} and {high:,.9g}, with a mean of {mean}"


def find_target(table: Table, request: FairRequest) -> Classes | Number:
    """Whatever names a positive class, or has two values, is two classes unless it is said."""
    division = Division.parse(table, request.target)
    name, plain = division.column, not (division.operator or request.positive)
    if division.operator and request.positive:
        raise InputError(f"--target {request.target} already says what is positive. Omit either.")
    if request.outcome == "number" and not plain:
        raise InputError("--outcome number takes a plain --target, and no --positive.")
    several = request.outcome != "number" and len(table.labels(name).keys) > 2
    is_open = plain and several and not request.outcome
    if request.outcome == "number" or (is_open and _is_number(table, name)):
        return Number(name, table.read(name, "number").spelling)
    if division.operator not in ("", "="):  # Bands, of which the one that is named is positive.
        backwards = len(division.values) == 1 and division.operator.startswith("<")
        bands = division.apply(table).names[:: -1 if backwards else 1]
        return Classes(division, tuple(bands), {band: place for place, band in enumerate(bands)})
    given = division.values or known_values(table, name, request.positive)
    if several and given:
        division, either = Division(name, "=", given), " or ".join(given)
        places = dict.fromkeys(division.apply(table).keys, 0) | dict.fromkeys(given, 1)
        return Classes(division, (f"not {either}", either), places)
    return _each_value(table, name, given)


def _each_value(table: Table, name: str, positive: tuple[str, ...]) -> Classes:
    codes, keys, names = table.labels(name)
    order, reason = list(range(len(keys))), ""
    if len(positive) == 2:
        raise InputError(f"--positive names both classes of {name!r}. Name one.")
    if len(keys) == 2:
        guess = positive_class(keys, np.bincount(codes[codes >= 0]).tolist())
        index, reason = (names.index(positive[0]), "") if positive else guess
        order = [1 - index, index]
    elif all(key.removeprefix("-").replace(".", "", 1).isdecimal() for key in keys):
        order.sort(key=lambda index: float(keys[index]))
    places = {keys[index]: place for place, index in enumerate(order)}
    return Classes(Division(name), tuple(names[index] for index in order), places, reason)


def _is_number(table: Table, name: str) -> bool:
    """Of a column with over two values. If it could be either kind, the user is asked."""
    if name in table.nominal and name not in table.codes:
        return False
    reading = table.try_numbers(name)
    values = reading.values[~np.isnan(reading.values)]
    if len(values) <= reading.unreadable.sum():
        return False
    if len(distinct := np.unique(values)) > MAX_CLASSES:
        return True
    threshold = shlex.quote(f"{name}:{distinct[len(distinct) // 2]:g}")
    raise InputError(
        f"The target column {name!r} has the values {listing(table.labels(name).names, 6)}, which "
        "could be classes or a number. Say which, with --outcome classes or --outcome number. For "
        f"two classes, give --positive, or a threshold as in --target {threshold}."
    )
