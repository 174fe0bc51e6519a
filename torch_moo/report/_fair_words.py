"""How the report speaks of each kind of outcome."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torch_moo.fairness.data import amount_text
from torch_moo.fairness.metrics import Figure, Scores

_GROUPS_LISTED = 4


def share_text(value: float) -> str:
    return "undefined" if math.isnan(value) else f"{value:.3f}"


def quoted(text: str) -> str:
    return f"“{text}”"


class Unit(NamedTuple):
    """How a figure is written: in a table, in a sentence, and as a difference with its unit."""

    cell: Callable[[float], str]
    value: Callable[[float], str]
    difference: Callable[[float], str]
    points: str = ""


SHARE = Unit(share_text, "{:.1%}".format, lambda value: f"{100 * value:.1f}", " points")
FRACTION = Unit(share_text, share_text, share_text)  # A gap is always written as a bound is given.
AMOUNT = Unit(amount_text, amount_text, amount_text)


class Measure(NamedTuple):
    """A figure of each group."""

    figure: Figure
    heading: str
    title: str
    worst: int  # Which end is worst off: -1 for the lowest, 1 for the highest, and 0 if unknown.
    verb: str = ""  # What a model does to the groups, whose figures follow.
    actual: Figure | None = None  # The same figure of the real outcomes.


@dataclass(frozen=True)
class ClassWords:
    classes: Sequence[str]
    favourable: int | None
    criterion: str
    metric: str
    opportunity: int | None

    unit = SHARE
    driver = "share of decisions that change"
    glossary = (
        "Found: of the rows that really have the class, the share predicted to have it (the "
        "true positive rate). False alarms: the same among the other rows (the false positive "
        "rate). Precision: of the rows given the class, the share that have it."
    )

    @property
    def metric_text(self) -> str:
        return "F1" if self.metric == "f1" else self.metric.replace("_", " ")

    def task(self, target: str) -> str:
        if len(self.classes) == 2:
            return f"whether {target} is {quoted(self.classes[1])}"
        return f"{quoted(target)}, which has {len(self.classes)} classes"

    def prediction(self, value: int) -> str:
        return quoted(self.classes[value])

    def quality(self, value: float) -> str:
        return {
            "accuracy": f"is right for {value:.1%} of the rows",
            "balanced_accuracy": f"is right {value:.1%} of the time, counting the outcomes equally",
            "f1": f"has an F1 score of {value:.1%}",
        }[self.metric]

    @property
    def compared(self) -> str:
        positive, negative = self._sides(1)
        found = f"really are {positive}"
        wronged = f"are {negative} wrongly get {positive}"
        if len(self.classes) > 2:
            positive = "any one class"
            found, wronged = f"are in {positive}", f"are not in {positive} wrongly get it"
        if self.opportunity is not None:
            found = f"really are {quoted(self.classes[self.opportunity])}"
        return {
            "demographic_parity": f"how often they get {positive}",
            "equal_opportunity": f"how often those who {found} are found",
            "false_positive_parity": f"how often those who {wronged}",
            "equalized_odds": f"how often those with the same real outcome get {positive}",
            "group_loss": "how often the model is right",
        }[self.criterion]

    @property
    def ratio_meaning(self) -> str:
        if self.favourable is None:
            return "the lowest share of a class in a group over the highest, for the worst class"
        name, rule = quoted(self.classes[self.favourable]), "the four-fifths rule of thumb"
        return f"the lowest share of {name} in a group, divided by the highest; {rule} asks for 0.8"

    @property
    def caveat(self) -> str:
        return (
            "This gap takes no account of any order of the classes, and can be small because a "
            "rare class is seldom predicted for anybody."
        ) * (len(self.classes) > 2)

    def measures(self) -> list[Measure]:
        """Of two classes, they are of the positive one, or else that of equal opportunity."""
        is_opportunity = self.criterion == "equal_opportunity" and self.opportunity is not None
        alone = self.opportunity if is_opportunity else 1
        labels = [alone or 0] if len(self.classes) == 2 else range(len(self.classes))
        *rates, precision = zip(*map(self._rates, labels), strict=True)
        side = -(self.favourable is not None)
        accuracy = Measure(("accuracy", 1), "right", "Right decisions", side, "is right for")
        return [*(measure for rate in rates for measure in rate), accuracy, *precision]

    def _rates(self, label: int) -> Iterator[Measure]:
        name, other = self._sides(label)
        of = f" {name}" * (len(self.classes) > 2)
        side = -1 if label == self.favourable else int(self.favourable is not None and not of)
        texts = f"gets {name}", f"How often {name}", side, f"predicts {name} for"
        yield Measure(("selection_rate", label), *texts, ("outcome_rate", label))
        among = f"those who really are {name}"
        texts = f"found{of}", f"Found, of {among}", side, f"finds, among {among},"
        yield Measure(("true_positive_rate", label), *texts)
        among = f"those who are {other}"
        verb = f"wrongly predicts {name}, among {among}, for"
        texts = f"false alarms{of}", f"Wrongly given {name}, of {among}", side, verb
        yield Measure(("false_positive_rate", label), *texts)
        yield Measure(("precision", label), f"precision{of}", f"Right, of those given {name}", 0)

    def _sides(self, label: int) -> tuple[str, str]:
        name = quoted(self.classes[label])
        return name, quoted(self.classes[1 - label]) if len(self.classes) == 2 else f"not {name}"

    def by_group(self, values: np.ndarray, groups: Sequence[str]) -> str:
        return _listed(values, groups, "{:.1%} of {}".format)

    def levelling(self, pair: Scores, index: int, point: int) -> Iterator[str]:
        """A gap can close by treating every group worse."""
        every = [measure.figure for measure in self.measures() if measure.actual]
        for figure in every if len(every) > 1 or self.favourable is None else pair.figures("ratio"):
            before, after = pair.means(index, [figure]).value[:, 0]
            for word, moved in (("less", after < before - 0.005), ("more", after > before + 0.005)):
                if moved.all():
                    gets = f"gets {quoted(self.classes[figure[1]])} {word} often"
                    yield f"every group {gets} from point {point} than from point 0."


@dataclass(frozen=True)
class NumberWords:
    criterion: str

    unit = AMOUNT
    driver = "mean change in the prediction"
    metric = "rmse"  # The front is chosen by R², which ranks models alike but has no unit.
    metric_text = "error"
    glossary = "The typical error is the root mean squared error."
    ratio_meaning = "the lowest mean prediction of a group over the highest, if neither is below 0"

    def task(self, target: str) -> str:
        return f"{quoted(target)}. A typical error is the root mean squared error, in its unit"

    def prediction(self, value: float) -> str:
        return amount_text(value)

    def quality(self, value: float) -> str:
        return f"has a typical error of {amount_text(value)}"

    @property
    def compared(self) -> str:
        return {
            "demographic_parity": "the share of their predictions that lie below any one value",
            "mean_parity": "their mean prediction",
            "equal_error": "their typical error",
        }[self.criterion]

    @property
    def caveat(self) -> str:
        return {
            "demographic_parity": "This gap says how many predictions differ, not by how much.",
            "mean_parity": "Equal means allow one group to get all the extreme predictions.",
            "equal_error": "Equal errors allow one group's predictions to be too low and another's "
            "too high, and may be reached by making the better predictions worse.",
        }[self.criterion]

    def measures(self) -> list[Measure]:
        texts = "mean prediction", "Predictions, with their mean", 0, "predicts on average"
        return [
            Measure(("mean_prediction", 0), *texts, ("mean_outcome", 0)),
            Measure(("rmse", 0), "typical error", "Typical error", 0, "has a typical error of"),
        ]

    def by_group(self, values: np.ndarray, groups: Sequence[str]) -> str:
        return _listed(values, groups, lambda value, group: f"{amount_text(value)} for {group}")

    def levelling(self, pair: Scores, index: int, point: int) -> Iterator[str]:
        before, after = pair.means(index, [("rmse", 0)]).value[:, 0]
        if self.criterion == "equal_error" and not (after < 0.99 * before).any():
            yield f"no group's error is notably lower with point {point} than with point 0."


Words = ClassWords | NumberWords


def _listed(values: np.ndarray, groups: Sequence[str], write: Callable[[float, str], str]) -> str:
    pairs = zip(values.tolist(), groups, strict=True)
    known = [(value, write(value, quoted(group))) for value, group in pairs if value == value]
    if len(known) > _GROUPS_LISTED:
        return f"between {min(known)[1]} and {max(known)[1]}"
    texts = [text for _, text in known]
    return " and ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))
