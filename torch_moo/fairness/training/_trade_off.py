"""Keep the models that are best on validation rows, with their figures."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from torch_moo.fairness.data import Sample
from torch_moo.fairness.metrics import (
    IN_UNITS,
    Attribute,
    Change,
    Means,
    Scores,
    intervals,
    released_first,
    score_decisions,
    score_numbers,
)
from torch_moo.fairness.models import Predictors
from torch_moo.fairness.training._choice import Candidates
from torch_moo.fairness.training._cross_fit import Twin, cross_fitted_means
from torch_moo.fairness.training._evidence import Evidence, Trial
from torch_moo.fairness.training._models import Trained, trained_on
from torch_moo.fairness.training._settings import OWN_MODEL, Training
from torch_moo.front import Front

_ROWS_TO_ORDER = 50_000
_SLIGHT = 0.01  # A difference in a metric or in a gap.


@dataclass(frozen=True)
class TradeOff:
    """The kept models. Point 0 takes no account of groups; the rest follow by falling gap."""

    front: Front
    predictors: Predictors
    training: Training
    scores: dict[str, Scores]  # For "train", "val" and, if there are such rows, "test".
    trained: int
    evidence: Evidence
    sound: np.ndarray  # Whether a point is neither nearly constant nor reversed.

    @cached_property
    def columns(self) -> dict[str, np.ndarray]:
        """Each point's figures, named as in ``front.csv``."""
        columns: dict[str, np.ndarray] = {}
        for split, scores in self.scores.items():
            ends = intervals(scores, self.training.metric) if split == "test" else {}
            columns |= {f"{split}_{name}": v for name, v in (scores.columns() | ends).items()}
        flags = self.candidates
        columns |= {"constant": flags.constant, "nearly_constant": flags.nearly_constant}
        return released_first(columns)

    @cached_property
    def candidates(self) -> Candidates:
        scores, metric = self.scores["val"], self.training.metric
        flags = scores.constant, scores.nearly_constant
        return Candidates(
            scores.quality("accuracy") if scores.classes else None,
            scores.gap,
            *flags,
            scores.ratio,
            scores.quality(metric),
            metric,
            self.evidence,
            self.baseline("val"),
            self.training.criterion in IN_UNITS,
        )

    @cached_property
    def suggested(self) -> int:
        """The point that sheds the most of point 0's gap for the least of the best one's lead over
        the baseline, each as a share. It is point 0 if there is no gap to shed, or no sound point.
        """
        points = self.candidates
        if not points.gap[0] > 0 or not self.sound.any():
            return 0
        lead = max(points.quality.max() - points.baseline, 1e-9)
        costs = points.gap / points.gap[0] - points.quality / lead
        return int(np.where(self.sound, costs, np.inf).argmin())

    @property
    def best_constant(self) -> Any:
        """The class or the number that is best to give every training row."""
        return self.scores["train"].baseline(self.training.metric)

    def baseline(self, split: str, metric: str | None = None) -> float:
        metric = metric or self.training.metric
        return self.scores[split].quality_if_always(self.best_constant, metric)

    @cached_property
    def beats_baseline(self) -> bool:
        """Whether the best point's lead on all the held-out rows is more than chance."""
        best = [
            s.take([self.candidates.best]) for name, s in self.scores.items() if name != "train"
        ]
        held_out = best[0].joined(best[1:], [1] * len(best))
        clear = held_out.beats(self.best_constant, self.training.metric)
        return clear and not self.candidates.nearly_constant.all()

    def change_from_first(self, point: int, sample: Sample, metric: str) -> Change:
        """How ``point`` differs from point 0 on ``sample``."""
        pair = self.predictors._replace(points=self.front.parameters[[0, point]])
        predictions = pair.all_predictions(pair.inputs(sample.features, sample.own))
        return self.scores["val"].change(predictions, sample, metric)

    def first_on_all_rows(self, samples: dict[str, Sample]) -> Scores:
        """Point 0's scores, which are not flattered if it was trained elsewhere."""
        first, *others = (self.scores[split].take([0]) for split in samples)
        sizes = [1.0 if s.weights is None else s.weights.mean() for s in samples.values()]
        return first.joined(others, sizes)


def keep_best(
    trained: Trained,
    attributes: Sequence[Attribute],
    training: Training,
    test: Sample | None = None,
    favourable: int | None = None,
    twin: Twin | None = None,
) -> TradeOff:
    """Choose on the validation rows, and only then look at ``test``."""

    def scored(predictors: Predictors, rows: Sample) -> Scores:
        return score(predictors, rows, attributes, training.criterion, favourable, rows.features)

    validation = scored(trained.predictors, trained.val)
    rows = len(trained.train.targets)
    some = np.random.default_rng(0).permutation(rows)[:_ROWS_TO_ORDER]
    ordering = scored(trained.predictors, trained.train.take(np.sort(some)))
    known = trained_on(attributes, trained.train)
    trials = _trials(trained, twin, _among(ordering, known), validation, training.metric)
    orders = [trial.order for trial in trials.values() if twin]
    kept = _undominated(validation, training.metric, orders, _wasteful(ordering, training))
    best = trained.front.with_points(trained.front.parameters[kept], trained.front.values[kept])
    predictors = trained.predictors._replace(points=best.parameters)
    scores = {
        "train": ordering.take(kept) if len(some) == rows else scored(predictors, trained.train),
        "val": validation.take(kept),
    }
    if test is not None:
        scores["test"] = score(predictors, test, attributes, training.criterion, favourable)
    sound = ~scores["val"].nearly_constant & scores["val"].informative
    if training.model == OWN_MODEL:  # A repair must also lean the same way as the model itself.
        said = predictors._replace(points=best.parameters[:1]).all_predictions(trained.val.features)
        as_targets = trained.val._replace(targets=said[0].astype(trained.val.targets.dtype))
        sound &= scored(predictors, as_targets).informative
    evidence = Evidence(trials, known, kept, rows + len(trained.val.targets), twin is not None)
    return TradeOff(best, predictors, training, scores, len(trained.front), evidence, sound)


def _trials(
    trained: Trained, twin: Twin | None, ordering: Scores, validation: Scores, metric: str
) -> dict[str, Trial]:
    attributes = ordering.attributes
    validation = _among(validation, attributes)

    def means(of: str) -> list[Means]:
        held_out = [validation.means(i, validation.figures(of)) for i in range(len(attributes))]
        if twin is None:
            return held_out
        crossed = cross_fitted_means(trained, twin, ordering, of, attributes)
        return list(map(Means.unless_noisier, crossed, held_out))

    return {of: Trial.plan(of, ordering, metric, means(of)) for of in ("gap", "ratio")}


def _among(scores: Any, attributes: Sequence[Attribute]) -> Scores:
    """Without the groups that only a test file has."""
    return scores if scores.attributes == attributes else replace(scores, attributes=attributes)


def score(
    predictors: Predictors,
    sample: Sample,
    attributes: Sequence[Attribute],
    criterion: str,
    favourable: int | None,
    inputs: Any = None,
) -> Scores:
    """Each point's scores on ``sample``, from its ``inputs`` if those are known."""
    inputs = predictors.inputs(sample.features, sample.own) if inputs is None else inputs
    blocks, classes = predictors.predictions(inputs), predictors.classes
    labels = sample.targets, sample.groups, sample.weights, attributes, criterion
    if not classes:
        return score_numbers(blocks, *labels)
    return score_decisions(blocks, *labels, favourable, (classes, classes))


def _wasteful(train: Scores, training: Training) -> np.ndarray:
    """Whether another model is clearly better on the training rows, and about as fair there.

    Several classes have many gaps, so such a model can be the fairest on validation rows by luck.
    A network's training rows flatter it, and show nothing of the kind.
    """
    if train.classes <= 2 or training.is_network:
        return np.zeros(len(train), bool)
    quality, gaps = train.quality(training.metric), train.gaps
    as_fair = (gaps[:, None] <= gaps + _SLIGHT).all(2)
    return (as_fair & (quality[:, None] > quality + _SLIGHT)).any(0) & ~train.nearly_constant


def _undominated(
    scores: Scores, metric: str, orders: Sequence[np.ndarray], wasteful: np.ndarray
) -> np.ndarray:
    """Model 0, then each that no other beats in the metric and every gap, by falling gap.

    So is each that beats all before it in one of the ``orders``, since a test may end there.
    """
    gaps = scores.gaps
    if np.isnan(gaps).any():  # Nothing to choose by, so keep every model that does differently.
        each = [scores.means(i, scores.figures("ratio")).value for i in range(gaps.shape[1])]
        figures = np.c_[scores.quality(metric), np.concatenate(each, 2).reshape(len(gaps), -1)]
        return np.sort(np.unique(np.nan_to_num(figures), axis=0, return_index=True)[1])
    values = np.column_stack([1 - scores.quality(metric), gaps])
    keep = _first_undominated(values)
    # A constant model has no gap, and must not push out the fairest real one.
    real = np.flatnonzero(~scores.nearly_constant)
    keep[real] |= _first_undominated(values[real])
    keep &= ~wasteful
    for order in orders:
        keep[order] |= _first_undominated(np.column_stack([values[order, 0], range(len(order))]))
    if scores.criterion == "group_loss":
        for attribute in range(gaps.shape[1]):
            errors = 1 - scores.means(attribute, scores.figures("gap")).value[:, 0]
            keep |= _first_undominated(errors[:, np.isfinite(errors[0])])
    others = np.flatnonzero((keep & ~scores.spoilt(metric))[1:]) + 1
    return np.concatenate([[0], others[np.lexsort((values[others, 0], -gaps[others].max(1)))]])


def _first_undominated(values: np.ndarray) -> np.ndarray:
    """Of equal rows, only the first counts."""
    no_worse = (values[:, None] <= values[None]).all(2)
    equal = no_worse & no_worse.T
    return ((no_worse & ~equal) | np.triu(equal, 1)).sum(0) == 0
