"""Keep the models that are best on validation rows, with their figures."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from torch_moo.fairness.data import Outcome, Sample
from torch_moo.fairness.metrics import (
    IN_UNITS,
    TAIL,
    Attribute,
    ClassScores,
    NumberScores,
    Scores,
    intervals,
)
from torch_moo.fairness.models import Predictors
from torch_moo.fairness.training._choice import CONFIDENCE, Candidates
from torch_moo.fairness.training._cross_fit import Twin, cross_fitted_means
from torch_moo.fairness.training._evidence import Evidence, Trial
from torch_moo.fairness.training._models import Trained, trained_on
from torch_moo.fairness.training._settings import OWN_MODEL, Training
from torch_moo.front import Front

_ROWS_TO_ORDER = 50_000
_UNKNOWN = Outcome()
_SLIGHT = 0.01  # A difference in a metric or in a gap.
_SMALL_LEAD = 0.15  # As a share of the best model's lead over the baseline.
_CLEARLY = 0.02  # No gap makes up for being so far behind the baseline.


@dataclass(frozen=True)
class TradeOff:
    """The kept models. Point 0 takes no account of groups; the rest follow by falling gap."""

    front: Front
    predictors: Predictors
    training: Training
    scores: dict[str, Scores]  # For "train", "val" and, if there are such rows, "test".
    trained: int
    evidence: Evidence
    useful: np.ndarray  # Whether a point beats the baseline, and is not nearly constant.

    @cached_property
    def columns(self) -> dict[str, np.ndarray]:
        """Each point's figures, named as in ``front.csv``."""
        columns: dict[str, np.ndarray] = {}
        for split, scores in self.scores.items():
            ends = intervals(scores, self.training.metric) if split == "test" else {}
            columns |= {f"{split}_{name}": v for name, v in (scores.columns() | ends).items()}
        flags = self.candidates
        columns |= {"constant": flags.constant, "nearly_constant": flags.nearly_constant}
        return columns | {"beats_baseline": self.useful}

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
            self.useful,
        )

    @cached_property
    def shows_gap(self) -> bool:
        """Whether point 0's gap is more than chance."""
        return bool(self._least_gaps(TAIL, shared=True)[0] > 0)

    @cached_property
    def suggested(self) -> int:
        """The point with the best balance of gap removed and of lead over the baseline lost.

        Each is a share: of point 0's gap, and of the best point's lead.
        Only as much of a gap counts as the rows show, so nothing is paid to close the last of it,
        which may be chance. It is point 0 unless another is clearly fairer, and in no way less so.
        """
        points, val = self.candidates, self.scores["val"]
        estimated, shown = self._least_gaps(0.5), self._least_gaps(2 * TAIL)
        fairer = (estimated < shown[0]) & (val.gaps <= val.gaps[0]).all(1)
        if val.classes == 2 and val.criterion == "demographic_parity":
            fairer &= ~(val.ratio < val.ratio[0])  # A gap also closes if a class becomes rare.
        allowed = fairer & self.useful
        if not (self.shows_gap and allowed.any()):
            return 0
        allowed[0] = self.useful[0]
        costs = shown / estimated[0] - points.quality / (points.quality.max() - points.baseline)
        return int(np.where(allowed, costs, np.inf).argmin())

    def _least_gaps(self, risk: float, shared: bool = False) -> np.ndarray:
        return self.evidence.trials["gap"].floor(self.evidence.models, risk, shared)

    @property
    def best_constant(self) -> Any:
        """The class or the number that is best to give every training row."""
        return self.scores["train"].baseline(self.training.metric)

    def baseline(self, split: str, metric: str | None = None) -> float:
        always = self.scores[split].always(self.best_constant)
        return float(always.quality(metric or self.training.metric)[0])

    @cached_property
    def beats_baseline(self) -> bool:
        """Whether the best point's lead on all the held-out rows is more than chance."""
        held_out = self.pooled(self.candidates.best, [s for s in self.scores if s != "train"])
        clear = held_out.beats(self.best_constant, self.training.metric)[0]
        return bool(clear and self.useful.any())

    def pooled(self, point: int, splits: Sequence[str]) -> Scores:
        """One point's scores on several splits together."""
        first, *others = (self.scores[split].take([point]) for split in splits)
        return first.joined(others)


def keep_best(
    trained: Trained,
    attributes: Sequence[Attribute],
    training: Training,
    test: Sample | None = None,
    outcome: Outcome = _UNKNOWN,
    twin: Twin | None = None,
) -> TradeOff:
    """Choose on the validation rows, and only then look at ``test``."""

    def scored(predictors: Predictors, rows: Sample) -> Scores:
        return score(predictors, rows, attributes, training.criterion, outcome, rows.features)

    validation, metric = scored(trained.predictors, trained.val), training.metric
    rows = len(trained.train.targets)
    some = np.random.default_rng(0).permutation(rows)[:_ROWS_TO_ORDER]
    ordering = scored(trained.predictors, trained.train.take(np.sort(some)))
    known, useful = trained_on(attributes, trained.train), _useful(ordering, validation, training)
    main = np.arange(len(useful)) < (trained.main or len(useful))
    # Groups that only a test file has are no part of the evidence.
    seen, held_out = (replace(scores, attributes=known) for scores in (ordering, validation))
    trials = _trials(trained, twin, seen, held_out, metric, useful)
    keep = _undominated(validation, metric, main) & ~_wasteful(ordering, training)
    for trial in trials.values() if twin else ():
        keep[_may_be_chosen(trial, validation, metric, useful)] = True
    others = np.flatnonzero((keep & (validation.lead(metric) >= -_CLEARLY))[1:]) + 1
    by_falling_gap = np.lexsort((-validation.quality(metric)[others], -validation.gap[others]))
    kept = np.concatenate([[0], others[by_falling_gap]])

    best = trained.front.with_points(trained.front.parameters[kept], trained.front.values[kept])
    predictors = trained.predictors._replace(points=best.parameters)
    scores = {
        "train": ordering.take(kept) if len(some) == rows else scored(predictors, trained.train),
        "val": validation.take(kept),
    }
    if test is not None:
        scores["test"] = score(predictors, test, attributes, training.criterion, outcome)
    count = trained.train.headcount + trained.val.headcount
    unit = "rows" if trained.train.people is None else "people"
    evidence = Evidence(trials, known, kept, count, twin is not None, unit)
    return TradeOff(best, predictors, training, scores, int(main.sum()), evidence, useful[kept])


def _useful(train: Scores, val: Scores, training: Training) -> np.ndarray:
    """Whether each model beats the baseline.

    A model overfits its training rows and the validation rows are few, so both have to agree. Of
    so many models, one will lead by a few validation rows by luck, so a small lead has to be sure.
    """
    constant, metric = train.baseline(training.metric), training.metric
    lead = val.quality(metric) - val.always(constant).quality(metric)
    useful = (lead > max(_SMALL_LEAD * lead.max(), 0)) | val.beats(constant, metric, TAIL)
    if training.model == OWN_MODEL:  # A repair must also lean the same way as the model itself.
        useful &= replace(val, rows=val.rows._replace(targets=val.predictions[0])).lead() > 0
    return useful & train.beats(constant, metric) & ~val.nearly_constant


def _trials(
    trained: Trained, twin: Twin | None, train: Scores, val: Scores, metric: str, useful: np.ndarray
) -> dict[str, Trial]:
    trials = {}
    for of in ("gap", "ratio"):
        every, figures = range(len(val.attributes)), val.figures(of)
        means = [val.means(index, figures, tails=True).withheld() for index in every]
        if twin is not None:
            pairs = zip(cross_fitted_means(trained, twin, train, of), means, strict=True)
            means = [c.withheld().unless_noisier(m)._replace(slack=m.slack) for c, m in pairs]
        trials[of] = Trial.plan(of, train, metric, means, useful, trained.main or len(val))
    return trials


def _may_be_chosen(trial: Trial, val: Scores, metric: str, useful: np.ndarray) -> list[int]:
    """Each model that beats all that are tested before it, and the likeliest to pass alone."""
    errors, order = -val.quality(metric)[trial.order], trial.order
    chosen = order[_first_undominated(np.column_stack([errors, range(len(order))]))].tolist()
    limits = trial.limit(np.arange(len(val)), 1 - CONFIDENCE)
    return [*chosen, int(np.where(useful, limits, np.inf).argmin())]


def score(
    predictors: Predictors,
    sample: Sample,
    attributes: Sequence[Attribute],
    criterion: str,
    outcome: Outcome,
    inputs: Any = None,
) -> Scores:
    """Each point's scores on ``sample``, from its ``inputs`` if those are known."""
    inputs = predictors.inputs(sample.features, sample.own) if inputs is None else inputs
    given = predictors.all_predictions(inputs), sample.labels, attributes, criterion
    if not predictors.classes:
        return NumberScores(*given)
    return ClassScores(*given, predictors.classes, outcome.favourable, outcome.opportunity)


def _wasteful(train: Scores, training: Training) -> np.ndarray:
    """Whether another model is clearly better on the training rows, and about as fair there.

    Several classes have many gaps, so such a model can be the fairest on validation rows by luck.
    A network overfits its training rows, so they show nothing of the kind.
    """
    if train.classes <= 2 or training.is_network:
        return np.zeros(len(train), bool)
    quality, gaps = train.quality(training.metric), train.gaps
    as_fair = (gaps[:, None] <= gaps + _SLIGHT).all(2)
    return (as_fair & (quality[:, None] > quality + _SLIGHT)).any(0) & ~train.nearly_constant


def _undominated(scores: Scores, metric: str, main: np.ndarray) -> np.ndarray:
    """Whether each model is a ``main`` one that no other beats in the metric and every gap."""
    reserves, scores = len(main) - main.sum(), scores.take(np.flatnonzero(main))
    gaps, every = scores.gaps, range(len(scores.attributes))
    values = np.column_stack([-scores.quality(metric), gaps])
    if np.isnan(gaps).any():  # Nothing to choose by, so keep every model that does differently.
        each = [scores.means(index, scores.figures("ratio")).value[:, 0] for index in every]
        distinct = np.unique(np.nan_to_num(np.hstack([values, *each])), True, axis=0)[1]
        return np.isin(np.arange(len(main)), distinct)
    keep = _first_undominated(values)
    # A constant model has no gap, and must not push out the fairest real one.
    real = np.flatnonzero(~scores.nearly_constant)
    keep[real] |= _first_undominated(values[real])
    for index in every if scores.criterion == "group_loss" else ():
        errors = 1 - scores.means(index, scores.figures("gap")).value[:, 0]
        keep |= _first_undominated(errors[:, np.isfinite(errors[0])])
    return np.pad(keep, (0, reserves))


def _first_undominated(values: np.ndarray) -> np.ndarray:
    """Of equal rows, only the first counts."""
    no_worse = (values[:, None] <= values[None]).all(2)
    equal = no_worse & no_worse.T
    return ((no_worse & ~equal) | np.triu(equal, 1)).sum(0) == 0
