"""Which columns drive each point's decisions, found by shuffling one column at a time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

from torch_moo.fairness.data import Sample
from torch_moo.fairness.models._classifiers import Classifiers
from torch_moo.fairness.models._networks import layers_of

_ROWS = 1000
_COLUMNS = 25


def find_drivers(
    classifiers: Classifiers, sample: Sample, widths: Mapping[str, int], own_name: str | None
) -> dict[str, np.ndarray]:
    """For each column, the share of each point's decisions that change when it is shuffled.

    ``widths`` gives each column's number of features, in order. Of many columns, only those that
    the models lean on most are tried.
    """
    generator = np.random.default_rng(0)
    # Few rows are repeated, and so shuffled several ways.
    sample = sample.take(np.resize(generator.permutation(len(sample.targets)), _ROWS))
    features, own, order = sample.features, sample.own, generator.permutation(_ROWS)
    before = _decide(classifiers, features, own)

    def changed(features: Any, own: np.ndarray | None) -> np.ndarray:
        return np.average(_decide(classifiers, features, own) != before, 1, sample.weights)

    ends = np.cumsum([0, *widths.values()])
    spans = dict(zip(widths, map(slice, ends, ends[1:]), strict=True))
    usage = _usage(classifiers, features)
    likely = sorted(spans, key=lambda name: -usage[spans[name]].sum())[:_COLUMNS]
    drivers = {name: changed(_shuffled(features, spans[name], order), own) for name in likely}
    if own is not None and own_name is not None:
        drivers[own_name] = changed(features, own[order])
    return drivers


def _decide(classifiers: Classifiers, features: Any, own: np.ndarray | None) -> np.ndarray:
    return classifiers.all_decisions(classifiers.inputs(features, own))


def _usage(classifiers: Classifiers, features: Any) -> np.ndarray:
    if classifiers.scorer is not None:
        return classifiers.scorer.usage()
    weights = layers_of(classifiers.points, classifiers.layout)[0].square().mean(1).amax(0)
    squares = features.multiply(features) if scipy.sparse.issparse(features) else features**2
    variances = np.ravel(squares.mean(0)) - np.ravel(features.mean(0)) ** 2
    return weights.numpy() * variances


def _shuffled(features: Any, span: slice, order: np.ndarray) -> Any:
    parts = [features[:, : span.start], features[order][:, span], features[:, span.stop :]]
    if scipy.sparse.issparse(features):
        return scipy.sparse.hstack(parts, format="csr")
    return np.hstack(parts)
