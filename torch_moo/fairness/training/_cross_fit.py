"""Let the training rows count as evidence too, with the help of a twin.

A model looks fairer on its training rows than it is. The twin is trained in the same way, but with
the validation rows in the place of some training rows. On each of those two sets, one of the
models has seen the rows and the other has not, so their differences there measure that flattery.
It is taken off the figures of all the rows.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torch_moo.fairness.data import Sample
from torch_moo.fairness.metrics import Attribute, Means, Scores
from torch_moo.fairness.training._models import Trained

_VALUES_AT_ONCE = 2**21


class Twin(NamedTuple):
    trained: Trained  # The validation rows are the last of its training rows.
    left_out: np.ndarray  # Its own validation rows, as places among the first training rows.


def cross_fitted_means(
    trained: Trained, twin: Twin, scores: Scores, of: str, attributes: Sequence[Attribute]
) -> list[Means]:
    """For each attribute, the figures that the ``"gap"`` or the ``"ratio"`` compares."""
    counts = [len(attribute.groups) for attribute in attributes]
    unit = 1.0 if trained.train.weights is None else trained.train.weights.mean()
    sums = np.zeros((5, len(trained.front), len(scores.figures(of)), sum(counts)))
    size = max(16, _VALUES_AT_ONCE // sums[0, :, :, 0].size)
    partners = _partners(trained, twin, scores, 4 * size)
    for rows, twins_rows, stretch in _blocks(trained, twin, size):
        values, used = scores.terms(of, rows.targets, trained.predictions(rows))
        if stretch:
            others, _ = scores.terms(
                of, rows.targets, twin.trained.predictions(twins_rows)[partners]
            )
            values += stretch * (values - others)
        members = np.hstack([np.eye(n)[g] for n, g in zip(counts, rows.groups.T, strict=True)])
        weights = 1 if rows.weights is None else rows.weights[:, None] / unit
        once, twice = ((members * weights**power).astype(values.dtype) for power in (1, 2))
        parts = used @ once, used @ twice, values @ once, values @ twice, values**2 @ twice
        sums += np.broadcast_arrays(*parts)
    return [Means.from_sums(part) for part in np.split(sums, np.cumsum(counts)[:-1], -1)]


def _partners(trained: Trained, twin: Twin, scores: Scores, most: int) -> np.ndarray:
    """For each model, the twin's model that is most like it on rows that both were trained on."""
    shared = np.setdiff1d(np.arange(len(trained.train.targets)), twin.left_out)
    some = np.random.default_rng(0).permutation(len(shared))[:most]
    ours, theirs = (
        scores.terms("ratio", rows.targets, models.predictions(rows))[0].reshape(len(scores), -1)
        for models, rows in (
            (trained, trained.train.take(shared[some])),
            (twin.trained, twin.trained.train.take(some)),
        )
    )
    return (np.square(theirs).sum(1) - 2 * ours @ theirs.T).argmin(1)


def _blocks(trained: Trained, twin: Twin, size: int) -> Iterator[tuple[Sample, Sample, float]]:
    """Rows as the models and as their twins take them, and how far their difference counts."""
    train, held_out = len(trained.train.targets), len(trained.val.targets)
    # The flattery of all training rows, in units of the two sets' differences.
    stretch = train / (held_out + len(twin.left_out))
    shared = np.setdiff1d(np.arange(train), twin.left_out)
    sets = [
        (trained.train, shared, twin.trained.train, 0, 0.0),
        (trained.train, twin.left_out, twin.trained.val, 0, -stretch),
        (trained.val, np.arange(held_out), twin.trained.train, len(shared), stretch),
    ]
    for ours, places, theirs, offset, factor in sets:
        for start in range(0, len(places), size):
            block = np.arange(start, min(start + size, len(places)))
            yield ours.take(places[block]), theirs.take(offset + block), factor
