"""Pickled estimators of every format predict what they did."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.base import clone

from torch_moo.fairness import FairClassifier

FIXTURES = Path(__file__).parents[1] / "fixtures"

pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")


def inputs(name, rows):
    frame = rows[["pay", "town", "joined", "owner", "sex"]]
    numbers = np.column_stack([rows.pay.fillna(0), rows.owner])
    return {"array": numbers, "sparse": scipy.sparse.csr_matrix(numbers)}.get(name, frame)


@pytest.mark.parametrize(
    ("version", "name"), [(1, "frame"), (1, "array"), (1, "sparse"), (2, "trees"), (2, "own")]
)
def test_a_pickled_estimator_predicts_what_it_did(version, name):
    folder = FIXTURES / f"estimators_v{version}"
    fair = pickle.loads((folder / f"{name}.pickle").read_bytes())
    rows = pd.read_csv(folder / "rows.csv", parse_dates=["joined"])
    X = inputs(name, rows)
    np.testing.assert_allclose(fair.decision_function(X), rows[name], atol=1e-5)
    again = pickle.loads(pickle.dumps(fair)).select(point=len(fair.front_) - 1)
    np.testing.assert_allclose(again.decision_function(X), rows[f"{name}_fairest"], atol=1e-5)
    test = fair.select().evaluate(X, rows.y, sensitive_features=rows.sex)
    assert test.accuracy[fair.point_] == fair.score(X, rows.y)
    assert clone(fair).get_params()["metric"] == "accuracy"


@pytest.mark.parametrize("version", [3, 4])
@pytest.mark.parametrize("name", ["number", "classes"])
def test_a_pickle_keeps_its_predictions_and_its_evidence(version, name):
    folder = FIXTURES / f"estimators_v{version}"
    fair = pickle.loads((folder / f"{name}.pickle").read_bytes())
    rows = pd.read_csv(folder / "rows.csv")
    X = rows[["years", "town"]]
    for model in (fair, copy.copy(fair).select(point=0).select(max_gap=fair.max_gap)):
        said = model.predict(X) if name == "number" else model.predict_proba(X)[:, 0]
        np.testing.assert_allclose(said, rows[name], atol=1e-4)


def test_a_newer_format_asks_for_an_upgrade():
    with pytest.raises(ValueError, match="Upgrade torch_moo"):
        FairClassifier().__setstate__({"_format": 99})
