"""scikit-learn's own checks, which pass no groups, on estimators that make some up."""

import contextlib
import unittest

import numpy as np
import pytest
from sklearn.utils.estimator_checks import estimator_checks_generator

from torch_moo.fairness import FairClassifier, FairRegressor

# Rows are drawn for validation whatever their weights, so a weight of 2 is not a repeated row.
NOT_REPEATS = {f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")}


class WithGroups:
    def fit(self, X, y, sample_weight=None):
        groups = np.arange(X.shape[0] if hasattr(X, "shape") else len(np.asarray(X))) % 2
        return super().fit(X, y, sensitive_features=groups, sample_weight=sample_weight)


class Classifier(WithGroups, FairClassifier):
    pass


class Regressor(WithGroups, FairRegressor):
    pass


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", [Classifier, Regressor])
def test_the_estimator_checks_pass(kind):
    checks = [(check.func.__name__, check) for _, check in estimator_checks_generator(kind())]
    assert len(checks) > 50
    for name, check in checks:
        if name not in NOT_REPEATS:
            judges_quality = name.endswith(("_train", "_classes"))
            with contextlib.suppress(unittest.SkipTest):
                quick = (
                    {"iterations": 5} if judges_quality else {"iterations": 1, "confidence": None}
                )
                check(kind(population=2, **quick))
