"""Trees, and the audit and repair of an existing model."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit


@pytest.fixture
def scored(loans, tmp_path):
    """Training rows, and test rows that are also in test.csv, with one model's outputs."""

    def scored(seed):
        frame = loans(seed)
        logits = (frame.income - 40_000) / 9000 + frame.rating - 0.8
        said = np.where(logits > 0, "yes", "no")
        return frame.assign(chance=expit(logits).round(4), risk=(-10 * logits).round(), said=said)

    scored(1).to_csv(tmp_path / "test.csv", index=False)
    return scored(0), scored(1)


def train(command, frame, tmp_path, *flags):
    """The front, and a function that predicts for the test rows with some of their columns."""
    frame.to_csv(tmp_path / "train.csv", index=False)
    task = ("--target", "approved", "--sensitive", "sex", "--test", tmp_path / "test.csv")
    quick = ("--population", 8, "--iterations", 35, "--out", tmp_path / "run")
    outcome = command("fair", tmp_path / "train.csv", *task, *quick, *flags)
    assert outcome.status == 0, outcome.err

    def predict(rows, point):
        rows.to_csv(tmp_path / "new.csv", index=False)
        return command("predict", tmp_path / "run", tmp_path / "new.csv", "--point", point)

    return pd.read_csv(tmp_path / "run/front.csv"), predict


@pytest.mark.parametrize(
    ("rule", "decide"),
    [
        ("chance", lambda f: f.chance > 0.5),
        ("risk<=3", lambda f: f.risk <= 3),
        ("said", lambda f: f.said == "yes"),
    ],
)
def test_point_0_is_the_model_as_it_stands_and_others_repair_it_without_the_group(
    command, scored, tmp_path, rule, decide
):
    frame, test = scored
    front, predict = train(
        command, frame, tmp_path, "--scores", rule, "--features", "income,rating"
    )
    blind = test.drop(columns=["sex", "approved"])
    first = predict(blind, 0).table
    assert ((first.prediction == "yes") == decide(test)).all()
    assert rule != "chance" or first.score.tolist() == test.chance.tolist()
    assert front.test_gap[0] == pytest.approx(np.ptp(decide(test).groupby(test.sex).mean()))
    repaired = front[front.test_gap < front.test_gap[0] / 4].test_accuracy.idxmax()
    right = (predict(blind, repaired).table.prediction == test.approved).mean()
    assert right == pytest.approx(front.test_accuracy[repaired]) and right > 0.68


def test_with_the_group_a_repair_is_one_threshold_for_each_group(command, scored, tmp_path):
    frame, test = scored
    columns = frame[["chance", "sex", "approved"]]
    front, predict = train(command, columns, tmp_path, "--scores", "chance", "--use-sensitive")
    point = front.query("val_gap < 0.05").val_accuracy.idxmax()
    positive = predict(test, point).table.prediction == "yes"
    ends = test.groupby(["sex", positive]).chance
    assert (ends.min()[:, True] > ends.max()[:, False]).all()
    assert front.test_gap[point] < 0.1 and front.test_accuracy[point] > 0.74
    assert "lacks the column 'sex'" in predict(test[["chance"]], point).err


def test_an_unknown_decision_is_named(command, scored, tmp_path):
    frame, test = scored
    _, predict = train(command, frame[["said", "sex", "approved"]], tmp_path, "--scores", "said")
    test.loc[3, "said"] = "maybe"
    assert "line 5: 'maybe' in column 'said' is none of" in predict(test, 0).err


def test_trees_learn_what_no_line_can_and_are_stored_as_text(command, loans, tmp_path):
    frame, test = (
        f.assign(approved=np.where((f.rating.abs() < 0.8) | (f.income > 65_000), "yes", "no"))
        for f in (loans(), loans(1))
    )
    test.to_csv(tmp_path / "test.csv", index=False)
    front, predict = train(command, frame, tmp_path, "--model", "trees")
    assert front.test_accuracy[0] > 0.98
    for point in (0, len(front) - 1):
        table = predict(test.drop(columns="sex"), point).table
        assert (table.prediction == test.approved).mean() == pytest.approx(
            front.test_accuracy[point]
        )
        assert ((table.score >= 0.5) == (table.prediction == "yes")).all()
    assert (tmp_path / "run/trees.json").read_text().startswith('{"label": {"trees": ["tree')


@pytest.mark.parametrize("column", ["reversed", "contrary", "never"])
def test_no_reversed_or_constant_model_is_suggested(scored, command, tmp_path, column):
    frame = scored[0][:400].assign(reversed=lambda f: 1 - f.chance, never=lambda f: f.chance / 2)
    frame["contrary"] = frame.said.map({"yes": "no", "no": "yes"})
    frame.to_csv(tmp_path / "a.csv", index=False)
    task = (
        "--target",
        "approved",
        "--sensitive",
        "sex",
        "--scores",
        column,
        "--features",
        "rating",
    )
    quick = ("--population", 4, "--iterations", 10, "--out", tmp_path / "run")
    out = command("fair", tmp_path / "a.csv", *task, *quick).out
    assert not re.search(r"^0 .*suggested|suggested.*constant", out, re.M)
    assert column == "never" or "suggested" not in out
