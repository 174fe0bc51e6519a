"""torch_moo's trees, and OxonFair and fairlearn over scikit-learn's boosted trees.

Each function takes the criterion, the three splits and a seed. It yields, for each of its models,
the decisions on the validation rows and on the test rows.
"""

import numpy as np
import oxonfair
from fairlearn import reductions
from fairlearn.postprocessing import ThresholdOptimizer
from oxonfair import group_metrics
from sklearn.ensemble import HistGradientBoostingClassifier

from benchmarks.fairness._fair_data import Rows, with_group
from torch_moo.fairness.data import Sample
from torch_moo.fairness.metrics import Attribute
from torch_moo.fairness.training import Training, keep_best, train_models

_MOMENTS = {
    "demographic_parity": reductions.DemographicParity,
    "equalized_odds": reductions.EqualizedOdds,
}
_OXONFAIR_GAPS = {
    "demographic_parity": group_metrics.demographic_parity,
    "equalized_odds": group_metrics.equalized_odds_max,
}


def _trees(rows: Rows, seed: int) -> HistGradientBoostingClassifier:
    return HistGradientBoostingClassifier(categorical_features=rows.categorical, random_state=seed)


def _remembered(model):
    """Its probabilities, computed once for each array and not again for every point."""
    known = {}

    def probabilities(codes):
        if id(codes) not in known:
            known[id(codes)] = model.predict_proba(codes)
        return known[id(codes)].copy()

    return probabilities


def torch_moo_trees(criterion: str, splits, seed: int, knows_group: bool):
    """The training behind the command and the estimator, with its defaults."""
    train, val, test = (
        Sample(rows.features, rows.targets, rows.groups[:, None])
        for rows in (map(with_group, splits) if knows_group else splits)
    )
    training = Training(criterion, "trees", seed=seed)
    attributes = [Attribute("group", ["0", "1"])]
    trained = train_models({"train": train, "val": val}, attributes, training, False)
    front = keep_best(trained, attributes, training).predictors
    blocks = (front.predictions(front.inputs(rows.features, None)) for rows in (val, test))
    yield from zip(*(np.hstack([part for _, part in split]) for split in blocks), strict=True)


def plain_trees(criterion: str, splits, seed: int, knows_group: bool):
    train, *held_out = map(with_group, splits) if knows_group else splits
    model = _trees(train, seed).fit(train.codes, train.targets)
    yield [model.predict(rows.codes) for rows in held_out]


def oxonfair_front(criterion: str, splits, seed: int, knows_group: bool, pathway=True):
    """``pathway`` is ``use_fast``. The slow one moves the threshold with the group's estimate."""
    train, val, test = map(with_group, splits) if knows_group else splits
    model = _remembered(_trees(train, seed).fit(train.codes, train.targets))
    inferred = not knows_group and _remembered(_trees(train, seed).fit(train.codes, train.groups))
    data = [oxonfair.DataDict(rows.targets, rows.codes, rows.groups) for rows in (val, test)]
    fair = oxonfair.FairPredictor(model, data[0], inferred_groups=inferred, use_fast=pathway)
    fair.fit(group_metrics.accuracy, _OXONFAIR_GAPS[criterion], 0.02)
    for offset in fair.frontier_thresholds().T:
        fair.offset = offset.T
        yield [np.asarray(fair.predict(rows)) for rows in data]


def threshold_optimizer(criterion: str, splits, seed: int):
    train, val, test = map(with_group, splits)
    model = _trees(train, seed).fit(train.codes, train.targets)
    fair = ThresholdOptimizer(
        estimator=model, constraints=criterion, prefit=True, predict_method="predict_proba"
    )
    fair.fit(val.codes, val.targets, sensitive_features=val.groups)
    yield [
        fair.predict(r.codes, sensitive_features=r.groups, random_state=seed) for r in (val, test)
    ]


def exponentiated_gradient(criterion: str, splits, seed: int, bound: float):
    train, *held_out = splits
    moment = _MOMENTS[criterion](difference_bound=bound)
    fair = reductions.ExponentiatedGradient(_trees(train, seed), moment)
    fair.fit(train.codes, train.targets, sensitive_features=train.groups)
    yield [fair.predict(rows.codes, random_state=seed) for rows in held_out]
