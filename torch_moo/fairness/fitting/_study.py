"""Labelled rows on their way to a trade-off. The estimator and the command both start here."""

import copy
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch

from torch_moo.fairness.data import Features, Novelty, Pipeline, Sample
from torch_moo.fairness.metrics import Attribute
from torch_moo.fairness.training import TradeOff, Training, Twin, keep_best, train_models

_MOST_HELD_OUT = 0.8  # As a share of the training rows. Beyond it, a twin has little to add.


class Own(Protocol):
    """A model of the user's. Its outputs are as from ``own_outputs``."""

    def fit(self, table: Any, sample: Sample, train: np.ndarray, seed: int) -> np.ndarray: ...

    def outputs(self, table: Any, features: Any) -> np.ndarray: ...


class Outcome(NamedTuple):
    """What is predicted. A row's target is its place among the ``labels``, or else its number."""

    labels: np.ndarray = np.array([])  # Of two, the negative class and then the positive one.
    favourable: int | None = None  # None if unknown.


class Study:
    """Fits the encoding, and any model of the user's, on the pipeline's training rows.

    ``hidden`` names the columns of ``table`` that are no features. With ``cross_fit``, all of that
    and the training are done twice, so that every row counts as evidence for a bound.
    """

    def __init__(
        self,
        table: Any,
        rows: Sample,
        pipeline: Pipeline,
        training: Training,
        hidden: Collection[Any] = (),
        own: Own | None = None,
        cross_fit: bool = False,
    ) -> None:
        training.check_outcome(rows.classes)
        self.training, self.own = training, copy.copy(own)
        self.features = Features(table, pipeline, hidden)
        encoded = rows._replace(features=self.features.transform(table))
        if self.own is not None:
            outputs = self.own.fit(table, encoded, pipeline.train, training.seed)
            encoded = encoded._replace(own=outputs)
        self.samples = pipeline.samples(encoded)
        self._twin = None
        if cross_fit and len(pipeline.parts[1]) <= _MOST_HELD_OUT * len(pipeline.train):
            swapped = pipeline.swapped(rows, training.seed)
            samples = Study(table, rows, swapped, training, hidden, own).samples
            self._twin = samples, np.searchsorted(pipeline.train, swapped.parts[1])

    def trade_off(
        self, attributes: Sequence[Attribute], outcome: Outcome, checkpoint: Path | None = None
    ) -> TradeOff:
        if torch.get_default_device().type != "cpu":  # The rows are NumPy arrays.
            with torch.device("cpu"):
                return self.trade_off(attributes, outcome, checkpoint)
        trained = train_models(self.samples, attributes, self.training, None, checkpoint)
        twin = None
        if self._twin is not None:
            samples, left_out = self._twin
            twin = Twin(train_models(samples, attributes, self.training), left_out)
        test = self.samples.get("test")
        return keep_best(trained, attributes, self.training, test, outcome.favourable, twin)


def encode_rows(
    table: Any, features: Features, own: Own | None, novelty: Novelty
) -> tuple[Any, np.ndarray | None]:
    """The features of new rows, and what the user's own model says of them."""
    encoded = features.transform(table, novelty)
    return encoded, None if own is None else own.outputs(table, encoded)
