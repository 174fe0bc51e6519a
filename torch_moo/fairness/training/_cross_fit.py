"""Let the training rows count as evidence too, with the help of a twin.

A model looks fairer on its training rows than it is. The twin is trained in the same way, but with
the validation rows in the place of some training rows. On each of those two sets, one of the
models has seen the rows and the other has not, so their differences there measure that
overfitting. It is taken off the figures of all the rows.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torch_moo.fairness.data import Sample
from torch_moo.fairness.metrics import Means, Scores, blocks_of_people
from torch_moo.fairness.training._models import Trained

_VALUES_TO_MATCH = 2**23


class Twin(NamedTuple):
    trained: Trained  # The validation rows are the last of its training rows.
    left_out: np.ndarray  # Its own validation rows, as places among the first training rows.


def cross_fitted_means(trained: Trained, twin: Twin, scores: Scores, of: str) -> list[Means]:
    """For each attribute, the figures that the ``"gap"`` or the ``"ratio"`` compares."""
    figures, every = scores.figures(of), range(len(scores.attributes))
    tallies = [scores.tally(index, figures, "corrected share") for index in every]
    unit = 1.0 if trained.train.weights is None else trained.train.weights.mean()
    partners = _partners(trained, twin, scores)
    for rows, twins_rows, stretch in _blocks(trained, twin, len(scores) * len(figures)):
        values, used = scores.terms(figures, rows.targets, trained.predictions(rows))
        if stretch:
            predictions = twin.trained.predictions(twins_rows)[partners]
            twins_values = scores.terms(figures, rows.targets, predictions)[0]
            values = values + stretch * (values - twins_values)
        labels = rows.labels._replace(weights=None if rows.weights is None else rows.weights / unit)
        for tally in tallies:
            tally.add(values, used, labels)
    return [tally.means(tails=True) for tally in tallies]


def _partners(trained: Trained, twin: Twin, scores: Scores) -> np.ndarray:
    """For each model, the twin's model that is most like it on rows that both were trained on."""
    shared = np.setdiff1d(np.arange(len(trained.train.targets)), twin.left_out)
    figures = scores.figures("ratio")
    most = max(64, _VALUES_TO_MATCH // (len(scores) * len(figures)))
    some = np.random.default_rng(0).permutation(len(shared))[:most]
    ours, theirs = (
        scores.terms(figures, rows.targets, models.predictions(rows))[0].reshape(len(scores), -1)
        for models, rows in (
            (trained, trained.train.take(shared[some])),
            (twin.trained, twin.trained.train.take(some)),
        )
    )
    return (np.square(theirs).sum(1) - 2 * ours @ theirs.T).argmin(1)


def _blocks(trained: Trained, twin: Twin, width: int) -> Iterator[tuple[Sample, Sample, float]]:
    """Rows as the models and as their twins take them, and how far their difference counts."""
    train, held_out = len(trained.train.targets), len(trained.val.targets)
    # The overfitting on all training rows, in units of the two sets' differences.
    stretch = train / (held_out + len(twin.left_out))
    shared = np.setdiff1d(np.arange(train), twin.left_out)
    sets = [
        (trained.train, shared, twin.trained.train, 0, 0.0),
        (trained.train, twin.left_out, twin.trained.val, 0, -stretch),
        (trained.val, np.arange(held_out), twin.trained.train, len(shared), stretch),
    ]
    for ours, places, theirs, offset, factor in sets:
        people = None if ours.people is None else ours.people[places]
        for block in blocks_of_people(len(places), people, width):
            yield ours.take(places[block]), theirs.take(offset + block), factor
