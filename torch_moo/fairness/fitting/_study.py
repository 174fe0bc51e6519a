"""Labelled rows on their way to a trade-off. The estimator and the command both start here."""

import copy
import dataclasses
from collections.abc import Collection
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch

from torch_moo._errors import InputError
from torch_moo.fairness.data import Features, Labelled, Novelty, Outcome, Pipeline, Sample
from torch_moo.fairness.metrics import FEWEST_PEOPLE
from torch_moo.fairness.training import TradeOff, Training, Twin, keep_best, train_models

_MOST_HELD_OUT = 0.8  # As a share of the training rows. Beyond it, a twin has little to add.
_PLENTY = 10_000  # With so many validation people in every group, it has nothing to add.


class Own(Protocol):
    """A model of the user's. Its outputs are as from ``own_outputs``."""

    def fit(
        self, table: Any, sample: Sample, train: np.ndarray, seed: int, hidden: Collection[Any]
    ) -> np.ndarray: ...

    def outputs(self, table: Any, features: Any) -> np.ndarray: ...


class Study:
    """Fits the encoding, and any model of the user's, on the pipeline's training rows.

    ``hidden`` names the columns of ``table`` that are no features. With ``cross_fit``, all of that
    and the training are done twice, so that every row counts as evidence for a bound.
    """

    def __init__(
        self,
        table: Any,
        labelled: Labelled,
        outcome: Outcome,
        pipeline: Pipeline,
        training: Training,
        hidden: Collection[Any] = (),
        own: Own | None = None,
        cross_fit: bool = False,
    ) -> None:
        rows, seed = labelled.rows, training.seed
        training.check_outcome(rows.classes)
        self.training = dataclasses.replace(training, opportunity=outcome.opportunity)
        self.attributes, self.outcome, self.own = labelled.attributes, outcome, copy.copy(own)
        self.features = Features(table, pipeline, hidden)
        pipeline.refuse_leaks()
        hidden = [*hidden, *pipeline.recoding]
        if self.features.is_empty and own is None:
            raise InputError(
                "There is no column to predict from, but sensitive ones, identifiers and rare "
                f"categories. Add features; or, to use such a column, {pipeline.wording.keep}."
            )
        encoded = rows._replace(features=self.features.transform(table))
        if self.own is not None:
            outputs = self.own.fit(table, encoded, pipeline.train, seed, hidden)
            encoded = encoded._replace(own=outputs)
        self.samples, self._twin = pipeline.samples(encoded), None
        if cross_fit and _twin_helps(self.samples["train"], self.samples["val"]):
            swapped = pipeline.swapped(rows, seed)
            samples = Study(table, labelled, outcome, swapped, training, hidden, own).samples
            self._twin = samples, np.searchsorted(pipeline.train, swapped.parts[1])

    def trade_off(self, checkpoint: Path | None = None) -> TradeOff:
        if torch.get_default_device().type != "cpu":  # The rows are NumPy arrays.
            with torch.device("cpu"):
                return self.trade_off(checkpoint)
        attributes, training, twin = self.attributes, self.training, None
        reserves, test = self._twin is not None, self.samples.get("test")
        trained = train_models(self.samples, attributes, training, None, checkpoint, reserves)
        if self._twin is not None:
            samples, left_out = self._twin
            twin = Twin(train_models(samples, attributes, training, reserves=True), left_out)
        return keep_best(trained, attributes, training, test, self.outcome, twin)


def _twin_helps(train: Sample, val: Sample) -> bool:
    smallest = min(np.bincount(groups).min() for groups in val.groups.T)
    plenty = smallest * val.headcount / len(val.targets) >= _PLENTY
    return FEWEST_PEOPLE <= val.headcount <= _MOST_HELD_OUT * train.headcount and not plenty


def encode_rows(
    table: Any, features: Features, own: Own | None, novelty: Novelty
) -> tuple[Any, np.ndarray | None]:
    """The features of new rows, and what the user's own model says of them."""
    encoded = features.transform(table, novelty)
    return encoded, None if own is None else own.outputs(table, encoded)
