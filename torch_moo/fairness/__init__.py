"""Trade accuracy against fairness: penalties for your own loop, and scikit-learn estimators."""

from typing import TYPE_CHECKING, Any

from torch_moo._errors import require
from torch_moo.fairness.metrics import (
    demographic_parity,
    distribution_parity,
    equal_error,
    equal_opportunity,
    equalized_odds,
    false_positive_parity,
    gap,
    group_loss,
    mean_parity,
    regression_gap,
    selection_ratio,
)

if TYPE_CHECKING:
    from torch_moo.fairness._estimator import FairClassifier
    from torch_moo.fairness._regressor import FairRegressor

__all__ = [
    "FairClassifier",
    "FairRegressor",
    "demographic_parity",
    "distribution_parity",
    "equal_error",
    "equal_opportunity",
    "equalized_odds",
    "false_positive_parity",
    "gap",
    "group_loss",
    "mean_parity",
    "regression_gap",
    "selection_ratio",
]


def __getattr__(name: str) -> Any:
    """Import an estimator on first use, so that the penalties need only the base install."""
    if name not in ("FairClassifier", "FairRegressor"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require("fair", "pandas", "sklearn")
    from torch_moo.fairness._estimator import FairClassifier
    from torch_moo.fairness._regressor import FairRegressor

    return FairClassifier if name == "FairClassifier" else FairRegressor
