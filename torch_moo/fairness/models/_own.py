"""What a user's own model says of each row, and the chance of the positive class behind it."""

from typing import NamedTuple

import numpy as np
from scipy.special import logit, ndtri

_SUREST = 1 - 1e-7
_KNOTS = 101


def own_outputs(scores: np.ndarray, decisions: np.ndarray, logits: np.ndarray | None) -> np.ndarray:
    """Shape (rows, 2): the score, and a logit that is above 0 just where the decision is positive.

    A higher score speaks for the positive class. Without ``logits``, the scores are chances.
    """
    logits = logit(np.clip(scores, 1 - _SUREST, _SUREST)) if logits is None else logits
    signed = np.where(decisions, np.clip(logits, 1e-5, 1e6), np.clip(logits, -1e6, 0))
    return np.column_stack([scores, signed])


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
