"""Which rows of a table are used, and the target, groups, weight and person in its cells."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torch_moo._errors import InputError
from torch_moo.fairness.data import MAX_GROUPS, Categories, Labelled, Outcome, find_person
from torch_moo.fairness.metrics import Attribute
from torch_moo.runs.fair._request import FairRequest
from torch_moo.runs.fair._target import find_target
from torch_moo.runs.model import labels_of
from torch_moo.tables import (
    Division,
    Filter,
    Table,
    label_key,
    likely_columns,
    listing,
    plural,
    quote,
)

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
    """Made from the training file, which it labels first."""

    def __init__(self, table: Table, request: FairRequest) -> None:
        self.target = target = find_target(table, request)
        favourable, is_said = _favourable(target.names, request.favourable), bool(request.positive)
        self.outcome = Outcome.of(labels_of(target.names), target.column, favourable, is_said)
        self.weights = None if request.weights is None else table.find(request.weights)
        self._divisions, self._cross = _divisions(table, request.sensitive), request.cross
        self.sensitive = [division.column for division in self._divisions]
        if request.cross and len(self.sensitive) < 2:
            raise InputError("--cross needs two sensitive columns or more, as in --sensitive a,b.")
        self.person = None if request.person is None else table.find(request.person)
        if self.person is None:
            taken = {*self.columns, *table.find_all([*request.numeric, *request.categorical])}
            names = (name for name in table.names if name not in taken)
            self.person = find_person(names, lambda name: Categories(*table.labels(name)[:2]))
        self._attributes: list[Attribute] = []
        self._spelt: dict[tuple[str, str], str] = {}  # Each group's name, by its column and key.
        self._seen: set[str] = set()  # The people of the training file.

    @property
    def columns(self) -> list[str]:
        return [self.target.column, *self.sensitive, *filter(None, [self.weights, self.person])]

    def label(self, table: Table, findings: Findings) -> tuple[Table, Labelled]:
        """The rows that have a target, groups and some weight, and are of people not yet seen."""
        targets, missing = self.target.read(table)
        sensitive = {rule.column: self._groups(rule, table) for rule in self._divisions}
        lacking = {f"no {quote(name)}": groups.isna() for name, groups in sensitive.items()}
        lacking = {"no target": missing} | lacking
        weights, people = self._weights(table, ~np.any(list(lacking.values()), 0)), None
        if weights is not None:
            lacking["a weight of 0"] = weights == 0
        if self.person is not None:
            people = pd.Categorical.from_codes(*table.labels(self.person)[:2])
            lacking[f"a {quote(self.person)} that the training file has"] = people.isin(self._seen)
        keep = _complete_rows(table, lacking, findings)
        weights, people = (None if column is None else column[keep] for column in (weights, people))
        sensitive = {name: groups[keep] for name, groups in sensitive.items()}
        given = targets[keep], sensitive, weights, people
        labelled = Labelled.read(*given, self._cross, self._attributes)
        self._attributes, table = labelled.attributes, table.take(keep)
        self._seen.update(() if people is None else people.dropna().unique())
        for rule in self._divisions:  # Beside race=White, a flag for any one race recodes it too.
            if rule.operator == "=" and len(table.labels(rule.column).keys) <= MAX_GROUPS:
                labelled.sensitive[f"a value of {rule.column}"] = table.labels(rule.column).codes
        return table, labelled

    def _groups(self, rule: Division, table: Table) -> pd.Categorical:
        codes, keys, names = rule.apply(table)
        pairs = zip(keys, names, strict=True)
        spelt = [self._spelt.setdefault((rule.column, key), name) for key, name in pairs]
        return pd.Categorical.from_codes(codes, spelt)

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

    def describe(self, labelled: Labelled) -> Findings:
        target, favourable, rows = self.target, self.outcome.favourable, labelled.rows
        findings = [("target", f"{target.column}: {target.describe(rows)}")]
        if favourable is not None:
            findings.append(("favourable", quote(target.names[favourable])))
        elif target.names:
            findings.append(("favourable", "not known (to say, pass --favourable)"))
        for (name, names), column in zip(labelled.attributes, rows.groups.T, strict=True):
            sizes = (f"{quote(g)} ({n:,})" for g, n in zip(names, np.bincount(column), strict=True))
            findings.append(("sensitive", f"{name}: {listing(sizes, 12)}"))
        if rows.weights is not None:
            worth = len(rows.weights) / np.square(rows.unit_weights).mean()
            span = f"from {rows.weights.min():,.7g} to {rows.weights.max():,.7g}"
            findings.append(("weights", f"{self.weights}: {span}, worth {worth:,.0f} equal rows"))
        if rows.people is not None:
            together = "each in one split, and counted once as evidence"
            findings.append(("person", f"{self.person}: {rows.headcount:,} people, {together}"))
        return findings


def _favourable(names: Sequence[str], given: str | None) -> int | None:
    if given is None:
        return None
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
