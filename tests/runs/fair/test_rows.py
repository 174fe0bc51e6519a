"""Which rows are used, how much each counts, and which are tested on."""

import re

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import accuracy_score, precision_score


def test_a_filter_gives_the_run_of_the_filtered_table(fair, loans, tmp_path):
    frame = loans()
    rules = ("--where", "town=Ayr,bath", "--where", "age>=25", "--where", "id!=101")
    assert "by age>=25" in fair(frame, tmp_path / "a", *rules).out
    fair(frame.query("town != 'Köln' and age >= 25 and id != 101"), tmp_path / "b")
    assert (tmp_path / "a/front.csv").read_text() == (tmp_path / "b/front.csv").read_text()


def test_weights_and_crossed_groups_reach_every_figure(fair, command, loans, tmp_path):
    metrics = pytest.importorskip("fairlearn.metrics")
    train, test = (f.assign(w=f.age**2 * (f.age > 19)) for f in (loans(), loans(1)))
    test.to_csv(tmp_path / "test.csv", index=False)
    flags = ("--weights", "w", "--cross", "--test", tmp_path / "test.csv")
    out = fair(train, tmp_path / "run", *flags, sensitive="sex,town").out
    assert "w (the weights)" in out and "rows with a weight of 0" in out
    pair = command("predict", tmp_path / "run", tmp_path / "test.csv", "--point", 1).table
    pair = test.approved == "yes", pair.prediction == "yes"
    given = {"sensitive_features": test[["sex", "town"]], "sample_weight": test.w}
    row = pd.read_csv(tmp_path / "run/front.csv").loc[1]
    assert row.test_accuracy == pytest.approx(accuracy_score(*pair, sample_weight=test.w))
    assert row.test_gap == pytest.approx(metrics.demographic_parity_difference(*pair, **given))
    assert row.test_ratio == pytest.approx(metrics.demographic_parity_ratio(*pair, **given))
    groups = pd.read_csv(tmp_path / "run/groups.csv").set_index(["split", "group", "point"])
    weights = test.w * (test.sex == "male") * (test.town == "Ayr")
    group = groups.loc["test", "male & Ayr", 1]
    assert group.precision == pytest.approx(precision_score(*pair, sample_weight=weights))
    assert group.outcome_rate == pytest.approx(np.average(pair[0], weights=weights))
    assert group.rows == (weights > 0).sum()


@pytest.mark.parametrize(
    ("cell", "flags", "message"),
    [
        ("-1", "--weights x", "line 7: '-1' in column 'x' is not a weight"),
        ("", "--weights x", "line 7: '' in column 'x' is not a weight"),
        ("heavy", "--weights x", "line 7: 'heavy' in column 'x' is not a weight"),
        ("1.5", "--scores x", "line 7: '1.5' in column 'x' is not a chance from 0 to 1"),
        ("", "--scores x", "line 7: '' in column 'x' is empty"),
        ("high", "--scores x:0.3", "line 7: 'high' in column 'x' is no score"),
        ("old", "--where x>0", "line 7: 'old' in column 'x' is not a number"),
        ("1", "--where x>5", "No row meets --where x>5. The first is run.csv, line 2"),
        ("1", "--where town=Bth", "'town' never has the value 'Bth'. Did you mean 'Bath'"),
        ("1", "--where town", "must test column 'town' once"),
        ("1", "--scores approved", "'approved' is given twice"),
        ("1", "--cross", "needs two sensitive columns"),
    ],
)
def test_a_bad_weight_score_or_filter_is_named(fair, loans, tmp_path, cell, flags, message):
    frame = loans(rows=100).assign(x=np.linspace(0, 1, 100).astype(str))
    frame.loc[[5, 50], "x"] = cell
    outcome = fair(frame, tmp_path / "run", *flags.split())
    assert outcome.status == 2 and message in outcome.err


def test_the_training_rows_are_refused_as_test_rows_and_a_sheet_can_be_named(fair, loans, tmp_path):
    book, train = tmp_path / "book.xlsx", loans(rows=200)
    with pd.ExcelWriter(book) as writer:
        train.to_excel(writer, sheet_name="Train", index=False)
        loans(1, 70).to_excel(writer, sheet_name="Test", index=False)
    train.sample(120, random_state=0).assign(id=0).to_parquet(tmp_path / "some")
    for test, hint in ((book, "--test-sheet"), (tmp_path / "some", "other rows")):
        outcome = fair(book, tmp_path / "run", "--sheet", "Train", "--test", test)
        assert (
            outcome.status == 2 and "are the training rows" in outcome.err and hint in outcome.err
        )
    out = fair(book, tmp_path / "run", "--sheet", "Train", "--test-sheet", "Test").out
    assert "validation, 70 test" in out and "--sheet=Test --point" in out


def test_copied_test_rows_are_left_out_and_rows_alike_by_chance_are_not(fair, loans, tmp_path):
    pd.concat([loans(1, 400), loans()[:100]]).to_csv(tmp_path / "mixed.csv", index=False)
    mixed = fair(loans().drop(columns="id"), tmp_path / "a", "--test", tmp_path / "mixed.csv")
    assert "100 test rows seen in training" in mixed.out and "validation, 400 test" in mixed.out
    loans(1).to_csv(tmp_path / "new.csv", index=False)
    coarse = fair(loans(), tmp_path / "b", "--features", "age,town", "--test", tmp_path / "new.csv")
    assert "validation, 1,000 test" in coarse.out


def test_advice_fits_the_case(fair, loans, tmp_path):
    rare = loans(rows=140).assign(approved=np.where(np.arange(140) % 10, "no", "yes"))
    outcome = fair(rare, tmp_path / "a")
    assert "Tiny groups" in outcome.err and "Merge" not in outcome.err
    assert "No model beats the baseline" in outcome.out and "Predict with" not in outcome.out
    assert "Try --metric balanced_accuracy" in outcome.out
    assert "none is of use" in (tmp_path / "a/report.html").read_text("utf-8")

    outcome = fair(loans(rows=300), tmp_path / "b", sensitive="town")
    assert "Merge groups" in outcome.err and "--model trees" in outcome.out
    best = pd.read_csv(tmp_path / "b/front.csv").val_accuracy.max()
    assert re.search(rf"^\d+ +{best:.3f} .*most accurate", outcome.out, re.M)
    assert re.search(rf"^{outcome.out.split()[-1]} .*suggested", outcome.out, re.M)


def test_the_two_group_compas_study_has_propublicas_rows(fair, data_dir, tmp_path):
    days = "days_b_screening_arrest"
    rules = ["race=African-American,Caucasian", f"{days}>=-30", f"{days}<=30"]
    flags = [f"--where={rule}" for rule in rules] + ["--criterion=false_positive_parity"]
    task = {"target": "two_year_recid", "sensitive": "race"}
    outcome = fair(data_dir / "compas.csv", tmp_path / "run", *flags, **task)
    assert "'African-American' (3,175), 'Caucasian' (2,103)" in outcome.out
