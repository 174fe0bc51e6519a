"""The scikit-learn regressor."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin

from torch_moo.fairness._base import FairEstimator
from torch_moo.fairness.data import Outcome
from torch_moo.fairness.metrics import read_numbers
from torch_moo.fairness.training import Demand


@dataclass(eq=False, repr=False, kw_only=True)
class FairRegressor(RegressorMixin, FairEstimator):
    """A regressor that trains a whole error-fairness front, and predicts with one point.

    It works as :class:`FairClassifier` does, and has all of its arguments that are not about
    classes. Those that are not described here mean the same.

    Args:
        criterion: ``"demographic_parity"`` for equal distributions of the predictions,
            ``"mean_parity"`` for equal means, or ``"equal_error"``. See :func:`regression_gap`.
        metric: Only ``"r2"``, the share of the outcome's variance that a model explains.
        max_gap: Predict with the best point whose gap is at most this. For the last two
            criteria it is in the outcome's unit.
        min_ratio: Predict with the best point for which a group's lowest mean prediction is at
            least this share of the highest. It suits outcomes such as pay, and is undefined if a
            mean is below 0.
        min_score: Predict with the fairest point whose validation R² is at least this.
        model: ``"linear"``, ``"mlp"``, ``"trees"``, or any scikit-learn regressor. Then point 0 is
            that regressor, and the others move its predictions.

    Attributes:
        front_: A DataFrame with one row per point, and its ``rmse``, ``r2``, ``gap`` and ``ratio``
            on training and validation rows. Point 0 is trained for the error alone.
        point_: The point that predicts.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> group = rng.integers(2, size=600)
        >>> X = rng.normal(size=(600, 2)) + group[:, None] * [1, 0]
        >>> pay = 30 + 4 * X.sum(1) + rng.normal(size=600)
        >>> model = FairRegressor("mean_parity").fit(X, pay, sensitive_features=group)
        >>> bool(model.front_.val_gap[model.point_] < model.front_.val_gap[0] / 2)
        True
    """

    metric: str = "r2"

    def select(
        self,
        *,
        max_gap: float | None = None,
        min_ratio: float | None = None,
        min_score: float | None = None,
        point: int | None = None,
        confidence: float | str | None = "auto",
    ) -> "FairRegressor":
        """Predict with another point, as :meth:`FairClassifier.select` does."""
        return self._select(Demand(max_gap, None, min_ratio, min_score, point, confidence))

    def predict(self, X: Any) -> np.ndarray:
        """Return each row's predicted number."""
        return self._outputs(X)

    def _outcome_of(self, y: Any) -> Outcome:
        return Outcome()

    def _targets(self, y: Any, outcome: Outcome) -> np.ndarray:
        return read_numbers("y", y)
