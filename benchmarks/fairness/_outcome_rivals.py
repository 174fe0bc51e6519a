"""The rivals for a number and for several classes. All are for two groups."""

import numpy as np
from fairlearn import reductions
from fairlearn.preprocessing import CorrelationRemover
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

from benchmarks.fairness._outcome_tables import Split

_SHARPNESS = 300


def trees(seed: int, regression: bool):
    kind = HistGradientBoostingRegressor if regression else HistGradientBoostingClassifier
    return kind(max_leaf_nodes=12, early_stopping=True, random_state=seed)


def barycentre(model, rows: Split) -> np.ndarray:
    """Test predictions as in Chzhen and others, with quantiles from the validation rows."""
    model.fit(*rows.take("train")[:2])
    rng = np.random.default_rng(rows.seed)
    (X, _, groups), (X_test, _, test_groups) = rows.take("val"), rows.take("test")
    known, new = (model.predict(x) + rng.uniform(-1e-7, 1e-7, len(x)) for x in (X, X_test))
    each, ranks = [np.sort(known[groups == group]) for group in (0, 1)], np.empty(len(new))
    for group, values in enumerate(each):
        members = test_groups == group
        ranks[members] = np.interp(new[members], values, np.linspace(0, 1, len(values)))
    return sum(len(values) / len(known) * np.quantile(values, ranks) for values in each)


def correlation_removers(rows: Split) -> list:
    """For 21 strengths from 0 on, the predictions for the validation and for the test rows."""
    rows = rows.with_group()  # Unlike torch_moo here, it needs the group to predict.
    X, y, _ = rows.take("train")
    options = {"sensitive_feature_ids": [X.shape[1] - 1]}
    models = (
        make_pipeline(CorrelationRemover(alpha=alpha, **options), LinearRegression()).fit(X, y)
        for alpha in np.linspace(0, 1, 21)
    )
    return [[model.predict(rows.take(part)[0]) for part in ("val", "test")] for model in models]


def bounded_group_losses(rows: Split) -> list:
    """The same for plain regression, a grid of 21, and ExponentiatedGradient at two bounds."""
    X, y, groups = rows.take("train")
    low, span = y.min(), np.ptp(y)
    y, loss = (y - low) / span, reductions.SquareLoss(0, 1)
    models = [LinearRegression().fit(X, y)]
    search = reductions.GridSearch(
        LinearRegression(), reductions.BoundedGroupLoss(loss, upper_bound=1), grid_size=21
    )
    search.fit(X, y, sensitive_features=groups)
    squares = (models[0].predict(X) - y) ** 2
    worst = max(squares[groups == group].mean() for group in (0, 1))
    for bound in worst * np.array([0.995, 0.97]):
        moment = reductions.BoundedGroupLoss(loss, upper_bound=bound)
        models.append(reductions.ExponentiatedGradient(LinearRegression(), moment))
        models[-1].fit(X, y, sensitive_features=groups)
    np.random.seed(rows.seed)  # ExponentiatedGradient predicts at random.
    held_out = [rows.take(part)[0] for part in ("val", "test")]
    return [[low + span * m.predict(x) for x in held_out] for m in (*models, *search.predictors_)]


def offsets(model, rows: Split):
    """For some bounds, the test predictions with the offsets that are best on validation rows.

    They solve the dual problem of Denis and others, "Fairness guarantees in multi-class
    classification with demographic parity".
    """
    model.fit(*rows.take("train")[:2])
    (X, _, groups), (X_test, _, test_groups) = rows.take("val"), rows.take("test")
    chances, sides = model.predict_proba(X), np.array([-1, 1]) * len(groups) / np.bincount(groups)
    classes, side = chances.shape[1], sides[groups, None]

    def dual(both: np.ndarray, bound: float) -> tuple[float, np.ndarray]:
        scores = _SHARPNESS * (chances - side * (both[:classes] - both[classes:]))
        differences = (side * softmax(scores, 1)).mean(0)
        value = logsumexp(scores, 1).mean() / _SHARPNESS + bound * both.sum()
        return value, bound + np.concatenate([-differences, differences])

    for bound in (0.0, 0.05, 0.1):
        options = {"jac": True, "bounds": [(0, None)] * 2 * classes, "tol": 1e-12}
        both = minimize(dual, np.zeros(2 * classes), (bound,), **options).x
        moves = sides[test_groups, None] * (both[:classes] - both[classes:])
        yield bound, (model.predict_proba(X_test) - moves).argmax(1)
