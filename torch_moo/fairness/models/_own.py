"""What a user's own model says of each row, and the chances of the classes behind it.

Its *outputs* have two halves, each as wide as a point's: scores, and then logits that give exactly
its decisions. For a number, both are the prediction.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logit, ndtri, softmax

_SUREST = 1 - 1e-7
_KNOTS = 101


def own_outputs(scores: np.ndarray, decisions: np.ndarray, logits: np.ndarray | None) -> np.ndarray:
    """Of two classes, where a high score is positive. Without ``logits``, scores are chances."""
    logits = logit(np.clip(scores, 1 - _SUREST, _SUREST)) if logits is None else logits
    signed = np.where(decisions, np.clip(logits, 1e-5, 1e6), np.clip(logits, -1e6, 0))
    return np.column_stack([scores, signed])


def own_choices(scores: np.ndarray, decisions: np.ndarray, are_chances: bool = True) -> np.ndarray:
    """Of several classes, from ``scores`` of shape (rows, classes)."""
    logits = np.log(np.maximum(scores, 1 - _SUREST)) if are_chances else scores.clip(-1e6, 1e6)
    agreeing, chosen = logits.copy(), (np.arange(len(logits)), decisions)
    agreeing[chosen] = -np.inf
    clear_lead = agreeing.max(1) + 1e-5 * (1 + np.abs(logits).max(1))  # Also in single precision.
    agreeing[chosen] = np.maximum(logits[chosen], clear_lead)
    return np.hstack([part[:, 1:] - part[:, :1] for part in (logits, agreeing)])


class Recalibration(NamedTuple):
    """A logistic regression from the scores of several classes to their chances."""

    weights: list[list[float]]
    biases: list[float]

    @classmethod
    def fit(cls, scores: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> "Recalibration":
        from sklearn.linear_model import LogisticRegression

        logistic = LogisticRegression(C=10, max_iter=1000)
        logistic.fit(_tamed(scores), targets, sample_weight=weights)
        return cls(logistic.coef_.tolist(), logistic.intercept_.tolist())

    def of(self, scores: np.ndarray) -> np.ndarray:
        return softmax(_tamed(scores) @ np.transpose(self.weights) + self.biases, 1)[:, 1:]


def _tamed(scores: np.ndarray) -> np.ndarray:
    """Logits on which a claim to be certain is no outlier."""
    logits = np.log(softmax(np.pad(scores, ((0, 0), (1, 0))), 1) + 0.005)
    return logits - logits.mean(1, keepdims=True)


class Calibration(NamedTuple):
    """A rising curve from scores to chances, so that it keeps the order of the rows."""

    scores: list[float]
    chances: list[float]

    @classmethod
    def fit(cls, scores: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> "Calibration":
        """The mean of an isotonic fit, which has any shape, and a logistic one, never flat."""
        from sklearn.isotonic import IsotonicRegression
        from sklearn.linear_model import LogisticRegression

        knots = np.unique(np.quantile(scores, np.linspace(0, 1, _KNOTS), method="nearest"))
        ordered = np.sort(scores)
        ranks = np.searchsorted(ordered, knots) + np.searchsorted(ordered, knots, "right")
        places = ndtri(ranks / (2 * len(scores)))[:, None]
        placed = np.interp(scores, knots, places[:, 0])[:, None]
        logistic = LogisticRegression().fit(placed, targets, sample_weight=weights)
        logistic.coef_ = np.maximum(logistic.coef_, 0.01)
        # It merges scores that nearly agree, which can leave the highest knot out of its bounds.
        isotonic = IsotonicRegression(out_of_bounds="clip")
        steps = isotonic.fit(scores, targets, sample_weight=weights).predict(knots)
        return cls(knots.tolist(), ((steps + logistic.predict_proba(places)[:, 1]) / 2).tolist())

    def of(self, scores: np.ndarray) -> np.ndarray:
        return np.interp(scores, self.scores, self.chances)
