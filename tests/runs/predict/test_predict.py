import contextlib
import io
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torch_moo.cli import main

FIXTURE = Path(__file__).parents[2] / "fixtures" / "fair_run_v1"


@pytest.fixture
def predict(command, run, tmp_path):
    def predict(frame, *flags, folder=run, header=True):
        frame.to_csv(tmp_path / "new.csv", index=False, header=header)
        return command("predict", folder, tmp_path / "new.csv", *(flags or ("--point", 1)))

    return predict


def test_column_order_and_extra_columns_do_not_matter_and_row_order_is_kept(predict, loans):
    frame = loans(3, 50)
    plain = predict(frame).table
    order = np.random.default_rng(0).permutation(50)
    changed = frame.iloc[order][["town", "rating", "income", "age"]].assign(note="x")
    moved = predict(changed.rename(columns=str.upper)).table
    assert list(moved.score) == list(plain.score[order]) and plain.score.nunique() > 40
    assert list(moved.row) == list(range(1, 51))
    assert list(predict(frame[7:8]).table.score) == [plain.score[7]]


def test_unseen_categories_and_empty_cells_get_a_prediction_and_a_warning(predict, loans):
    frame = loans(3, 3).assign(
        town=["Oslo", "Ayr", None], rating=[9, -9, 9], income=[None, 4e4, 4e4]
    )
    outcome = predict(frame)
    assert list(outcome.table.prediction) == ["yes", "no", "yes"]
    assert "'income' (1 row), 'town' (2 rows)" in outcome.err


def test_a_missing_column_is_named(predict, loans):
    outcome = predict(loans(3, 5).rename(columns={"rating": "ratings"}))
    assert outcome.status == 2 and "lacks the column 'rating'" in outcome.err
    assert "'ratings'?" in outcome.err
    assert "has no header" in predict(loans(3, 5), header=False).err


def test_without_a_confidence_bounds_choose_by_the_validation_figures(predict, run, loans):
    front = pd.read_csv(run / "front.csv", engine="pyarrow").query("beats_baseline")
    for row in front.itertuples():
        best = front[front.val_gap <= row.val_gap].sort_values("val_gap").val_accuracy.idxmax()
        outcome = predict(loans(3, 2), "--max-gap", row.val_gap, "--confidence", "None")
        assert f"Point {best}:" in outcome.err and "on the validation rows." in outcome.err
    fairest = front.query("val_accuracy >= 0.8").val_gap.idxmin()
    assert f"Point {fairest}:" in predict(loans(3, 2), "--min-accuracy", 0.8).err
    refused = predict(loans(3, 2), "--min-accuracy", 0.999)
    assert (refused.status, refused.out) == (2, "")
    assert f"nearest is point {front.val_accuracy.idxmax()}," in refused.err
    assert "from 0 to" in predict(loans(3, 2), "--point", 99).err


def test_out_never_replaces_a_file_unasked_or_the_data_at_all(predict, loans, tmp_path):
    frame, flags = loans(3, 4), ("--point", 0, "--keep", "id,town", "--out")
    assert predict(frame, *flags, tmp_path / "out.csv").status == 0
    written = pd.read_csv(tmp_path / "out.csv")
    assert list(written) == ["row", "id", "town", "prediction", "score"]
    assert list(written.town) == list(frame.town)
    assert "--overwrite" in predict(frame, *flags, tmp_path / "out.csv").err
    assert "is the data file" in predict(frame, *flags, tmp_path / "new.csv", "--overwrite").err


@pytest.mark.parametrize("name", ["run/model.json", "run/run.json", "run.csv", "link"])
def test_overwrite_spares_the_run_and_its_data(predict, fair, loans, tmp_path, name):
    fair(loans(rows=200), tmp_path / "run", "--iterations", 2, "--confidence", "none")
    (tmp_path / "link").symlink_to(tmp_path / "run/models.npz")
    before, flags = (tmp_path / name).read_bytes(), ("--point", 0, "--overwrite", "--out")
    outcome = predict(loans(3, 4), *flags, tmp_path / name, folder=tmp_path / "run")
    assert outcome.status == 2 and (tmp_path / name).read_bytes() == before


def test_an_empty_record_keeps_its_number_so_that_a_join_pairs_the_right_rows(predict, loans):
    frame = loans(3, 6)
    expected = predict(frame).table
    frame = frame.astype(object)
    frame.iloc[[0, 3]] = None
    table = predict(frame).table
    assert table.loc[[0, 3]].drop(columns="row").isna().all(axis=None)
    pd.testing.assert_frame_equal(table.drop([0, 3]), expected.drop([0, 3]))


@pytest.mark.parametrize("names", [[], ["--names", "a,b,c,d,e,f,g"]])
def test_without_a_header_the_target_may_be_left_out(fair, predict, loans, tmp_path, names):
    loans().to_csv(tmp_path / "bare.csv", header=False, index=False)
    out = tmp_path / "bare"
    fair(tmp_path / "bare.csv", out, *names, target=7, sensitive=6)
    frame = loans(3, 5)
    scores = list(predict(frame, folder=out, header=False).table.score)
    assert list(predict(frame.iloc[:1, :6], folder=out, header=False).table.score) == scores[:1]
    assert list(predict(frame, folder=out).table.score) == scores
    assert "go by position" in predict(frame.iloc[:, :4], folder=out, header=False).err


def test_marks_for_missing_carry_over_from_training(fair, predict, loans, tmp_path):
    fair(loans(), tmp_path / "run", "--missing=-999")
    frame = pd.concat([loans(3, 1)] * 2).assign(rating=[-999, None])
    first, second = predict(frame, folder=tmp_path / "run").table.score
    assert first == second


def test_a_libsvm_file_may_lack_the_last_features(fair, command, loans, tmp_path):
    rows = loans().assign(y=lambda f: (f.approved == "yes") * 1, s=lambda f: (f.sex == "male") * 1)
    lines = (f"{r.y} 1:{r.s} 2:{r.rating} 3:{r.income}\n" for r in rows.itertuples())
    (tmp_path / "train").write_text("".join(lines))
    fair(tmp_path / "train", tmp_path / "run", target="label", sensitive=1)
    outcomes = []
    for text in ("0 2:9\n", "0 2:9 3:0\n"):
        (tmp_path / "new").write_text(text)
        outcomes.append(command("predict", tmp_path / "run", tmp_path / "new", "--point", 0).table)
    assert outcomes[0].equals(outcomes[1])


def test_a_run_of_format_1_still_predicts_what_it_did(command):
    outcome = command("predict", FIXTURE, FIXTURE / "new.csv", "--max-gap", 0.3)
    pd.testing.assert_frame_equal(outcome.table, pd.read_csv(FIXTURE / "predicted.csv"), atol=2e-6)


@pytest.mark.parametrize("name", ["run.json", "model.json", "models.npz"])
def test_a_truncated_file_gets_a_clear_error(command, tmp_path, name):
    file = shutil.copytree(FIXTURE, tmp_path / "run") / name
    file.write_bytes(file.read_bytes()[:200])
    outcome = command("predict", file.parent, FIXTURE / "new.csv", "--point", 0)
    assert outcome.status == 2 and f"{name} is truncated" in outcome.err


def test_a_newer_format_asks_for_an_upgrade_and_a_changed_front_csv_does_no_harm(command, tmp_path):
    folder = shutil.copytree(FIXTURE, tmp_path / "run")
    (folder / "front.csv").write_text("saved by a spreadsheet")
    arguments = ("predict", folder, FIXTURE / "new.csv", "--max-gap", 0.3)
    assert len(pd.read_csv(io.StringIO(command(*arguments).out))) == 6
    manifest = folder / "run.json"
    manifest.write_text(manifest.read_text().replace('"format": 1', '"format": 99', 1))
    assert "Upgrade torch_moo" in command(*arguments).err


def test_a_run_of_format_1_keeps_its_meaning_of_percentages_years_and_labels(command, tmp_path):
    folder = FIXTURE.with_name("fair_run_v1_spellings")
    outcome = command("predict", folder, folder / "new.csv", "--point", 0)
    pd.testing.assert_frame_equal(outcome.table, pd.read_csv(folder / "predicted.csv"), atol=2e-6)
    assert "warning" not in outcome.err
    shares = pd.read_csv(folder / "new.csv", dtype=str).assign(debt=np.linspace(0.1, 0.9, 12))
    shares.to_csv(tmp_path / "shares.csv", index=False)
    assert (
        "'debt' of shares.csv"
        in command("predict", folder, tmp_path / "shares.csv", "--point", 1).err
    )


@pytest.mark.parametrize("folder", [FIXTURE, None])
def test_min_ratio_chooses_by_the_validation_selection_rates(command, run, folder):
    folder, data = (
        (run, run.with_suffix(".csv")) if folder is None else (folder, folder / "new.csv")
    )
    rates = pd.read_csv(folder / "groups.csv").query("split == 'val'")
    ends = rates.groupby(["point", "sensitive"]).selection_rate.agg(["min", "max"])
    ratios = (ends["min"] / ends["max"]).groupby("point").min()
    best = pd.read_csv(folder / "front.csv").val_accuracy[ratios >= 0.6].idxmax()
    outcome = command("predict", folder, data, "--min-ratio", 0.6, "--confidence", "none")
    assert best and f"Point {best}:" in outcome.err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.assign(income=f.income * 100), "'income' of new.csv.*40 of 40 values lie far"),
        (
            lambda f: f.assign(income=f.income / 1000),
            "'income' of new.csv.*most values lie outside",
        ),
        (lambda f: f.assign(age=[999, *f.age[1:]]), "'age' of new.csv.*18 to 69, such as 999"),
        (lambda f: f.assign(town=f.town.str[0]), "'town' of new.csv.*40 of 40 values are unseen"),
    ],
)
def test_rows_unlike_the_training_rows_get_a_warning_by_column(predict, loans, change, message):
    assert "warning" not in predict(loans(3, 40)).err
    outcome = predict(change(loans(3, 40)))
    assert re.search(message, outcome.err) and outcome.err.count("is unlike") == 1


def test_what_training_inferred_settles_an_ambiguous_file(fair, command, loans, tmp_path):
    days = np.datetime64("1940-01-01") + np.arange(1000) * 20
    frame = loans().assign(born=pd.to_datetime(days).strftime("%d/%m/%Y"))
    frame.to_csv(tmp_path / "train.csv", sep=";", decimal=",", index=False)
    fair(tmp_path / "train.csv", tmp_path / "run", "--features", "rating,income,born")
    outcomes = []
    for text in ("1,250;40.000;03/04/20\n", "1,25;40000;1920-04-03\n"):
        (tmp_path / "new.csv").write_text("rating;income;born\n" + text)
        outcomes.append(command("predict", tmp_path / "run", tmp_path / "new.csv", "--point", 0))
    assert outcomes[0].out == outcomes[1].out != ""
    for assumed in ("'income' with a decimal comma", "with the day first", "'born' as 1920"):
        assert assumed in outcomes[0].err


@pytest.mark.parametrize(
    ("name", "bound"),
    [
        ("v2_trees", "--min-ratio=0.6"),
        ("v2_scores", "--min-ratio=0.6"),
        ("v3_number", "--max-gap=1.5"),
        ("v3_classes", "--max-gap=0.3"),
        ("v4_people", "--max-gap=2.5"),
    ],
)
def test_a_stored_run_still_predicts_what_it_did(command, name, bound):
    folder = FIXTURE.with_name(f"fair_run_{name}")
    outcome = command("predict", folder, folder / "new.csv", bound)
    pd.testing.assert_frame_equal(outcome.table, pd.read_csv(folder / "predicted.csv"), atol=2e-6)
    assert ("with 90% confidence" in outcome.err) == (name > "v3")


def test_predictions_reach_a_standard_output_that_takes_only_text(run, loans, tmp_path):
    loans(3, 4).to_csv(tmp_path / "new.csv", index=False)
    with contextlib.redirect_stdout(output := io.StringIO()):
        assert main(["predict", str(run), str(tmp_path / "new.csv"), "--point", "1"]) == 0
    assert list(pd.read_csv(io.StringIO(output.getvalue())).row) == [1, 2, 3, 4]
