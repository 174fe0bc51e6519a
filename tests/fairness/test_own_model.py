"""A scikit-learn classifier as the estimator's model."""

import pickle

import lightgbm
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, RidgeClassifier
from sklearn.model_selection import FixedThresholdClassifier, GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier

from tests.fairness.people import BARELY, people
from torch_moo.fairness import FairClassifier
from torch_moo.fairness.models._own import Calibration

QUICK = {"population": 8, "iterations": 25}


def scaled(last):
    return make_pipeline(make_column_transformer((StandardScaler(), ["pay", "skill"])), last)


@pytest.mark.parametrize(
    "last", [FixedThresholdClassifier(LogisticRegression(), threshold=0.7), RidgeClassifier()]
)
def test_a_fitted_model_is_point_0_and_is_repaired_without_the_group(last):
    (X_old, y_old), (X, y), (X_new, y_new) = (people(seed, 1200) for seed in range(3))
    own = scaled(last).fit(X_old.drop(columns="sex"), y_old)
    stored, blind = pickle.dumps(own), X_new.drop(columns="sex")
    fair = FairClassifier(model=own, max_gap=0.1, **QUICK).fit(X, y, sensitive_features=X.sex)
    test = fair.evaluate(blind, y_new, sensitive_features=X_new.sex)
    assert test.gap[fair.point_] < 0.2 < test.gap[0] and test.accuracy[fair.point_] > 0.66
    assert pickle.dumps(own) == stored
    again = pickle.loads(pickle.dumps(fair)).select(point=0)
    np.testing.assert_array_equal(again.predict(blind), own.predict(blind))


def test_an_unfitted_model_gets_encoded_text_and_is_judged_out_of_fold():
    X, y = people(0, 800)
    own = DecisionTreeClassifier(random_state=0)
    fair = FairClassifier(model=own, **BARELY).fit(X, y, sensitive_features=X.sex)
    # On rows that it has seen, such a tree is always right.
    assert 0.8 < fair.front_.train_accuracy[0] < 0.95 and not hasattr(own, "tree_")
    flipped = X.assign(sex=X.sex[::-1].to_numpy())
    np.testing.assert_array_equal(fair.predict_proba(flipped), fair.predict_proba(X))


def test_a_fitted_model_that_takes_the_group_needs_use_sensitive():
    X, y = people(0, 400)
    X = X.assign(sex=X.sex == "f", pay=X.pay / 1e4).drop(columns="town")
    own = LogisticRegression().fit(X, y)
    fair = clone(FairClassifier(model=FrozenEstimator(own), **BARELY))
    with pytest.raises(ValueError, match="takes the sensitive column 'sex'"):
        fair.fit(X, y, sensitive_features=X.sex)
    fair.set_params(use_sensitive=True).fit(X, y, sensitive_features=X.sex).select(point=0)
    np.testing.assert_allclose(fair.predict_proba(X), own.predict_proba(X), atol=1e-5)
    with pytest.raises(ValueError, match="fitted model has the classes"):
        fair.fit(X, y == "yes", sensitive_features=X.sex)


def test_weights_reach_the_last_step_or_are_refused():
    X, y = people(0, 400)
    given = {"sensitive_features": X.sex, "sample_weight": np.where(y == "yes", 50, 1)}
    fair = FairClassifier(model=scaled(LogisticRegression()), **BARELY).fit(X, y, **given)
    assert (fair.select(point=0).predict(X) == "yes").mean() > (y == "yes").mean() + 0.15
    with pytest.raises(ValueError, match=r"KNeighborsClassifier.fit takes no sample_weight"):
        FairClassifier(model=KNeighborsClassifier()).fit(X, y, **given)


def test_weights_reach_a_model_that_takes_them_among_other_arguments():
    X, y = people(0, 300)
    search = GridSearchCV(LogisticRegression(), {"C": [1]}, cv=2)
    fair = FairClassifier(model=search, population=2, iterations=5)
    fair.fit(X, y, sensitive_features=X.sex, sample_weight=np.where(y == "yes", 50, 1))
    assert (fair.select(point=0).predict(X) == "yes").mean() > (y == "yes").mean() + 0.15


@pytest.mark.parametrize("library", ["sklearn", "lightgbm"])
def test_a_model_that_takes_categories_gets_the_columns_and_keeps_its_options(library):
    X, y = people(0, 400)
    own = HistGradientBoostingClassifier(max_iter=10, monotonic_cst={"skill": -1})
    if library == "lightgbm":
        options = {"n_estimators": 10, "verbose": -1, "n_jobs": 1}
        own = lightgbm.LGBMClassifier(monotone_constraints=[0, -1, 0], **options)
    fair = FairClassifier(model=own, population=2, iterations=5).fit(X, y, sensitive_features=X.sex)
    fair.select(point=0)
    # Against the data, the constraint forbids that skill helps.
    assert (
        fair.decision_function(X.assign(skill=2)) <= fair.decision_function(X.assign(skill=-2))
    ).all()
    one = X[X.town == "z"].astype({"town": "category"})
    np.testing.assert_array_equal(
        fair.decision_function(one), fair.decision_function(X)[X.town == "z"]
    )


def test_a_model_that_cannot_take_the_columns_gets_them_encoded_with_a_warning():
    X, y = people(0, 200)
    fair = FairClassifier(model=HistGradientBoostingClassifier(max_iter=5, max_bins=2), **BARELY)
    with pytest.warns(UserWarning, match="cannot take the columns of X as they are"):
        fair.fit(X, y, sensitive_features=X.sex)


def test_scores_that_nearly_agree_at_the_top_get_finite_chances():
    scores = np.concatenate([np.linspace(0, 0.9, 150), 1 - np.arange(50) % 4 * 2.0**-53])
    chances = Calibration.fit(scores, scores > 0.5, np.ones(200)).of(scores)
    assert chances[:20].max() < 0.1 and chances[-50:].min() > 0.9
