import pickle

import numpy as np
import pytest
from scipy.special import ndtr
from sklearn.linear_model import LinearRegression, LogisticRegression

from tests.fairness.people import BARELY, QUICK
from torch_moo.fairness import FairRegressor, regression_gap


def workers(seed, rows=2000):
    """The first column is 2 higher in group 1. Without it, half of the signal is left."""
    rng = np.random.default_rng(seed)
    group = rng.integers(2, size=rows)
    X = rng.normal(size=(rows, 2)) + np.outer(group, [2, 0])
    return X, X.sum(1) + rng.normal(size=rows) / 2, group


@pytest.mark.parametrize("criterion", ["demographic_parity", "mean_parity"])
def test_each_linear_point_is_near_the_best_line_for_its_gap(criterion):
    X, y, group = workers(0, 4000)
    fair = FairRegressor(criterion, population=10, iterations=80, confidence=None)
    fair.fit(X, y, sensitive_features=group)
    grid = np.stack(np.meshgrid(np.linspace(0, 1, 201), np.linspace(0.8, 1.4, 61)), -1).reshape(
        -1, 2
    )

    def figures(a, b):
        distance = 2 * ndtr(abs(a) / np.hypot(a, b)) - 1
        return 2 * (a - 1) ** 2 + (b - 1) ** 2, 2 * abs(a) if "mean" in criterion else distance

    (errors, gaps), found = figures(*grid.T), []
    for point in fair.front_.index:
        origin, *steps = fair.select(point=point).predict([[0, 0], [1, 0], [0, 1]])
        found.append(figures(*(steps - origin)))
        assert found[-1][0] < 1.1 * errors[gaps <= found[-1][1]].min() + 0.05
    assert found[0][0] < 0.01 and found[-1][1] < found[0][1] / 8 and len(found) > 6


@pytest.mark.parametrize("model", ["trees", LinearRegression()])
def test_with_the_group_the_fairest_point_has_the_error_of_the_barycentre(model):
    """Groups of N(0, 1) and N(2, 9) meet in N(1, 4), which moves each by a mean square of 2."""

    def rows(seed, count):
        rng, group = np.random.default_rng(seed), np.arange(count) % 2
        signal = rng.normal(size=count) * (1 + 2 * group) + 2 * group
        return np.column_stack([signal, group]), signal + rng.normal(size=count) / 2, group

    (X, y, group), (X_new, y_new, group_new) = rows(0, 3000), rows(1, 4000)
    fair = FairRegressor(
        model=model, use_sensitive=True, population=4, iterations=20, confidence=None
    )
    fair.fit(X, y, sensitive_features=group).select(point=len(fair.front_) - 1)
    predicted = fair.predict(X_new)
    assert regression_gap(None, predicted, sensitive_features=group_new) < 0.08  # From 0.5.
    assert np.mean((predicted - y_new) ** 2) == pytest.approx(2.25, rel=0.12)


@pytest.mark.parametrize("model", ["mlp", "trees"])
def test_equal_error_narrows_the_difference_between_the_groups_errors(model):
    X, y, group = workers(0)
    y += group * np.random.default_rng(1).normal(size=2000) * 0.7
    fair = FairRegressor(
        "equal_error", model=model, hidden=8, population=8, iterations=60, confidence=None
    )
    front = fair.fit(X, y, sensitive_features=group).front_
    assert front.val_r2[0] > 0.75 and front.val_gap.min() < front.val_gap[0] / 2
    assert (front.val_r2 > -0.02).all()


def test_the_unit_of_the_outcome_changes_nothing_but_the_figures_unit():
    X, y, group = workers(0, 600)
    plain, scaled = (
        FairRegressor("mean_parity", **BARELY).fit(X, values, sensitive_features=group)
        for values in (y, 1e9 + 1e4 * y)
    )
    np.testing.assert_allclose(scaled.predict(X) - 1e9, 1e4 * plain.predict(X), atol=10)
    figures = scaled.evaluate(X, 1e9 + 1e4 * y, sensitive_features=group).loc[scaled.point_]
    assert figures.r2 == pytest.approx(plain.score(X, y), abs=1e-3)
    assert figures.gap == pytest.approx(
        np.ptp([scaled.predict(X[group == g]).mean() for g in (0, 1)])
    )


def test_a_fitted_regressor_is_point_0_and_survives_a_pickle():
    X, y, group = workers(0, 600)
    own = LinearRegression().fit(*workers(1)[:2])
    fair = FairRegressor("mean_parity", model=own, **QUICK).fit(X, y, sensitive_features=group)
    assert fair.front_.val_gap[fair.point_] < fair.front_.val_gap[0] / 2
    again = pickle.loads(pickle.dumps(fair)).select(point=0)
    np.testing.assert_allclose(again.predict(X), own.predict(X), atol=1e-12)


@pytest.mark.parametrize(
    ("criterion", "bound"), [("demographic_parity", 0.2), ("mean_parity", 0.5)]
)
def test_a_bound_with_confidence_holds_on_new_rows_and_a_tight_one_is_refused(criterion, bound):
    (X, y, group), (X_new, _, group_new) = workers(0), workers(1, 20_000)
    fair = FairRegressor(criterion, max_gap=bound, **QUICK | {"population": 16})
    predicted = fair.fit(X, y + 9, sensitive_features=group).predict(X_new)
    width = regression_gap(None, predicted, sensitive_features=group_new, criterion=criterion)
    assert bound / 4 < width <= bound
    predicted = fair.select(min_ratio=0.9).predict(X_new)
    assert 0.9 <= predicted[group_new == 0].mean() / predicted[group_new == 1].mean() < 0.96
    with pytest.raises(ValueError, match="2,000 rows cannot show"):
        fair.select(max_gap=0.02)


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({}, lambda y: 0 * y + 3, "only the value 3"),
        ({}, lambda y: [*y[:-1], np.inf], "row 99, counted from 0, has inf"),
        ({}, lambda y: [None, *y[1:]], "row 0, counted from 0, has None"),
        ({}, lambda y: y.astype(str), "must hold finite numbers"),
        ({"criterion": "equalized_odds"}, list, "For a number, the criterion"),
        ({"model": LogisticRegression()}, list, "scikit-learn regressor"),
        ({"max_gap": 2}, list, "is a share"),
        ({"min_ratio": 0.8, "confidence": 0.9, **BARELY}, lambda y: y - 99, "No point has a ratio"),
    ],
)
def test_bad_input_is_refused(options, change, message):
    X, y, group = workers(0, 100)
    with pytest.raises(ValueError, match=message):
        FairRegressor(**options).fit(X, change(y), sensitive_features=group)
