"""What the terminal, the plot and the page all say about a trade-off."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torch_moo.fairness.metrics import IN_UNITS, Change, Scores
from torch_moo.fairness.training import Demand, TradeOff
from torch_moo.report._fair_words import AMOUNT, FRACTION, ClassWords, NumberWords, Unit, Words


@dataclass(frozen=True)
class Summary:
    """Every comparison is with point 0."""

    source: str
    target: str
    classes: Sequence[str]  # There are none for a number.
    favourable: int | None
    audited: str | None  # The column that holds an existing model's outputs.
    result: TradeOff
    demand: Demand
    point: int | None  # The one that is put forward: chosen by the demand, or else suggested.
    refusal: str | None  # Why no point meets the demand, with the advice that the terminal gave.

    @property
    def test(self) -> Scores:
        return self.result.scores["test"]

    @cached_property
    def audit(self) -> Scores:
        return self.result.pooled(0, list(self.result.scores))

    @cached_property
    def change(self) -> Change:
        assert self.point is not None
        return self.test.take([0, self.point]).change(self.metric)

    @cached_property
    def passing(self) -> np.ndarray | None:
        """Which points meet the bound, if there is one."""
        if not self.demand.given:
            return None
        if self.refusal:
            return np.zeros(len(self.test), bool)
        return self.result.candidates.passing(self.demand)

    @property
    def words(self) -> Words:
        training = self.result.training
        if not self.classes:
            return NumberWords(training.criterion)
        return ClassWords(
            self.classes, self.favourable, training.criterion, training.metric, training.opportunity
        )

    @property
    def gap_unit(self) -> Unit:
        return AMOUNT if self.test.criterion in IN_UNITS else FRACTION

    @property
    def metric(self) -> str:
        return self.words.metric

    @property
    def criterion(self) -> str:
        return self.test.criterion.replace("_", " ")

    @property
    def aim(self) -> str:
        """What is traded for fairness."""
        return self.words.metric_text if self.classes else "accuracy"

    @property
    def first_name(self) -> str:
        return "the existing model" if self.audited else f"the model trained for {self.aim} alone"

    @property
    def first_remark(self) -> str:
        return "as it stands" if self.audited else f"{self.aim} only"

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
        return f"the widest difference between two groups in {self.words.compared}"

    def baseline(self, split: str) -> tuple[str, float]:
        """What it predicts, and how well."""
        prediction = self.words.prediction(self.result.best_constant)
        return prediction, self.result.baseline(split, self.metric)

    def remark(self, point: int) -> str:
        best = "most accurate" if self.aim == "accuracy" else "best"
        roles = (0, self.first_remark), (self.result.candidates.best, best), (self.point, self.role)
        remarks = [text for at, text in roles if at == point]
        if self.passing is not None and point != self.point:
            remarks.append(("meets" if self.passing[point] else "not shown to meet") + " the bound")
        if self.result.candidates.nearly_constant[point]:
            remarks.append("nearly " * (not self.result.candidates.constant[point]) + "constant")
        return ", ".join(remarks)

    def cell(self, name: str, value: float, low: float = math.nan, high: float = math.nan) -> str:
        """The metric, the gap or the ratio as a table shows it, with any interval."""
        write = {"gap": self.gap_unit, "ratio": FRACTION}.get(name, self.words.unit).cell
        return write(value) + ("" if math.isnan(low) else f" ({write(low)}-{write(high)})")


def column_text(name: str) -> str:
    return f"column {name}" if name.isdecimal() else name
