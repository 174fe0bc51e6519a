"""Train all the models of a front, of whichever kind."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torch_moo._errors import InputError
from torch_moo.fairness.data import Sample
from torch_moo.fairness.metrics import Attribute
from torch_moo.fairness.models import Predictors, Scorer, Units, fit_scorer
from torch_moo.fairness.training._population import train_population
from torch_moo.fairness.training._settings import Training, with_defaults
from torch_moo.fairness.training._thresholds import train_thresholds
from torch_moo.front import Front


class Trained(NamedTuple):
    """The samples' features are what the points take: with a scorer, its outputs."""

    front: Front
    scorer: Scorer | None
    train: Sample
    val: Sample
    units: Units | None
    main: int | None = None  # Any models after so many are reserves, kept if a bound needs them.

    @property
    def predictors(self) -> Predictors:
        return predictors_of(self.front, self.scorer, self.units)

    def predictions(self, rows: Sample) -> np.ndarray:
        """Shape (P, rows)."""
        return self.predictors.all_predictions(rows.features)


def train_models(
    samples: dict[str, Sample],
    attributes: Sequence[Attribute],
    training: Training,
    progress: bool | None = None,
    checkpoint: Path | None = None,
    reserves: bool = False,
) -> Trained:
    train, val = samples["train"], samples["val"]
    attributes = trained_on(attributes, train)
    units = None if train.classes else _units(train)
    rows = units.standard(train) if units else train
    if training.is_network:
        front = train_population(rows, attributes, training, progress, checkpoint, reserves)
        main = with_defaults(training, rows, attributes).population
        return Trained(front, None, train, val, units, main)
    scorer, outputs = fit_scorer(
        rows, attributes, training.criterion, int(training.seed), training.opportunity
    )
    rows, train = rows._replace(features=outputs), train._replace(features=outputs)
    front = train_thresholds(rows, attributes, training, progress, checkpoint)
    inputs = predictors_of(front, scorer, units).inputs(val.features, val.own)
    return Trained(front, scorer, train, val._replace(features=inputs), units)


def _units(train: Sample) -> Units:
    centre = float(np.average(train.targets, weights=train.weights))
    scale = float(np.average((train.targets - centre) ** 2, weights=train.weights) ** 0.5)
    if not (np.ptp(train.targets) and scale):
        raise InputError(
            f"All training rows have the outcome {centre:g}, so there is nothing to learn. Use "
            "more rows with other outcomes."
        )
    return Units(centre, scale)


def trained_on(attributes: Sequence[Attribute], train: Sample) -> list[Attribute]:
    """Groups that only a test file has come last, and are no objective."""
    seen = zip(attributes, train.groups.max(0) + 1, strict=True)
    return [Attribute(name, groups[:count]) for (name, groups), count in seen]


def predictors_of(front: Front, scorer: Scorer | None, units: Units | None) -> Predictors:
    assert front._layout is not None
    return Predictors(front.parameters, front._layout, scorer, units)
