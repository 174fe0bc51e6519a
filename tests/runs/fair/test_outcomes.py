"""The command on a number, and on several classes."""

import json

import numpy as np
import pandas as pd
import pytest

from torch_moo.fairness import FairRegressor, gap, regression_gap
from torch_moo.runs import load

FEATURES = ("--features", "income,rating", "--population", 2, "--iterations", 5)


def test_a_number_is_bounded_predicted_and_loaded_in_its_own_unit(pay_run, command, staff):
    model, test = load(pay_run), staff(1)
    outcome = command("predict", pay_run, pay_run.parent / "test.csv", "--max-gap", 3000)
    said, row = outcome.table.prediction, model.front_.loc[model.point_]
    assert isinstance(model, FairRegressor) and list(outcome.table) == ["row", "prediction"]
    assert "at most 3000 on new people, with 90% confidence" in outcome.err
    np.testing.assert_allclose(model.predict(test), said)
    assert (
        500 < row.test_gap == pytest.approx(np.ptp(said.groupby(test.sex).mean()))
        and row.test_gap < 3000
    )
    assert row.test_rmse == pytest.approx(np.sqrt(np.mean((said - test.pay) ** 2)))
    groups = pd.read_csv(pay_run / "groups.csv").query(f"split == 'test' and point == {row.name}")
    assert list(groups.prediction_p50) == pytest.approx(
        list(said.groupby(test.sex).median()), rel=0.01
    )
    assert "no accuracy" in command("predict", pay_run, "x.csv", "--min-accuracy", 0.5).err


def test_several_classes_are_bounded_predicted_and_loaded(band_run, command, staff):
    model, test = load(band_run), staff(1)
    table = command("predict", band_run, band_run.parent / "test.csv", "--max-gap", 0.2).table
    assert list(table.prediction) == list(model.predict(test))
    scores = table[[f"score_{name}" for name in model.classes_]]
    np.testing.assert_allclose(scores, model.predict_proba(test), atol=1e-6)
    width = gap(None, table.prediction, sensitive_features=test.sex)
    assert 0.05 < model.front_.test_gap[model.point_] == pytest.approx(width) and width < 0.2


@pytest.mark.parametrize("target", ["pay", "band"])
@pytest.mark.usefixtures("plotted")
def test_an_existing_models_column_is_point_0_with_weights(fair, staff, tmp_path, target):
    frame, test = (staff(seed, 300) for seed in (0, 1))
    for rows in (frame, test):
        rows["old"] = rows[target].where(rows.index % 4 > 0, rows[target][0])
    test.to_csv(tmp_path / "test.csv", index=False)
    flags = ("--scores", "old", "--weights", "weight", "--test", tmp_path / "test.csv")
    assert (
        "old on all 600 rows" in fair(frame, tmp_path / "run", *flags, *FEATURES, target=target).out
    )
    model, measure = (
        load(tmp_path / "run").select(point=0),
        gap if target == "band" else regression_gap,
    )
    assert list(model.predict(test)) == pytest.approx(list(test.old))
    expected = measure(None, test.old, sensitive_features=test.sex, sample_weight=test.weight)
    assert model.front_.test_gap[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("target", "flags", "classes"),
    [
        ("grade", "--outcome classes", ["8", "9", "10"]),
        ("grade", "--outcome number", []),
        ("grade", "--positive 10", ["not 10", "10"]),
        ("grade:9,10", "", ["< 9", ">= 9 and < 10", ">= 10"]),
    ],
)
def test_flags_say_what_grades_are(fair, staff, tmp_path, target, flags, classes):
    frame = staff(0, 200).assign(grade=lambda f: f.band.cat.codes + 8)
    fair(frame, tmp_path / "run", *flags.split(), *FEATURES, target=target)
    assert json.loads((tmp_path / "run/model.json").read_text())["classes"] == classes


@pytest.mark.parametrize(
    ("values", "flags", "message"),
    [
        (lambda f: f.index % 5 + 1, "", "--outcome classes or --outcome number"),
        (lambda f: 7, "--outcome number", "only the value 7"),
        (lambda f: f.pay.where(f.index != 3, np.inf), "", "line 5"),
        (lambda f: np.nan, "--outcome number", "200 rows with no target"),
        (lambda f: f.pay, "--outcome classes", "and the limit is 20"),
        (lambda f: ["noo", *["no", "yes"] * 99, "no"], "", "'noo' has 1 of the 200 rows"),
        (lambda f: f.band, "--outcome number", "is not a number"),
        (lambda f: f.pay, "--metric accuracy", "For a number, the metric"),
        (lambda f: f.pay, "--favourable 1", "the target is a number"),
        (lambda f: f.band, "--criterion equal_error", "For 3 classes, the criterion"),
        (lambda f: f.band, "--scores town", "is none of the classes"),
        (lambda f: f.pay, "--scores age:30", "is for two classes"),
    ],
)
def test_a_target_that_cannot_be_used_gets_one_line(fair, staff, tmp_path, values, flags, message):
    outcome = fair(staff(0, 200).assign(y=values), tmp_path / "run", *flags.split(), target="y")
    assert outcome.status == 2 and message in outcome.err and outcome.err.count("\n") == 1
