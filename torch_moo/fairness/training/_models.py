"""Train all the models of a front, of whichever kind."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torch_moo.fairness.data import Sample
from torch_moo.fairness.metrics import Attribute
from torch_moo.fairness.models import Classifiers, Scorer, fit_scorer
from torch_moo.fairness.training._population import train_population
from torch_moo.fairness.training._settings import Training
from torch_moo.fairness.training._thresholds import train_thresholds
from torch_moo.front import Front


class Trained(NamedTuple):
    """The samples' features are what the points take: with a scorer, its outputs."""

    front: Front
    scorer: Scorer | None
    train: Sample
    val: Sample

    @property
    def classifiers(self) -> Classifiers:
        return classifiers_of(self.front, self.scorer)

    def predictions(self, rows: Sample) -> np.ndarray:
        """Shape (P, rows)."""
        return self.classifiers.all_decisions(rows.features)


def train_models(
    samples: dict[str, Sample],
    attributes: Sequence[Attribute],
    training: Training,
    progress: bool | None = None,
    checkpoint: Path | None = None,
) -> Trained:
    train, val = samples["train"], samples["val"]
    attributes = trained_on(attributes, train)
    if training.is_network:
        front = train_population(train, attributes, training, progress, checkpoint)
        return Trained(front, None, train, val)
    scorer, outputs = fit_scorer(train, attributes, training.criterion, int(training.seed))
    train = train._replace(features=outputs)
    front = train_thresholds(train, attributes, training, progress, checkpoint)
    return Trained(
        front, scorer, train, val._replace(features=scorer.outputs(val.features, val.own))
    )


def trained_on(attributes: Sequence[Attribute], train: Sample) -> list[Attribute]:
    """Groups that only a test file has come last, and are no objective."""
    seen = zip(attributes, train.groups.max(0) + 1, strict=True)
    return [Attribute(name, groups[:count]) for (name, groups), count in seen]


def classifiers_of(front: Front, scorer: Scorer | None) -> Classifiers:
    assert front._layout is not None
    return Classifiers(front.parameters, front._layout, scorer)
