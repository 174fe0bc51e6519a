"""Keep the models that are best on validation rows, with their figures."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from torch_moo.fairness.data import Sample
from torch_moo.fairness.metrics import (
    Attribute,
    Change,
    Means,
    Scores,
    change,
    intervals,
    lead_is_clear,
    pooled,
    rate,
    released_first,
    score_decisions,
)
from torch_moo.fairness.models import Classifiers, Scorer
from torch_moo.fairness.training._choice import Candidates
from torch_moo.fairness.training._cross_fit import Twin, cross_fitted_means
from torch_moo.fairness.training._evidence import Evidence, Trial
from torch_moo.fairness.training._models import Trained, classifiers_of, trained_on
from torch_moo.fairness.training._settings import OWN_MODEL, Training
from torch_moo.front import Front

_ROWS_TO_ORDER = 50_000


@dataclass(frozen=True)
class TradeOff:
    """The kept models. Point 0 takes no account of groups; the rest follow by falling gap."""

    front: Front
    scorer: Scorer | None
    training: Training
    scores: dict[str, Scores]  # For "train", "val" and, if there are such rows, "test".
    trained: int
    evidence: Evidence
    sound: np.ndarray  # Whether a point is neither nearly constant nor reversed.

    @property
    def classifiers(self) -> Classifiers:
        return classifiers_of(self.front, self.scorer)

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
            scores.quality("accuracy"),
            scores.gap,
            *flags,
            scores.ratio,
            scores.quality(metric),
            metric,
            self.evidence,
            self.baseline("val")[1],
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

    def baseline(self, split: str) -> tuple[int, float]:
        """The class that is best to give every training row, and the metric of always giving it."""
        metric = self.training.metric
        decision = int(metric == "f1" or self.scores["train"].outcome_rate > 0.5)
        return decision, self.scores[split].quality_if_always(decision, metric)

    @cached_property
    def beats_baseline(self) -> bool:
        """Whether the best point's lead on all the held-out rows is more than chance."""
        held_out = [scores for split, scores in self.scores.items() if split != "train"]
        best, decision = self.candidates.best, self.baseline("val")[0]
        clear = lead_is_clear(held_out, best, decision, self.training.metric)
        return clear and not self.candidates.nearly_constant.all()

    def change_from_first(self, point: int, sample: Sample) -> Change:
        """How ``point`` differs from point 0 on ``sample``."""
        pair = self.classifiers._replace(points=self.front.parameters[[0, point]])
        first, second = pair.all_decisions(pair.inputs(sample.features, sample.own))
        like, blocks = self.scores["val"], [(slice(None), (2 * first + second)[None])]
        labels = sample.targets, sample.groups, sample.weights
        joint = score_decisions(blocks, *labels, like.attributes, like.criterion, shape=(2, 4))
        return change(joint, self.training.metric)

    def first_on_all_rows(self, samples: dict[str, Sample]) -> Scores:
        """Point 0's scores, which are not flattered if it was trained elsewhere."""
        sizes = [1.0 if s.weights is None else s.weights.mean() for s in samples.values()]
        return pooled([self.scores[split].take([0]) for split in samples], sizes)


def keep_best(
    trained: Trained,
    attributes: Sequence[Attribute],
    training: Training,
    test: Sample | None = None,
    favourable: int = 1,
    twin: Twin | None = None,
) -> TradeOff:
    """Choose on the validation rows, and only then look at ``test``."""

    def scored(classifiers: Classifiers, rows: Sample) -> Scores:
        return score(classifiers, rows, attributes, training.criterion, favourable, rows.features)

    validation = scored(trained.classifiers, trained.val)
    rows = len(trained.train.targets)
    some = np.random.default_rng(0).permutation(rows)[:_ROWS_TO_ORDER]
    ordering = scored(trained.classifiers, trained.train.take(np.sort(some)))
    known = trained_on(attributes, trained.train)
    trials = _trials(
        trained, twin, replace(ordering, attributes=known), validation, training.metric
    )
    kept = _undominated(validation, training.metric, [t.order for t in trials.values() if twin])
    best = trained.front.with_points(trained.front.parameters[kept], trained.front.values[kept])
    classifiers = classifiers_of(best, trained.scorer)
    scores = {
        "train": ordering.take(kept) if len(some) == rows else scored(classifiers, trained.train),
        "val": validation.take(kept),
    }
    if test is not None:
        scores["test"] = score(classifiers, test, attributes, training.criterion, favourable)
    sound = ~scores["val"].nearly_constant & _better_than_chance(scores["val"])
    if training.model == OWN_MODEL:  # A repair must also lean the same way as the model itself.
        said = trained.val._replace(targets=trained.predictions(trained.val)[0].astype(int))
        sound &= _better_than_chance(scored(classifiers, said))
    evidence = Evidence(trials, known, kept, rows + len(trained.val.targets), twin is not None)
    return TradeOff(best, trained.scorer, training, scores, len(trained.front), evidence, sound)


def _trials(
    trained: Trained, twin: Twin | None, ordering: Scores, validation: Scores, metric: str
) -> dict[str, Trial]:
    attributes = ordering.attributes
    validation = replace(validation, attributes=attributes)

    def means(of: str) -> list[Means]:
        held_out = [validation.means(i, validation.figures(of)) for i in range(len(attributes))]
        if twin is None:
            return held_out
        crossed = cross_fitted_means(trained, twin, ordering, of, attributes)
        return list(map(Means.unless_noisier, crossed, held_out))

    return {of: Trial.plan(of, ordering, metric, means(of)) for of in ("gap", "ratio")}


def _better_than_chance(scores: Scores) -> np.ndarray:
    return scores.quality("balanced_accuracy") > 0.5


def score(
    classifiers: Classifiers,
    sample: Sample,
    attributes: Sequence[Attribute],
    criterion: str,
    favourable: int,
    inputs: Any = None,
) -> Scores:
    """Count each point's decisions on ``sample``, from its ``inputs`` if those are known."""
    inputs = classifiers.inputs(sample.features, sample.own) if inputs is None else inputs
    labels = sample.targets, sample.groups, sample.weights
    return score_decisions(
        classifiers.decisions(inputs), *labels, attributes, criterion, favourable
    )


def _undominated(scores: Scores, metric: str, orders: Sequence[np.ndarray]) -> np.ndarray:
    """Model 0, then each that no other beats in the metric and every gap, by falling gap.

    So is each that beats all before it in one of the ``orders``, since a test may end there.
    """
    gaps = scores.gaps
    if np.isnan(gaps).any():  # Nothing to choose by, so keep every model that decides differently.
        return np.sort(np.unique(scores.counts, axis=0, return_index=True)[1])
    values = np.column_stack([1 - scores.quality(metric), gaps])
    keep = _first_undominated(values)
    # A constant classifier has no gap, and must not push out the fairest real one.
    real = np.flatnonzero(~scores.nearly_constant)
    keep[real] |= _first_undominated(values[real])
    for order in orders:
        keep[order] |= _first_undominated(np.column_stack([values[order, 0], range(len(order))]))
    if scores.criterion == "group_loss":
        for attribute in range(gaps.shape[1]):
            errors = 1 - rate(scores.by_group(attribute), "accuracy")
            keep |= _first_undominated(errors[:, np.isfinite(errors[0])])
    others = np.flatnonzero(keep[1:]) + 1
    return np.concatenate([[0], others[np.lexsort((values[others, 0], -gaps[others].max(1)))]])


def _first_undominated(values: np.ndarray) -> np.ndarray:
    """Of equal rows, only the first counts."""
    no_worse = (values[:, None] <= values[None]).all(2)
    equal = no_worse & no_worse.T
    return ((no_worse & ~equal) | np.triu(equal, 1)).sum(0) == 0
