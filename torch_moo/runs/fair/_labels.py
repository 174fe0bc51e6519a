"""Which rows of a table are used, and the target, the groups and the weight of each."""

from collections.abc import Sequence

import numpy as np

from torch_moo._errors import InputError
from torch_moo.fairness.data import Sample, Wording, check_groups, favourable_class
from torch_moo.fairness.metrics import Attribute, crossed
from torch_moo.runs.fair._request import FairRequest
from torch_moo.runs.fair._target import TargetColumn, find_target
from torch_moo.tables import (
    Division,
    Filter,
    Labels,
    Table,
    label_key,
    likely_columns,
    listing,
    plural,
    quote,
)

FLAGS = Wording(flags=True)
Findings = list[tuple[str, str]]  # A heading and a text for each thing inferred.


def keep_rows(table: Table, filters: Sequence[Filter], findings: Findings) -> Table:
    for rule in filters:
        keep = rule.keeps(table)
        if not keep.any():
            first = table.where(rule.division.column, 0)
            raise InputError(f"No row meets --where {rule.text}. The first is {first}.")
        findings.append(("kept", f"{keep.sum():,} of {plural(len(table), 'row')}, by {rule.text}"))
        table = table.take(keep)
    return table


class Labeller:
    """Made from the training file. A group that only a test file has is added after the others."""

    def __init__(self, table: Table, request: FairRequest) -> None:
        self.target = find_target(table, request)
        self.favourable = _favourable(self.target, request.favourable)
        self.weights = None if request.weights is None else table.find(request.weights)
        self._divisions = _divisions(table, request.sensitive)
        self.sensitive = [division.column for division in self._divisions]
        if request.cross and len(self.sensitive) < 2:
            raise InputError("--cross needs two sensitive columns or more, as in --sensitive a,b.")
        self._cross = request.cross
        names = [" & ".join(self.sensitive)] if request.cross else self.sensitive
        self._known: dict[str, dict[str, str]] = {name: {} for name in names}  # Keys to names.

    @property
    def columns(self) -> list[str]:
        weights = [] if self.weights is None else [self.weights]
        return [self.target.column, *self.sensitive, *weights]

    @property
    def attributes(self) -> list[Attribute]:
        return [Attribute(name, list(groups.values())) for name, groups in self._known.items()]

    def label(self, table: Table, findings: Findings) -> tuple[Table, Sample]:
        """The rows that have a target, groups and some weight, as yet without features."""
        targets, missing = self.target.read(table)
        parts = [division.apply(table) for division in self._divisions]
        lacking = {"no target": missing}
        for column, labels in zip(self.sensitive, parts, strict=True):
            lacking[f"no {quote(column)}"] = labels.codes < 0
        weights = self._weights(table, ~np.any(list(lacking.values()), 0))
        if weights is not None:
            lacking["a weight of 0"] = weights == 0
        keep = _complete_rows(table, lacking, findings)
        parts = [labels._replace(codes=labels.codes[keep]) for labels in parts]
        parts = [_cross(parts)] if self._cross else parts
        groups = np.column_stack(list(map(_places, parts, self._known.values())))
        check_groups(self.attributes, groups, FLAGS.merge)
        weights = None if weights is None else weights[keep]
        return table.take(keep), Sample(None, targets[keep], groups, weights)

    def _weights(self, table: Table, used: np.ndarray) -> np.ndarray | None:
        if self.weights is None:
            return None
        reading = table.try_numbers(self.weights)
        if (bad := used & ~(reading.values >= 0)).any():
            raise InputError(
                f"{table.where(self.weights, int(bad.argmax()))} is not a weight, which is a "
                "number of 0 or more. Correct it, or leave such rows out with --where."
            )
        return reading.values

    def describe(self, rows: Sample) -> Findings:
        target = self.target
        findings = [("target", f"{target.column}: {target.describe(rows)}")]
        if self.favourable is not None:
            findings.append(("favourable", quote(target.names[self.favourable])))
        elif target.names:
            findings.append(("favourable", "not known (to say, pass --favourable)"))
        for (name, names), column in zip(self.attributes, rows.groups.T, strict=True):
            sizes = (f"{quote(g)} ({n:,})" for g, n in zip(names, np.bincount(column), strict=True))
            findings.append(("sensitive", f"{name}: {listing(sizes, 12)}"))
        if rows.weights is not None:
            worth = len(rows.weights) / np.square(rows.unit_weights).mean()
            span = f"from {rows.weights.min():,.7g} to {rows.weights.max():,.7g}"
            findings.append(("weights", f"{self.weights}: {span}, worth {worth:,.0f} equal rows"))
        return findings


def _favourable(target: TargetColumn, given: str | None) -> int | None:
    names = target.names
    if given is None:
        return favourable_class(names, target.column) if names else None
    if not names:
        raise InputError("--favourable names a class, and the target is a number. Leave it out.")
    words = {"negative": 0, "positive": 1} if len(names) == 2 else {}
    places = words | {label_key(name): place for place, name in enumerate(names)}
    if label_key(given) not in places:
        others = ", or the word positive or negative" * bool(words)
        raise InputError(
            f"--favourable must be {listing(map(quote, names))}{others}, but is {given!r}."
        )
    return places[label_key(given)]


def _divisions(table: Table, texts: Sequence[str]) -> list[Division]:
    divisions: list[Division] = []
    for text in texts:
        # "sex,race" lists two columns, but in "age:25,60" the comma belongs to the rule.
        plain = likely_columns([text]) == [text]
        for part in table.find_all([text]) if plain and "," in text else [text]:
            divisions.append(Division.parse(table, part))
            divisions[-1].check_groups(table)
    if not divisions:
        raise InputError("--sensitive names no column.")
    return divisions


def _complete_rows(table: Table, lacking: dict[str, np.ndarray], findings: Findings) -> np.ndarray:
    keep, dropped = np.ones(len(table), dtype=bool), []
    for what, rows in lacking.items():
        if count := (keep & rows).sum():
            dropped.append(f"{plural(count, 'row')} with {what}")
        keep &= ~rows
    if not keep.any():
        raise InputError(
            f"No row of {table.source} can be used ({', '.join(dropped)}). Check the columns "
            "that were named."
        )
    if dropped:
        findings.append(("dropped", ", ".join(dropped)))
    return keep


def _cross(parts: Sequence[Labels]) -> Labels:
    codes = np.column_stack([labels.codes for labels in parts])
    keys, index = crossed([Attribute("", list(map(repr, p.keys))) for p in parts], codes)
    names, _ = crossed([Attribute("", labels.names) for labels in parts], codes)
    return Labels(index, list(keys.groups), list(names.groups))


def _places(labels: Labels, known: dict[str, str]) -> np.ndarray:
    """Each row's index among the ``known`` groups, to which any new one is added."""
    for code in np.unique(labels.codes):
        known.setdefault(labels.keys[code], labels.names[code])
    places = {key: place for place, key in enumerate(known)}
    return np.array([places.get(key, -1) for key in labels.keys])[labels.codes]
