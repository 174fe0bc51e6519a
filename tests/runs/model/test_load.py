"""A run folder as an estimator, and bounds with a confidence from the command."""

import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from torch_moo.fairness import FairClassifier
from torch_moo.runs import load

FIXTURES = Path(__file__).parents[2] / "fixtures"


def test_a_folder_loads_as_an_estimator_that_agrees_with_the_command(run, command, loans):
    model, test = pickle.loads(pickle.dumps(load(run))), loans(1)
    front = pd.read_csv(run / "front.csv", index_col="point", engine="pyarrow")
    assert isinstance(model, FairClassifier)
    pd.testing.assert_frame_equal(model.front_, front, check_index_type=False)
    figures = model.evaluate(test, test.approved, sensitive_features=test.sex)
    pd.testing.assert_frame_equal(
        figures, model.front_[[f"test_{n}" for n in figures]].set_axis(figures.columns, axis=1)
    )
    written = command("predict", run, run.parent / "test.csv", "--point", model.point_).table
    messy = test.assign(town=test.town.str.upper(), income=test.income.map("${:,}".format))
    assert list(model.predict(messy)) == list(written.prediction)
    np.testing.assert_allclose(model.predict_proba(test)[:, 1], written.score, atol=1e-6)


def test_the_command_trains_what_the_estimator_does(fair, loans, tmp_path):
    frame = loans(rows=600).drop(columns="id").assign(approved=lambda f: (f.approved == "no") * 1)
    frame["town"] = frame.town.str.lower()
    loans(1, 50).assign(approved=[0, 1] * 25).to_csv(tmp_path / "test.csv", index=False)
    fair(frame, tmp_path / "run", "--test", tmp_path / "test.csv", "--confidence", 0.9)
    loaded = load(tmp_path / "run")
    again = clone(loaded).fit(
        frame.drop(columns="approved"), frame.approved, sensitive_features=frame.sex
    )
    pd.testing.assert_frame_equal(again.front_, loaded.front_[list(again.front_)])
    assert again.select(max_gap=0.4).point_ == loaded.select(max_gap=0.4).point_
    np.testing.assert_array_equal(again.predict(frame), loaded.predict(frame))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "demand"),
    [
        ("v1", {"max_gap": 0.3}),
        ("v1_spellings", {"point": 0}),
        ("v2_trees", {"min_ratio": 0.6}),
        ("v2_scores", {"min_ratio": 0.6}),
    ],
)
def test_an_old_folder_loads_and_predicts_what_it_did_but_gives_no_confidence(name, demand):
    folder = FIXTURES / f"fair_run_{name}"
    model, rows = load(folder), pd.read_csv(folder / "new.csv", dtype=str)
    with pytest.raises(NotFittedError, match="Call select"):
        model.predict(rows)
    predicted = model.select(**demand).predict(rows)
    assert list(predicted) == list(pd.read_csv(folder / "predicted.csv").prediction)
    with pytest.raises(ValueError, match="Train it again"):
        model.select(max_gap=0.5, confidence=0.9)


def test_a_run_with_a_confidence_keeps_it_for_predict(fair, command, loans, tmp_path):
    out, flags = tmp_path / "run", ("--max-gap", 0.2, "--confidence", 0.95)
    trained = fair(loans(rows=2000), out, *flags)
    assert trained.err == "" and "with 95% confidence" in (out / "report.html").read_text("utf-8")
    predicted = command("predict", out, out.with_suffix(".csv"), *flags[:2])
    assert (
        f"Point {trained.out.split()[-1]}:" in predicted.err and "95% confidence" in predicted.err
    )
    refused = command("predict", out, out.with_suffix(".csv"), "--max-gap", 0.02)
    assert (refused.status, refused.out) == (2, "") and re.search(r"About [\d,]+ rows", refused.err)


def test_a_refused_bound_still_leaves_the_run_and_its_report_says_so(fair, loans, tmp_path):
    outcome = fair(loans(rows=300), tmp_path / "run", "--min-ratio", 0.95, "--confidence", 0.99)
    assert outcome.status == 2 and "cannot show, with 99% confidence" in outcome.err
    assert "No point is shown to meet" in (tmp_path / "run/report.html").read_text("utf-8")


def test_predict_warns_when_the_test_rows_contradict_the_bound(fair, command, loans, tmp_path):
    test = loans(1).assign(rating=lambda f: f.rating + 2 * (f.sex == "male") - 1)
    test.to_csv(tmp_path / "test.csv", index=False)
    fair(loans(), tmp_path / "run", "--test", tmp_path / "test.csv")
    for bound, warned in (
        ("--max-gap=0.2", True),
        ("--min-ratio=0.6", True),
        ("--max-gap=1", False),
    ):
        outcome = command("predict", tmp_path / "run", tmp_path / "test.csv", bound)
        assert outcome.status == 0 and ("The test rows contradict" in outcome.err) == warned
