"""Which columns drive each point's predictions, found by shuffling one column at a time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

from torch_moo.fairness.data import Sample
from torch_moo.fairness.models._networks import layers_of
from torch_moo.fairness.models._predictors import Predictors

_ROWS = 1000
_COLUMNS = 25


def find_drivers(
    predictors: Predictors, sample: Sample, widths: Mapping[str, int], own_name: str | None
) -> dict[str, np.ndarray]:
    """For each column, the share of each point's decisions that change when it is shuffled.

    For a number, it is the mean size of the change. ``widths`` gives each column's number of
    features, in order. Of many columns, only those that the models lean on most are tried.
    """
    generator = np.random.default_rng(0)
    # Few rows are repeated, and so shuffled several ways.
    sample = sample.take(np.resize(generator.permutation(len(sample.targets)), _ROWS))
    features, own, order = sample.features, sample.own, generator.permutation(_ROWS)
    before = _predict(predictors, features, own)

    def changed(features: Any, own: np.ndarray | None) -> np.ndarray:
        moves = np.abs(_predict(predictors, features, own) - before)
        return np.average(moves > 0 if predictors.classes else moves, 1, sample.weights)

    ends = np.cumsum([0, *widths.values()])
    spans = dict(zip(widths, map(slice, ends, ends[1:]), strict=True))
    usage = _usage(predictors, features)
    likely = sorted(spans, key=lambda name: -usage[spans[name]].sum())[:_COLUMNS]
    drivers = {name: changed(_shuffled(features, spans[name], order), own) for name in likely}
    if own is not None and own_name is not None:
        drivers[own_name] = changed(features, own[order])
    return drivers


def _predict(predictors: Predictors, features: Any, own: np.ndarray | None) -> np.ndarray:
    return predictors.all_predictions(predictors.inputs(features, own))


def _usage(predictors: Predictors, features: Any) -> np.ndarray:
    if predictors.scorer is not None:
        return predictors.scorer.usage()
    weights = layers_of(predictors.points, predictors.layout)[0].square().mean(1).amax(0)
    squares = features.multiply(features) if scipy.sparse.issparse(features) else features**2
    variances = np.ravel(squares.mean(0)) - np.ravel(features.mean(0)) ** 2
    return weights.numpy() * variances


def _shuffled(features: Any, span: slice, order: np.ndarray) -> Any:
    parts = [features[:, : span.start], features[order][:, span], features[:, span.stop :]]
    if scipy.sparse.issparse(features):
        return scipy.sparse.hstack(parts, format="csr")
    return np.hstack(parts)
