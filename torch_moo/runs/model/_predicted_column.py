"""The column of ``--scores`` for a number or for several classes: an existing model's answers."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_moo._errors import InputError
from torch_moo.fairness.data import Novelty, OneHot, fit_coding
from torch_moo.fairness.metrics import LARGEST_NUMBER
from torch_moo.fairness.models import own_choices
from torch_moo.runs.model._feature import Feature
from torch_moo.runs.model._score_column import NO_SCORE, refuse_rows
from torch_moo.tables import Division, Table, label_key, listing, quote


class PredictedColumn(NamedTuple):
    feature: Feature
    classes: Sequence[str]  # There are none for a number.

    @classmethod
    def fit(
        cls, table: Table, rule: Division, classes: Sequence[str], train: np.ndarray
    ) -> "PredictedColumn":
        name = rule.column
        if rule.operator:
            raise InputError(
                "A rule in --scores is for two classes. Here, name a column of predictions that "
                f"are written like the target, as in --scores {name}."
            )
        if classes:
            return cls(Feature(name, "category", OneHot(list(classes), False)), classes)
        values, spelling = (reading := table.read(name, "number")).values, reading.spelling
        return cls(Feature(name, "number", fit_coding(name, values[train]), spelling), classes)

    @property
    def name(self) -> str:
        return self.feature.name

    def describe(self) -> str:
        return f"{self.name}: predicted {'classes' if self.classes else 'numbers'}"

    def read(self, table: Table, novelty: Novelty | None = None) -> np.ndarray:
        """The outputs of the existing model."""
        if self.classes:
            return self._choices(table)
        table = dataclasses.replace(table, spellings={self.name: self.feature.spelling})
        values = table.numbers(self.name)
        refuse_rows(table, self.name, np.isnan(values), NO_SCORE)
        refuse_rows(table, self.name, np.abs(values) >= LARGEST_NUMBER, "is too large. Correct it.")
        if novelty is not None:
            novelty.look(self.name, self.feature.coding, values)
        return np.column_stack([values, values])

    def _choices(self, table: Table) -> np.ndarray:
        codes, keys, _ = table.labels(self.name)
        refuse_rows(table, self.name, codes < 0, NO_SCORE)
        places = {label_key(name): place for place, name in enumerate(self.classes)}
        decisions = np.array([places.get(key, -1) for key in keys])[codes]
        fault = f"is none of the classes {listing(map(quote, self.classes))}. Correct it."
        refuse_rows(table, self.name, decisions < 0, fault)
        return own_choices(np.eye(len(places))[decisions], decisions)

    def to_json(self) -> dict[str, Any]:
        return {"feature": self.feature.to_json(), "classes": self.classes}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "PredictedColumn":
        return cls(Feature.from_json(stored["feature"]), stored["classes"])
