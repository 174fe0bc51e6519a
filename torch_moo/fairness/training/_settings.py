"""The options of fair training, which the estimator and the command share."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from torch_moo._errors import InputError, check_choice
from torch_moo.fairness.data import Sample
from torch_moo.fairness.metrics import (
    COMPARED_AMOUNTS,
    COMPARED_RATES,
    Attribute,
    conditions_of,
    metrics_for,
)
from torch_moo.front import check_options

MODELS = ("linear", "mlp", "trees")
OWN_MODEL = "own"

_POPULATION = 48
_LR = {"linear": 0.25, "mlp": 0.03, "trees": 0.1, OWN_MODEL: 0.1}
# Divided by the number of rows. For a linear model it is scikit-learn's default, C = 1.
_WEIGHT_DECAY = {"linear": 1.0, "mlp": 3.0}
_BATCH_SIZE, _ROWS_PER_CELL, _LARGEST_BATCH = 2048, 128, 16_384
_USUAL_SQUARED_LENGTH = 30
_EPOCHS = 10
_FEWEST_STEPS, _MOST_STEPS = 150, 1000


@dataclasses.dataclass(frozen=True)
class Training:
    """``None`` stands for a default that depends on the data. See ``FairClassifier``."""

    criterion: str = "demographic_parity"
    model: str = "linear"
    hidden: int = 32
    weight_decay: float | None = None
    population: int | None = None
    iterations: int | None = None
    lr: float | None = None
    batch_size: int | None = None
    seed: int = 0
    metric: str = "accuracy"
    opportunity: int | None = None  # As in Outcome.

    def __post_init__(self) -> None:
        check_choice("criterion", self.criterion, COMPARED_RATES | COMPARED_AMOUNTS)
        check_choice("model", self.model, (*MODELS, OWN_MODEL))
        check_choice("metric", self.metric, (*metrics_for(2), *metrics_for(0)))
        check_options(iterations=self.iterations, lr=self.lr)
        check_number("seed", self.seed, 0, 2**63 - 1, whole=True)
        check_number("hidden", self.hidden, 1, 4096, whole=True)
        for name, low, high in (("population", 2, 1000), ("batch_size", 2, 2**31)):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), low, high, whole=True)
        if self.weight_decay is not None:
            check_number("weight_decay", self.weight_decay, 0, 1000)
            if not self.is_network:
                raise InputError("weight_decay is for a linear model or an mlp. Leave it out.")

    def check_outcome(self, classes: int) -> None:
        outcome = f"{classes} classes" if classes else "a number"
        criteria = COMPARED_RATES if classes else COMPARED_AMOUNTS
        check_choice(f"For {outcome}, the criterion", self.criterion, criteria)
        check_choice(f"For {outcome}, the metric", self.metric, metrics_for(classes))

    def conditions(self, classes: int) -> tuple[int | None, ...]:
        return conditions_of(self.criterion, classes, self.opportunity)

    @property
    def is_network(self) -> bool:
        return self.model in _WEIGHT_DECAY


def with_defaults(training: Training, sample: Sample, attributes: Sequence[Attribute]) -> Training:
    """Fill in each option that is ``None``, as suits these training rows."""
    rows = len(sample.targets)
    cells = len(training.conditions(sample.classes)) * int((sample.groups.max(0) + 1).sum())
    usual = min(max(_BATCH_SIZE, _ROWS_PER_CELL * cells), _LARGEST_BATCH)
    batch_size = min(training.batch_size or usual, rows)
    defaults: dict[str, Any] = {
        "population": _POPULATION * min(len(attributes), 2),
        "iterations": min(max(round(_EPOCHS * rows / batch_size), _FEWEST_STEPS), _MOST_STEPS),
        "lr": _LR[training.model],
    }
    if training.is_network:
        defaults["weight_decay"] = _WEIGHT_DECAY[training.model] / rows
        defaults["lr"] *= _step_share(sample.features)
    unset = {name: value for name, value in defaults.items() if getattr(training, name) is None}
    return dataclasses.replace(training, batch_size=batch_size, **unset)


def _step_share(features: Any) -> float:
    """Adam moves every weight at once, so on long rows its usual rate would overshoot."""
    block = features[:: 1 + features.shape[0] // 1000]
    values = block if isinstance(block, np.ndarray) else block.data
    squared_length = float(np.square(values, dtype=float).sum()) / block.shape[0]
    return math.sqrt(_USUAL_SQUARED_LENGTH / max(squared_length, _USUAL_SQUARED_LENGTH))


def check_number(name: str, value: object, low: float, high: float, whole: bool = False) -> None:
    kind = numbers.Integral if whole else numbers.Real
    if isinstance(value, bool) or not isinstance(value, kind) or not low <= value <= high:  # type: ignore[operator]
        noun = "a whole number" if whole else "a number"
        raise InputError(f"{name} must be {noun} from {low:,} to {high:,}, but is {value!r}.")
