"""What the target column holds: two classes, several, or a number."""

import dataclasses
import shlex
from typing import NamedTuple

import numpy as np

from torch_moo._errors import InputError
from torch_moo.fairness.data import Sample, amount_text, check_classes
from torch_moo.fairness.metrics import LARGEST_NUMBER, MAX_CLASSES
from torch_moo.runs.fair._request import FairRequest
from torch_moo.tables import Division, Spelling, Table, Target, listing, quote

_FEWER_CLASSES = (
    "Correct or merge classes, leave rows out with --where, set some classes against the others "
    "with --positive, or for a number pass --outcome number."
)


class TwoClasses(NamedTuple):
    column: str
    names: tuple[str, ...]
    target: Target

    def read(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        """Each row's target, and whether it has none."""
        targets = self.target.apply(table)
        return targets, targets < 0

    def check(self, targets: np.ndarray) -> None:
        if targets.min() == targets.max():
            raise InputError(
                f"All rows with a target and a group have the class {quote(self.names[targets[0]])}"
                ", and a classifier needs two classes. Check --target."
            )

    def describe(self, rows: Sample) -> str:
        reason, (negative, positive) = self.target.reason, map(quote, self.names)
        share = f"{np.average(rows.targets, weights=rows.weights):.1%}" + f"; {reason}" * bool(
            reason
        )
        hint = " (else pass --positive)" * bool(reason)
        return f"positive class {positive} ({share}), against {negative}{hint}"


class SeveralClasses(NamedTuple):
    column: str
    names: tuple[str, ...]
    keys: list[str]
    division: Division

    @classmethod
    def of(cls, table: Table, division: Division) -> "SeveralClasses":
        _, keys, names = division.apply(table)
        pairs = list(zip(keys, names, strict=True))
        if all(key.removeprefix("-").replace(".", "", 1).isdecimal() for key in keys):
            pairs.sort(key=lambda pair: float(pair[0]))
        return cls(division.column, tuple(n for _, n in pairs), [k for k, _ in pairs], division)

    def read(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        codes, keys, names = self.division.apply(table)
        places = {key: place for place, key in enumerate(self.keys)}
        for key, name in zip(keys, names, strict=True):
            if key not in places:
                raise InputError(
                    f"{table.source} has the class {quote(name)}, but the training rows have "
                    f"{listing(map(quote, self.names))}. Use the same labels."
                )
        return np.array([*map(places.get, keys), -1])[codes], codes < 0

    def check(self, targets: np.ndarray) -> None:
        check_classes(self.names, targets, _FEWER_CLASSES)

    def describe(self, rows: Sample) -> str:
        shares = np.bincount(rows.targets, rows.unit_weights) / len(rows.targets)
        each = (f"{quote(n)} ({share:.1%})" for n, share in zip(self.names, shares, strict=True))
        return f"{len(self.names)} classes: {listing(each, MAX_CLASSES)}"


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

    def check(self, targets: np.ndarray) -> None:
        if targets.min() == targets.max():
            raise InputError(
                f"All rows with a target and a group have the value {targets[0]:g}, so there is "
                "nothing to predict. Check --target."
            )

    def describe(self, rows: Sample) -> str:
        values = rows.targets
        mean = amount_text(np.average(values, weights=rows.weights))
        return f"a number from {values.min():,.9g} to {values.max():,.9g}, with a mean of {mean}"


TargetColumn = TwoClasses | SeveralClasses | Number


def find_target(table: Table, request: FairRequest) -> TargetColumn:
    """Whatever names a positive class, or has two values, is two classes unless it is said."""
    division = Division.parse(table, request.target)
    name, plain = division.column, not (division.operator or request.positive)
    if request.outcome == "number":
        if not plain:
            raise InputError("--outcome number takes a plain --target, and no --positive.")
        return Number(name, table.read(name, "number").spelling)
    if plain and len(table.labels(name).keys) > 2:
        if request.outcome is None and _is_number(table, name):
            return Number(name, table.read(name, "number").spelling)
        return SeveralClasses.of(table, division)
    if division.operator != "=" and len(division.values) > 1 and not request.positive:
        return SeveralClasses.of(table, division)
    target = Target.parse(table, request.target, request.positive)
    return TwoClasses(name, target.names, target)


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
