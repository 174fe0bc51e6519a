import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from scipy.special import expit
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder

from tests.fairness.people import BARELY, QUICK, people
from torch_moo.fairness import FairClassifier, gap


@pytest.fixture(scope="module")
def fitted():
    X, y = people(0)
    return FairClassifier(max_gap=0.1, **QUICK).fit(X, y, sensitive_features=X.sex)


@pytest.mark.parametrize(
    ("criterion", "model", "groups"),
    [
        ("demographic_parity", "linear", 4),
        ("demographic_parity", "mlp", 2),
        ("equal_opportunity", "linear", 2),
        ("equalized_odds", "linear", 2),
        ("false_positive_parity", "linear", 2),
        ("demographic_parity", "trees", 3),
        ("equalized_odds", "trees", 2),
    ],
)
def test_the_gap_narrows_on_new_rows_while_the_model_still_predicts(criterion, model, groups):
    (X, y), (X_new, y_new) = people(0, 4000, groups), people(1, 4000, groups)
    options = {"population": 10, "iterations": 45, "batch_size": 1024, "hidden": 8}
    options |= {} if criterion == "equal_opportunity" else {"confidence": None}
    fair = FairClassifier(criterion, model=model, **options).fit(X, y, sensitive_features=X.sex)
    test = fair.evaluate(X_new, y_new, sensitive_features=X_new.sex)
    assert test.accuracy[0] > 0.875
    assert test.gap[fair.point_] < test.gap[0] / 2
    assert test.accuracy[fair.point_] > 0.68


def test_the_most_accurate_fair_model_is_near_the_known_optimum():
    # A linear model with parity gives pay no weight, and so can go by skill alone.
    (X, y), (X_new, y_new) = people(0, 6000), people(1, 20_000)
    fair = FairClassifier(max_gap=0.03).fit(X, y, sensitive_features=X.sex)
    best = ((X_new.skill > 0) == (y_new == "yes")).mean()
    assert fair.score(X_new, y_new) == pytest.approx(best, abs=0.025)


def test_several_sensitive_columns_give_one_objective_each():
    X, y = people(0)
    groups = pd.DataFrame({"sex": X.sex, "able": X.skill > 1})
    front = FairClassifier(**BARELY).fit(X, y, sensitive_features=groups).front_
    assert list(front.filter(like="loss_")) == [
        "loss_classification",
        "loss_demographic_parity_sex",
        "loss_demographic_parity_able",
    ]
    assert front.val_gap.equals(front[["val_gap_sex", "val_gap_able"]].max(axis=1))


def test_group_loss_trades_one_groups_loss_for_anothers():
    X, y = people(0)
    y = np.where(X.sex == "f", X.skill > 0, X.skill + X.pay / 1e4 > 2)
    front = FairClassifier("group_loss", **QUICK).fit(X, y, sensitive_features=X.sex).front_
    best_f, best_m = front.loss_sex_f.idxmin(), front.loss_sex_m.idxmin()
    assert front.loss_sex_f[best_f] < front.loss_sex_f[0] < front.loss_sex_f[best_m]
    assert front.loss_sex_m[best_m] < front.loss_sex_m[0] < front.loss_sex_m[best_f]


def test_the_mlp_learns_what_no_line_can():
    X = np.random.default_rng(0).normal(size=(1000, 3))
    y = X[:, 0] * X[:, 1] > 0
    fair = FairClassifier(model="mlp", max_gap=1, population=2, iterations=60)
    assert (
        fair.fit(X[:600], y[:600], sensitive_features=X[:600, 2] > 0).score(X[600:], y[600:]) > 0.9
    )


def test_evaluate_reports_what_predict_does(fitted):
    X, y = people(1)
    row = fitted.evaluate(X, y, sensitive_features=X.sex).loc[fitted.point_]
    assert row.accuracy == fitted.score(X, y)
    assert row.gap == gap(y == "yes", fitted.predict(X) == "yes", sensitive_features=X.sex)
    assert row.gap_low < row.gap < row.gap_high
    assert (fitted.classes_[fitted.predict_proba(X).argmax(1)] == fitted.predict(X)).all()


def test_columns_go_by_name_and_the_sensitive_one_is_not_used(fitted):
    X, _ = people(1, 50)
    changed = X[["town", "skill", "pay"]].assign(extra=1)
    np.testing.assert_array_equal(fitted.decision_function(changed), fitted.decision_function(X))
    with pytest.raises(ValueError, match=r"lacks the column 'skill'. Did you mean 'skills'"):
        fitted.predict(X.rename(columns={"skill": "skills"}))


def test_the_sensitive_column_is_used_if_asked_for():
    X, y = people(0)
    fair = FairClassifier(use_sensitive=True, **BARELY).fit(X, y, sensitive_features=X.sex)
    assert (
        fair.decision_function(X.assign(sex="f")) != fair.decision_function(X.assign(sex="m"))
    ).all()


def test_a_tiny_group_gets_a_warning_at_the_line_that_fits():
    X, y = people(0)
    X.loc[:20, "sex"] = "other"
    with pytest.warns(UserWarning, match="Tiny groups of 'sex'") as caught:
        FairClassifier(**BARELY).fit(X, y, sensitive_features=X.sex)
    assert {warning.filename for warning in caught} == {__file__}


def test_missing_values_and_unseen_categories_get_a_prediction(fitted):
    X = pd.DataFrame({"pay": [np.nan, 1e4], "skill": [4.0, -4.0], "town": ["new", None]})
    with pytest.warns(UserWarning, match="'town' of X is unlike the training rows"):
        assert fitted.predict(X).tolist() == ["yes", "no"]


def test_a_clone_and_a_pickle_predict_alike_and_global_random_state_is_untouched(fitted):
    X, y = people(0)
    state = torch.get_rng_state()
    with torch.no_grad():
        again = clone(fitted).fit(X, y, sensitive_features=X.sex)
    assert torch.equal(state, torch.get_rng_state())
    for other in (again, pickle.loads(pickle.dumps(fitted))):
        np.testing.assert_array_equal(other.decision_function(X), fitted.decision_function(X))
    with pytest.raises(NotFittedError):
        clone(fitted).predict(X)


@pytest.mark.parametrize("sparse_threshold", [0, 1])
def test_it_works_in_a_pipeline(sparse_threshold):
    X, y = people(0)
    steps = (OneHotEncoder(), ["town"]), ("passthrough", ["pay", "skill"])
    encoder = make_column_transformer(*steps, sparse_threshold=sparse_threshold)
    pipeline = Pipeline([("encode", encoder), ("fair", FairClassifier(max_gap=1, **QUICK))])
    assert pipeline.fit(X, y, fair__sensitive_features=X.sex).score(*people(1)) > 0.88


def test_metadata_routing_brings_each_fold_its_groups():
    X, y = people(0)
    with sklearn.config_context(enable_metadata_routing=True):
        fair = FairClassifier(max_gap=1, **QUICK)
        scores = cross_val_score(fair, X, y, cv=2, params={"sensitive_features": X.sex})
    assert scores.min() > 0.88


def test_an_unmet_bound_raises_and_keeps_the_trained_front():
    X, y = people(0)
    fair = FairClassifier(min_accuracy=0.99, **QUICK)
    with pytest.raises(ValueError, match="nearest is point"):
        fair.fit(X, y, sensitive_features=X.sex)
    with pytest.raises(NotFittedError):
        fair.predict(X)
    assert fair.select(point=0).score(X, y) > 0.88


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({}, lambda X, y: (X, X.skill, X.sex), "use FairRegressor"),
        ({}, lambda X, y: (X, X.index % 21, X.sex), "21 classes, and the limit is 20"),
        ({}, lambda X, y: (X, ["a"] * len(y), X.sex), "only the class 'a'"),
        ({}, lambda X, y: (X, ["yess", *y[1:]], X.sex), "'yess' has 1 of the 300 rows"),
        ({"positive": "x"}, lambda X, y: (X, X.town, X.sex), "positive is for two classes"),
        ({"metric": "f1"}, lambda X, y: (X, X.town, X.sex), "For 3 classes, the metric"),
        ({"criterion": "mean_parity"}, lambda X, y: (X, y, X.sex), "For 2 classes, the crit"),
        ({}, lambda X, y: (X, y, None), "sensitive_features must give"),
        ({}, lambda X, y: (X, y, ["a"] * len(y)), "one group"),
        ({}, lambda X, y: (X, y, X.pay), "the limit is 250"),
        ({}, lambda X, y: (X.assign(pay=np.inf), y, X.sex), "infinite"),
        ({"model": "tree"}, lambda X, y: (X, y, X.sex), "mean 'trees'"),
        ({"model": OneHotEncoder()}, lambda X, y: (X, y, X.sex), "scikit-learn classifier"),
        ({}, lambda X, y: (X, y, X.sex[::-1]), "X and sensitive_features hold the same labels"),
        ({}, lambda X, y: (X, pd.Series(y)[::-1], X.sex), "X and y hold the same labels"),
        ({}, lambda X, y: (X, y, {"sex": X.sex[::-1]}), "in another order"),
        ({"criterion": "equalised_odds"}, lambda X, y: (X, y, X.sex), "mean 'equalized_odds'"),
        ({"max_gap": 0.1, "min_accuracy": 0.5}, lambda X, y: (X, y, X.sex), "only one"),
    ],
)
def test_bad_input_is_refused(options, change, message):
    X, y, groups = change(*people(0, 300))
    with pytest.raises(ValueError, match=message):
        FairClassifier(**options).fit(X, y, sensitive_features=groups)


def test_indexes_with_other_labels_go_by_position(fitted):
    X, y = people(1, 300)
    moved = fitted.evaluate(X, y, sensitive_features=X.sex.set_axis(range(7, 307)))
    assert moved.equals(fitted.evaluate(X, y, sensitive_features=X.sex))
    with pytest.raises(ValueError, match="another order"):
        fitted.evaluate(X, y, sensitive_features=X.sex, sample_weight=X.skill.abs()[::-1])


@pytest.mark.parametrize("model", ["linear", "trees"])
@pytest.mark.parametrize("metric", ["balanced_accuracy", "f1"])
def test_a_rare_class_gets_nearly_the_best_possible_score(model, metric):
    def rare(seed, rows):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(rows, 2))
        chances = expit(X.sum(1) * 0.8 - 2.8)
        return X, rng.random(rows) < chances, rng.integers(2, size=rows), chances

    (X, y, group, _), (X_new, y_new, group_new, chances) = rare(0, 3000), rare(1, 10_000)
    fair = FairClassifier(metric=metric, model=model, population=2, iterations=35, confidence=None)
    test = fair.fit(X, y, sensitive_features=group).evaluate(
        X_new, y_new, sensitive_features=group_new
    )
    peer = getattr(sklearn.metrics, f"{metric}_score")
    best = max(peer(y_new, chances > threshold) for threshold in (0.07, 0.09, 0.13, 0.16, 0.2))
    assert test[metric][0] == pytest.approx(peer(y_new, fair.select(point=0).predict(X_new)))
    assert test[metric][0] > best - 0.025


@pytest.mark.parametrize("model", ["linear", "trees"])
def test_the_weights_decide_whose_labels_are_learnt(model):
    rng = np.random.default_rng(0)
    X, group = rng.normal(size=(900, 1)), rng.integers(2, size=900)
    heavy = np.arange(900) % 3 == 0
    y, weights = (X[:, 0] > 0) == heavy, np.where(heavy, 30.0, 1.0)
    fair = FairClassifier(model=model, population=2, iterations=30, confidence=None)
    fair.fit(X, y, sensitive_features=group, sample_weight=weights).select(point=0)
    assert fair.score(X[heavy], y[heavy]) > 0.95 and fair.front_.val_accuracy[0] > 0.85
    test = fair.evaluate(X, y, sensitive_features=group, sample_weight=weights)
    assert test.accuracy[0] == pytest.approx(fair.score(X, y, sample_weight=weights))


def test_rows_of_weight_zero_are_as_if_absent():
    X, y = people(0, 900, groups=3)
    kept = (X.sex != "m").to_numpy()
    weighted = FairClassifier(**BARELY).fit(X, y, sensitive_features=X.sex, sample_weight=7 * kept)
    plain = FairClassifier(**BARELY).fit(X[kept], y[kept], sensitive_features=X.sex[kept])
    pd.testing.assert_frame_equal(weighted.front_, plain.front_)


def test_crossed_columns_are_one_objective_and_min_ratio_chooses_by_them():
    X, y = people(0)
    groups = X[["sex", "town"]]
    fair = FairClassifier(cross=True, min_ratio=0.6, **QUICK).fit(X, y, sensitive_features=groups)
    front = fair.front_
    assert "loss_demographic_parity_sex & town" in front
    assert fair.point_ == front[front.val_ratio >= 0.6].val_accuracy.idxmax() != 0
    test = fair.evaluate(X, y, sensitive_features=groups)
    assert test.gap[fair.point_] == gap(
        None, fair.predict(X) == "yes", sensitive_features=X.sex + X.town
    )


def test_it_warns_when_no_model_beats_the_baseline():
    X, _ = people(0, 600)
    with pytest.warns(UserWarning) as caught:
        FairClassifier(**BARELY).fit(X, X.index % 9 == 0, sensitive_features=X.sex)
    assert any("Try metric='balanced_accuracy'" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("labels", "options"),
    [
        (("approved", "rejected"), {}),
        (("a", "b"), {"favourable": "a"}),
        ((1, 0), {"favourable": 1}),
    ],
)
def test_the_ratio_is_that_of_the_favourable_class(labels, options):
    X, y = people(0)
    y = np.where((y == "yes") & (X.skill > 0), *labels)
    fair = FairClassifier(min_ratio=0.7, **options, **QUICK).fit(X, y, sensitive_features=X.sex)
    rates = pd.Series(fair.predict(X) == labels[0]).groupby(X.sex).mean()
    row = fair.evaluate(X, y, sensitive_features=X.sex).loc[fair.point_]
    assert row.ratio_low < row.ratio == pytest.approx(rates.min() / rates.max())
    assert 0.6 < row.ratio <= row.ratio_high


def test_a_refused_ratio_names_its_class_and_a_remedy_that_works():
    X, _ = people(0)
    y = np.where(X.pay / 1e4 + X.skill > 2.7, "approved", "rejected")
    fair = FairClassifier(min_ratio=0.8, **QUICK | {"population": 16})
    with pytest.raises(ValueError, match=r"get 'approved'.*'balanced_accuracy'"):
        fair.fit(X, y, sensitive_features=X.sex)
    fair.set_params(metric="balanced_accuracy").fit(X, y, sensitive_features=X.sex)
    rates = pd.Series(fair.predict(X) == "approved").groupby(X.sex).mean()
    assert rates.min() / rates.max() > 0.7


def test_the_positive_class_is_the_one_that_reads_as_yes_even_if_first_in_order():
    X, y = people(0, 800)
    words, given = np.where(y == "yes", "approved", "rejected"), {"sensitive_features": X.sex}
    plain = FairClassifier("false_positive_parity", favourable="yes", **BARELY).fit(X, y, **given)
    named = clone(plain).set_params(favourable=None).fit(X, words, **given)
    pd.testing.assert_frame_equal(named.front_, plain.front_)
    np.testing.assert_allclose(named.predict_proba(X), plain.predict_proba(X)[:, ::-1])
    assert ((named.predict(X) == "approved") == (plain.predict(X) == "yes")).all()
