import io
import json

import numpy as np
import pandas as pd
import pytest

from torch_moo.cli import main
from torch_moo.front._tracer import Tracer

# For tests that do not look at quality.
BARELY = ("--population", 2, "--iterations", 2, "--confidence", "none")


def front_of(folder):
    return pd.read_csv(folder / "front.csv", engine="pyarrow")


def features_of(folder):
    return {f["name"]: f for f in json.loads((folder / "model.json").read_text())["features"]}


def test_the_folder_holds_the_front_and_the_resolved_settings(run):
    names = {"front.csv", "front.png", "report.html", "models.npz", "model.json", "groups.csv"}
    assert {file.name for file in run.iterdir()} == names | {"run.json", "evidence.npz"}
    front = front_of(run)
    figures = {f"{s}_{name}" for s in ("train", "val", "test") for name in ("accuracy", "gap")}
    assert figures | {"point", "loss_classification", "loss_demographic_parity_sex"} < set(front)
    assert front.loss_classification.idxmin() == 0
    assert front.test_gap.iloc[-1] < front.test_gap[0] / 4
    training = json.loads((run / "run.json").read_text())["settings"]["training"]
    assert (training["seed"], training["weight_decay"]) == (0, pytest.approx(1 / 800, rel=0.01))


def test_reported_figures_are_fairlearns_on_the_predictions(run, command, loans):
    metrics = pytest.importorskip("fairlearn.metrics")
    test, groups = loans(1), pd.read_csv(run / "groups.csv").query("split == 'test'")
    for row in front_of(run).iloc[[0, 2, -1]].itertuples():
        outcome = command("predict", run, run.parent / "test.csv", "--point", row.point)
        pair = test.approved == "yes", outcome.table.prediction == "yes"
        frame = metrics.MetricFrame(
            metrics=metrics.selection_rate,
            y_true=pair[0],
            y_pred=pair[1],
            sensitive_features=test.sex,
        )
        assert row.test_gap == pytest.approx(frame.difference(), abs=1e-12)
        assert row.test_accuracy == (pair[0] == pair[1]).mean()
        reported = groups[groups.point == row.point]
        assert list(reported.selection_rate) == pytest.approx(list(frame.by_group))
        assert list(reported.rows) == list(test.groupby("sex").size())


def test_test_rows_change_neither_preprocessing_nor_the_points(run, fair, loans, tmp_path):
    other = loans(2).assign(income=1e9, town="Elsewhere")
    other.loc[:40, "sex"] = "other"
    other.to_csv(tmp_path / "test.csv", index=False)
    outcome = fair(loans(), tmp_path / "run", "--test", tmp_path / "test.csv")
    assert "'town' (1,000 rows)" in outcome.err and "'other' (41)" in outcome.out
    assert features_of(tmp_path / "run") == features_of(run)
    assert (tmp_path / "run/models.npz").read_bytes() == (run / "models.npz").read_bytes()


def test_a_category_needs_ten_training_rows(fair, loans, tmp_path):
    """Twelve rows have over 9 among the 60% for training with a chance of 0.08, and 40 surely."""
    frame = loans().assign(team=[f"team {n // 12 if n < 600 else -n // 40}" for n in range(1000)])
    assert "rare ones pooled" in fair(frame, tmp_path / "run", *BARELY).out
    keys = features_of(tmp_path / "run")["team"]["keys"]
    assert 9 <= sum("-" in key for key in keys) <= len(keys) < 22


def test_a_messy_file_gives_the_clean_files_result(run, fair, loans, tmp_path):
    frame = loans().rename(columns=lambda name: f" {name.title()} ")
    frame.loc[::3, " Sex "] = frame[" Sex "].str.upper() + " "
    frame = pd.concat([frame, frame[[" Sex ", " Approved ", " Rating "]]], axis=1)
    text = "Loans of 2024\n\n" + frame.to_csv(sep=";", decimal=",") + ";1;2;3;4;Ayr;?;no;?;no;4\n"
    (tmp_path / "messy.txt").write_bytes(text.encode("utf-16"))
    outcome = fair(tmp_path / "messy.txt", tmp_path / "run", "--test", run.parent / "test.csv")
    assert "1 row with no 'Sex'" in outcome.out
    np.testing.assert_array_equal(front_of(tmp_path / "run"), front_of(run))


def test_what_was_inferred_is_printed(fair, loans, tmp_path):
    frame = loans().assign(zip=[10001, 10002, 94110, 60601] * 250, day="2024-01-31")
    frame.loc[:2, "approved"], frame.loc[500:, "day"] = "", "2024-02-01"
    lines = [" ".join(line.split()) for line in fair(frame, tmp_path / "run").out.splitlines()]
    assert {
        "dropped 3 rows with no target",
        "numbers age, income, rating",
        "dates day",
        "categories town (3)",
        "codes zip (4, named like a code)",
        "left out id (identifier-like), sex (sensitive)",
    } < set(lines)
    assert any(line.startswith("target approved: positive class 'yes'") for line in lines)
    assert any(line.startswith("0 ") and "accuracy only" in line for line in lines)
    assert any(line.endswith("baseline: always 'no'") for line in lines)


@pytest.mark.parametrize(
    ("flags", "kinds"),
    [
        ("--features rating,5 --use-sensitive", {"rating": "n", "town": "c", "sex": "c"}),
        (
            "--drop income,town --drop rating --numeric id --categorical age",
            {"id": "n", "age": "c"},
        ),
    ],
)
def test_flags_choose_the_features(fair, loans, tmp_path, flags, kinds):
    fair(loans(), tmp_path / "run", *flags.split(), *BARELY)
    assert {name: f["kind"][0] for name, f in features_of(tmp_path / "run").items()} == kinds


def test_two_sensitive_columns_and_a_threshold(fair, loans, tmp_path):
    flags = ("--sensitive", "age:30", "--criterion", "group_loss", "--model", "mlp")
    fair(loans(), tmp_path / "run", *flags, *BARELY)
    losses = ["loss_sex_female", "loss_sex_male", "loss_age_< 30", "loss_age_>= 30"]
    assert list(front_of(tmp_path / "run").filter(like="loss_")) == losses
    assert list(features_of(tmp_path / "run")) == ["income", "rating", "town"]


def test_a_column_that_gives_the_target_away_stops_the_run_unless_named(fair, loans, tmp_path):
    frame = loans().assign(paid=lambda f: f.income.where(f.approved == "yes") / 7)
    stopped = fair(frame, tmp_path / "run", *BARELY)
    assert stopped.status == 2 and "'paid': this alone gives the target away" in stopped.err
    assert "--drop" in stopped.err and not (tmp_path / "run").exists()
    assert fair(frame, tmp_path / "run", "--features", "paid,rating", *BARELY).status == 0
    assert list(features_of(tmp_path / "run")) == ["rating", "paid"]


@pytest.mark.parametrize(
    ("sensitive", "flags", "used"),
    [
        ("sex", [], {"köln"}),
        ("town=Ayr", [], {"title"}),
        ("sex", ["--use-sensitive"], {"title", "köln"}),
    ],
)
def test_a_recoded_group_is_no_feature(fair, loans, tmp_path, sensitive, flags, used):
    frame = loans().assign(title=lambda f: f.sex.str[0], köln=lambda f: (f.town == "Köln") * 1)
    out = fair(frame, tmp_path / "run", *flags, *BARELY, sensitive=sensitive).out
    assert features_of(tmp_path / "run").keys() & {"title", "köln"} == used
    assert ("(recodes " in " ".join(out.split())) == (not flags)


def test_an_undefined_gap_is_never_shown_as_a_number(fair, command, loans, tmp_path):
    frame, out = loans(), tmp_path / "run"
    frame.loc[:19, ["sex", "approved"]] = "other", "no"
    outcome = fair(frame, out, "--criterion", "equal_opportunity", *BARELY)
    assert "gap of 'sex' is undefined" in outcome.err and "Tiny groups" in outcome.err
    assert "undefined" in outcome.out
    assert front_of(out).filter(like="_gap").isna().all(axis=None)
    refused = command("predict", out, out.with_suffix(".csv"), "--max-gap", 1)
    assert refused.status == 2 and "undefined" in refused.err


@pytest.mark.usefixtures("plotted")
def test_a_constant_classifier_is_flagged(fair, command, loans, tmp_path):
    frame, out = loans(), tmp_path / "run"
    frame["approved"] = np.where(np.arange(1000) % 10, "no", "yes")
    assert "suggested" not in fair(frame, out).out
    assert front_of(out).constant[0]
    outcome = command("predict", out, out.with_suffix(".csv"), "--point", 0)
    assert "is a constant classifier" in outcome.err and set(outcome.table.prediction) == {"no"}
    refused = command("predict", out, out.with_suffix(".csv"), "--max-gap", 0.5)
    assert refused.status == 2 and "beats the baseline" in refused.err


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        (lambda f: f.assign(approved="no"), [], "only the class 'no'"),
        (lambda f: f.assign(sex="male"), [], "one group"),
        (lambda f: f.assign(sex=None), [], "No row"),
        (lambda f: f[:0], [], "no rows"),
        (lambda f: f.groupby(["sex", "approved"]).head(1), [], "too few"),
        (lambda f: f[["id", "sex", "approved"]], [], "no column to predict from"),
        (lambda f: f, ["--target", "aproved"], "Did you mean 'approved'?"),
        (lambda f: f, ["--target", "rating:99"], "needs two classes"),
        (lambda f: f, ["--sensitive", "age"], "as in --sensitive age:4"),
        (lambda f: f, ["--sensitive", "id", "--categorical", "id"], "the limit is 250"),
        (lambda f: f, ["--sensitive", "approved"], "given twice"),
        (lambda f: f, ["--features", "approved"], "holds the target"),
        (lambda f: f, ["--favourable", "maybe"], "--favourable must be 'no', 'yes'"),
        (lambda f: f, ["--confidence", "95"], "is a chance"),
        (lambda f: f, ["--test-share", "20"], "--test-share must be"),
    ],
)
def test_a_mistake_gets_one_line_and_no_folder(fair, loans, tmp_path, change, flags, message):
    outcome = fair(change(loans()), tmp_path / "run", *flags)
    assert outcome.status == 2 and message in outcome.err and outcome.err.count("\n") == 1
    assert not (tmp_path / "run").exists()


def test_names_that_the_terminal_cannot_show_are_escaped(loans, tmp_path, monkeypatch):
    loans().replace({"male": "男"}).to_csv(tmp_path / "a.csv", index=False)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.stdout", terminal := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["fair", "a.csv", "--target=approved", "--sensitive=sex", "--iterations=5"]) == 0
    assert rb"\u7537" in terminal.buffer.getvalue() and (tmp_path / "runs/a/run.json").exists()


def test_a_finished_run_is_not_replaced_unasked(run, fair):
    assert "--overwrite" in fair(run.with_suffix(".csv"), run).err


def test_an_interrupted_run_resumes_to_the_same_models(run, fair, loans, tmp_path, monkeypatch):
    flags, save = ("--test", run.parent / "test.csv"), Tracer._save

    def save_then_stop(tracer, path):
        save(tracer, path)
        if tracer.step:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("torch_moo.front._run._SECONDS_BETWEEN_CHECKPOINTS", 0)
        patch.setattr(Tracer, "_save", save_then_stop)
        assert fair(loans(), tmp_path / "run", *flags).status == 130
    assert "Resuming" in fair(loans(), tmp_path / "run", *flags).err
    assert front_of(tmp_path / "run").equals(front_of(run))


@pytest.mark.parametrize("name", [None, "serial"])
def test_the_row_index_of_a_parquet_file_is_no_feature(fair, loans, tmp_path, name):
    frame = loans(rows=5000).sample(200, random_state=0).rename_axis(name)
    frame.to_parquet(tmp_path / "t")
    assert "(the row index)" in " ".join(
        fair(tmp_path / "t", tmp_path / "run", "--drop", "id", *BARELY).out.split()
    )
    assert list(features_of(tmp_path / "run")) == ["age", "income", "rating", "town"]


# The sizes of the groups are those that the publishers' files have.
@pytest.mark.parametrize(
    ("file", "target", "sensitive", "sizes"),
    [
        ("adult.test", "15", "10", [5421, 10_860]),
        ("australian_scale", "label", "1=1", [468, 222]),
        ("compas.csv", "two_year_recid", "race", [3696, 32, 2454, 637, 18, 377]),
        ("german.data", "21", "13:26", [190, 810]),
        ("german.numer", "label", "24=1", [630, 370]),
        ("heart_scale", "label", "2=1", [183, 87]),
        ("sarcos_inv_test.mat", "22:0", "1:0", [3082, 1367]),
        ("student-por.csv", "G3:10", "sex", [383, 266]),
        ("svmguide3", "label", "10=1", [1182, 61]),
        ("yeast.arff", "Class1", "Class2", [1379, 1038]),
    ],
)
def test_public_tables_work_as_published(
    fair, command, data_dir, tmp_path, file, target, sensitive, sizes
):
    out = tmp_path / "run"
    assert fair(data_dir / file, out, *BARELY, target=target, sensitive=sensitive).status == 0
    groups = pd.read_csv(out / "groups.csv").query("point == 0")
    assert list(groups.groupby("group", sort=False).rows.sum()) == sizes
    assert len(command("predict", out, data_dir / file, "--point", 0).table) == sum(sizes)


def test_adult_reaches_the_known_accuracy_on_its_published_test_file(command, data_dir, tmp_path):
    task = ("--target", 15, "--sensitive", 10, "--test", data_dir / "adult.test")
    command("fair", data_dir / "adult.data", *task, "--out", tmp_path / "run")
    front = front_of(tmp_path / "run")
    assert front.test_accuracy[0] > 0.85
    assert front.query("test_gap < 0.025").test_accuracy.max() > 0.828
