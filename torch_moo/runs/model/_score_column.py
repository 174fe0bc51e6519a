"""The column of ``--scores``: what an existing model of two classes said of each row."""

import dataclasses
import shlex
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_moo._errors import InputError
from torch_moo.fairness.data import Novelty, OneHot, Scaled, fit_coding, positive_class
from torch_moo.fairness.models import own_outputs
from torch_moo.runs.model._feature import Feature
from torch_moo.tables import Division, Table, label_key, listing, quote

_DECIDE = {">": np.greater, ">=": np.greater_equal, "<": np.less, "<=": np.less_equal}


class ScoreColumn(NamedTuple):
    feature: Feature
    operator: str  # "=" for decisions, and else how a score is compared with the threshold.
    values: tuple[str, ...]  # The positive decisions, or the threshold.
    is_chance: bool = False
    negative: tuple[str, ...] = ()  # The other decisions.

    @classmethod
    def fit(
        cls, table: Table, rule: Division, classes: Sequence[str], train: np.ndarray
    ) -> "ScoreColumn":
        """Without an operator, the column holds decisions, or chances of the positive class."""
        name = rule.column
        decisions = None if rule.operator else _decisions(table, name, classes)
        if rule.operator == "=":
            others = [text for text in table.labels(name).names if text not in rule.values]
            decisions = others, list(rule.values)
        if decisions is not None:
            feature = Feature(name, "category", OneHot(table.labels(name).keys, False))
            return cls(feature, "=", tuple(decisions[1]), negative=tuple(decisions[0]))
        if len(rule.values) > 1:
            raise InputError(f"--scores takes one threshold of column {name!r}, not several.")
        remedy = f"Correct it; or, for decisions, name the positive ones: --scores {name}=A,B."
        refuse_rows(table, name, table.try_numbers(name).unreadable, f"is no score. {remedy}")
        reading = table.read(name, "number")
        feature = Feature(name, "number", fit_coding(name, reading.values[train]), reading.spelling)
        return cls(feature, rule.operator or ">", rule.values or ("0.5",), not rule.operator)

    @property
    def name(self) -> str:
        return self.feature.name

    def describe(self) -> str:
        if self.operator == "=":
            positive = listing(map(quote, self.values))
            return f"{self.name}: decisions, positive where it is {positive}"
        what = "chances" if self.is_chance else "scores"
        hint = f" (else pass --scores {self.name}:THRESHOLD)" * self.is_chance
        return f"{self.name}: {what}, positive where {self.operator} {self.values[0]}{hint}"

    def read(self, table: Table, novelty: Novelty | None = None) -> np.ndarray:
        """The outputs of the existing model, as ``own_outputs`` gives them."""
        if self.operator == "=":
            decisions = self._decisions(table)
            return own_outputs(decisions.astype(float), decisions, None)
        table = dataclasses.replace(table, spellings={self.name: self.feature.spelling})
        scores, coding = table.numbers(self.name), self.feature.coding
        refuse_rows(table, self.name, np.isnan(scores), NO_SCORE)
        if novelty is not None:
            novelty.look(self.name, coding, scores)
        (threshold,) = Division(self.name, self.operator, self.values).thresholds
        decisions = _DECIDE[self.operator](scores, threshold)
        if self.is_chance:
            rule = shlex.quote(f"{self.name}:{np.median(scores):.6g}")
            refuse_rows(table, self.name, (scores < 0) | (scores > 1), _NO_CHANCE.format(rule))
            return own_outputs(scores, decisions, None)
        assert isinstance(coding, Scaled)
        margins = (scores - threshold) / coding.scale * (1 if ">" in self.operator else -1)
        return own_outputs(margins, decisions, margins)

    def _decisions(self, table: Table) -> np.ndarray:
        labels = table.labels(self.name)
        refuse_rows(table, self.name, labels.codes < 0, NO_SCORE)
        positive, negative = (
            np.isin(labels.keys, list(map(label_key, texts)))[labels.codes]
            for texts in (self.values, self.negative)
        )
        known = listing(map(quote, (*self.values, *self.negative)))
        fault = f"is none of the decisions {known}. Correct it."
        refuse_rows(table, self.name, ~(positive | negative), fault)
        return positive

    def to_json(self) -> dict[str, Any]:
        return self._asdict() | {"feature": self.feature.to_json()}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "ScoreColumn":
        return cls(**stored)._replace(feature=Feature.from_json(stored["feature"]))


NO_SCORE = (
    "is empty, and every row needs the existing model's score. Fill it in, or remove the row."
)
_NO_CHANCE = (
    "is not a chance from 0 to 1. Correct it; or, for scores on another scale, say from which on "
    "the model decides for the positive class, as in --scores {}."
)


def refuse_rows(table: Table, name: str, bad: np.ndarray, fault: str) -> None:
    if bad.any():
        raise InputError(f"{table.where(name, int(bad.argmax()))} {fault}")


def _decisions(
    table: Table, name: str, classes: Sequence[str]
) -> tuple[list[str], list[str]] | None:
    """The negative and the positive decision, if the column holds decisions and not scores."""
    reading = table.try_numbers(name)
    is_text = reading.unreadable.mean() > 0.5
    if not is_text and len(np.unique(reading.values)) > 3:
        return None
    labels = table.labels(name)
    like_target = np.isin(labels.keys, list(map(label_key, classes)))
    if like_target.all() or (is_text and like_target.sum() == 2):
        return [classes[0]], [classes[1]]
    if len(labels.keys) == 2 and (is_text or labels.keys == ["0", "1"]):
        index, reason = positive_class(labels.keys, [0, 0])
        if reason != "the rarer":
            return [labels.names[1 - index]], [labels.names[index]]
    return None
