import numpy as np
import pytest
from scipy.optimize import linprog, minimize
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression, RidgeClassifier
from sklearn.metrics import balanced_accuracy_score

from tests.fairness.people import QUICK
from torch_moo.fairness import FairClassifier, gap
from torch_moo.fairness.data import Sample
from torch_moo.fairness.training._parity_move import parity_move

NAMES = np.array(["low", "mid", "high"])


def pupils(seed, rows=2000, rarity=0):
    """The group raises the first column, and so the class. Its chances come last."""
    rng, group = np.random.default_rng(seed), np.arange(rows) % 2
    X = rng.normal(size=(rows, 2)) + np.outer(group - 0.5, [1.5, 0])
    chances = softmax(np.outer(X.sum(1), [-2, 0, 2]) + np.array([0, 1, -rarity]), 1)
    return X, NAMES[(chances.cumsum(1) < rng.random((rows, 1))).sum(1)], group, chances


def test_with_the_group_the_front_is_near_the_best_that_any_classifier_can_do():
    """By duality, any offsets of the true chances give an upper bound on the accuracy at a gap."""
    (X, y, group, _), (X_new, _, group_new, chances) = pupils(0, 4000), pupils(1, 20_000)
    own = LogisticRegression().fit(np.c_[X, group], y)
    fair = FairClassifier(
        model=own, use_sensitive=True, population=24, iterations=80, confidence=None
    )
    fair.fit(np.c_[X, group], y, sensitive_features=group)
    assert fair.front_.val_accuracy.min() > 0.33

    def upper_bound(offsets, width):
        moved = chances - np.outer(4 * group_new - 2, offsets)
        return moved.max(1).mean() + width * np.abs(offsets).sum()

    for bound in (0.05, 0.2):
        said = fair.select(max_gap=bound).predict(np.c_[X_new, group_new])
        width = gap(None, said, sensitive_features=group_new)
        best = minimize(upper_bound, [-0.1, 0, 0.1], (width,), method="Nelder-Mead").fun
        assert width < bound + 0.05 and chances[said[:, None] == NAMES].mean() > best - 0.01


@pytest.mark.parametrize(
    ("criterion", "model"),
    [("demographic_parity", "linear"), ("equalized_odds", "mlp"), ("equal_opportunity", "trees")],
)
def test_the_gap_narrows_on_new_rows_and_is_what_predict_does(criterion, model):
    (X, y, group, _), (X_new, y_new, group_new, _) = pupils(0), pupils(1, 4000)
    fair = FairClassifier(criterion, model=model, hidden=8, population=8, iterations=50)
    test = fair.fit(X, y, sensitive_features=group).evaluate(
        X_new, y_new, sensitive_features=group_new
    )
    said, row = fair.predict(X_new), test.loc[fair.point_]
    assert test.accuracy[0] > 0.72 and row.accuracy > 0.55 and row.gap < 0.6 * test.gap[0]
    assert row.gap == pytest.approx(
        gap(y_new, said, sensitive_features=group_new, criterion=criterion)
    )
    assert (fair.classes_[fair.predict_proba(X_new).argmax(1)] == said).all()
    each = [[np.mean(said[group_new == g] == name) for g in (0, 1)] for name in NAMES]
    assert row.ratio == pytest.approx(min(min(rates) / max(rates) for rates in each))


def test_the_move_to_parity_is_as_accurate_as_the_linear_programme():
    _, y, group, chances = pupils(0, 600)
    rows = Sample(group[:, None] * 1.0, y, group[:, None])
    margins = chances[:, 1:] - chances[:, :1]
    weights, biases = parity_move(rows, margins).view(2, 2).numpy()
    said = np.c_[0 * group, margins + np.outer(group, weights) + biases].argmax(1)
    sums = np.r_[np.kron(np.eye(600), np.ones(3)), np.kron(group - 0.5, np.eye(3))]
    best = -linprog(-chances.ravel() / 600, A_eq=sums, b_eq=[1] * 600 + [0] * 3).fun
    assert gap(None, said, sensitive_features=group) < 0.015
    assert chances[range(600), said].mean() == pytest.approx(best, abs=0.003)


def test_no_point_is_kept_that_only_luck_made_fairer_than_a_better_one():
    X, y, group, _ = pupils(4, 1500)
    X = np.c_[X[:, :1] + X[::-1, 1:], group]
    own = LogisticRegression().fit(X, y)
    fair = FairClassifier(
        model=own, use_sensitive=True, population=12, iterations=40, confidence=None
    )
    front = fair.fit(X, y, sensitive_features=group).front_.query("~nearly_constant")
    assert front.train_accuracy.min() >= front.train_accuracy[front.train_gap.idxmin()] - 0.01


def test_a_rare_class_is_warned_of_and_balanced_accuracy_is_near_its_best():
    (X, y, group, _), (X_new, y_new, group_new, chances) = pupils(0, rarity=6), pupils(1, 4000, 6)
    fair = FairClassifier(metric="balanced_accuracy", population=2, iterations=60)
    with pytest.warns(UserWarning, match=r"Rare classes .* 'high' \(\d+\)"):
        fair.fit(X, y, sensitive_features=group)
    ours = fair.evaluate(X_new, y_new, sensitive_features=group_new).balanced_accuracy[0]
    assert ours == pytest.approx(
        balanced_accuracy_score(y_new, fair.select(point=0).predict(X_new))
    )
    assert (
        ours > balanced_accuracy_score(y_new, NAMES[(chances / chances.mean(0)).argmax(1)]) - 0.02
    )


@pytest.mark.parametrize("own", [LogisticRegression(), RidgeClassifier()])
def test_a_fitted_classifier_is_point_0(own):
    X, y, group, _ = pupils(0, 500)
    fair = FairClassifier(model=own.fit(*pupils(1)[:2]), population=2, iterations=5)
    assert (
        fair.fit(X, y, sensitive_features=group).select(point=0).predict(X) == own.predict(X)
    ).all()
    if hasattr(own, "predict_proba"):
        np.testing.assert_allclose(fair.predict_proba(X), own.predict_proba(X), atol=1e-4)


@pytest.mark.parametrize(
    ("labels", "message"),
    [(["a"] * 50 + ["b"] * 47 + ["c"] * 3, "'c' has 3 of"), (["a", "b", 1, 2] * 25, "mixes text")],
)
def test_classes_that_cannot_be_compared_are_refused(labels, message):
    X, _, group, _ = pupils(0, 100)
    with pytest.raises(ValueError, match=message):
        FairClassifier().fit(X, np.array(labels, object), sensitive_features=group)


def test_a_bound_with_confidence_holds_in_every_class():
    (X, y, group, _), (X_new, _, group_new, _) = pupils(0), pupils(1, 20_000)
    fair = FairClassifier(max_gap=0.15, confidence=0.9, **QUICK | {"population": 16})
    said = fair.fit(X, y, sensitive_features=group).predict(X_new)
    assert 0.04 < gap(None, said, sensitive_features=group_new) <= 0.15


@pytest.mark.parametrize("seed", [3, 7, 12])
def test_a_fair_model_that_hardly_gives_some_class_blocks_no_other(seed):
    rng = np.random.default_rng(seed)
    group, X = rng.integers(2, size=2000), rng.normal(size=(2000, 2))
    X[:, 0] += 1.5 * group
    y = np.digitize(X.sum(1) + rng.normal(size=2000) / 2, [0.1, 1.4])
    fair = FairClassifier(max_gap=0.2, **QUICK).fit(X, y, sensitive_features=group)
    assert fair.front_.val_accuracy[fair.point_] > 0.5
