"""What the terminal, the plot and the page all say about a trade-off."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torch_moo.fairness.data import Sample
from torch_moo.fairness.metrics import Change, Scores
from torch_moo.fairness.training import Demand, TradeOff

_COMPARED = {
    "demographic_parity": "how often they get {positive}",
    "equal_opportunity": "how often those who really are {positive} are found",
    "false_positive_parity": "how often those who are {negative} wrongly get {positive}",
    "equalized_odds": "how often those with the same real outcome get {positive}",
    "group_loss": "how often the model is right",
}


@dataclass(frozen=True)
class Summary:
    """Every comparison is with point 0."""

    source: str
    target: str
    classes: Sequence[str]
    favourable: int | None
    audited: str | None  # The column that holds an existing model's outputs.
    result: TradeOff
    samples: dict[str, Sample]
    demand: Demand
    point: int | None  # The one that is put forward: chosen by the demand, or else suggested.

    @property
    def columns(self) -> dict[str, np.ndarray]:
        return self.result.columns

    @property
    def test(self) -> Scores:
        return self.result.scores["test"]

    @cached_property
    def audit(self) -> Scores:
        return self.result.first_on_all_rows(self.samples)

    @cached_property
    def change(self) -> Change:
        assert self.point is not None
        return self.result.change_from_first(self.point, self.samples["test"])

    @property
    def criterion(self) -> str:
        return self.test.criterion.replace("_", " ")

    @property
    def metric(self) -> str:
        return self.result.training.metric

    @property
    def metric_text(self) -> str:
        return "F1" if self.metric == "f1" else self.metric.replace("_", " ")

    @property
    def first_name(self) -> str:
        return (
            "the existing model"
            if self.audited
            else f"the model trained for {self.metric_text} alone"
        )

    @property
    def first_remark(self) -> str:
        return "as it stands" if self.audited else f"{self.metric_text} only"

    @property
    def role(self) -> str:
        return "chosen" if self.demand.given else "suggested"

    @property
    def sensitive(self) -> list[str]:
        return [column_text(name) for name, _ in self.test.attributes]

    @property
    def title(self) -> str:
        audit = f"Audit of {column_text(self.audited)} in " if self.audited else ""
        return f"{audit}{self.source}: {self.criterion} by {' and '.join(self.sensitive)}"

    @property
    def gap_meaning(self) -> str:
        negative, positive = map(quoted, self.classes)
        rate = _COMPARED[self.test.criterion].format(negative=negative, positive=positive)
        return f"the widest difference between two groups in {rate}"

    @property
    def ratio_meaning(self) -> str:
        rule = "; the four-fifths rule of thumb asks for 0.8" * (self.favourable is not None)
        label = quoted(self.classes[self.test.favourable])
        return f"the lowest share of {label} in a group, divided by the highest{rule}"

    def baseline(self, split: str) -> tuple[str, float]:
        decision, value = self.result.baseline(split)
        return self.classes[decision], value

    def remark(self, point: int) -> str:
        best = "most accurate" if self.metric == "accuracy" else "best"
        roles = (0, self.first_remark), (self.result.candidates.best, best), (self.point, self.role)
        remarks = [text for at, text in roles if at == point]
        if self.columns["nearly_constant"][point]:
            remarks.append("constant" if self.columns["constant"][point] else "nearly constant")
        return ", ".join(remarks)

    def with_interval(self, name: str, point: int) -> str:
        """A test figure and its interval."""
        return interval_text(
            *(self.columns[f"test_{name}{e}"][point] for e in ("", "_low", "_high"))
        )


def share_text(value: float) -> str:
    return "undefined" if math.isnan(value) else f"{value:.3f}"


def interval_text(value: float, low: float, high: float) -> str:
    return share_text(value) + ("" if math.isnan(low) else f" ({low:.3f}-{high:.3f})")


def column_text(name: str) -> str:
    return f"column {name}" if name.isdecimal() else name


def quoted(text: str) -> str:
    return f"“{text}”"
