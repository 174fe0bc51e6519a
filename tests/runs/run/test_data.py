"""`torch-moo run` on a data file."""

import html
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from benchmarks.fronts._front_formulae import LIBSVM, logistic_formula
from examples import heart_front
from torch_moo.cli import main
from torch_moo.front import Front, hypervolume_share

CONFIGS = Path(__file__).parents[3] / "configs"
DATA = '[data]\nfile = "rows"\ngroup = 1\n'


def save(content):
    Path("data").mkdir(exist_ok=True)
    Path("data", "rows").write_bytes(content)


@pytest.mark.parametrize("name", LIBSVM)
def test_the_shipped_configs_reach_the_exact_front(name, data_dir):
    file = data_dir.parent / "reference" / f"{LIBSVM[name][0]}.front.csv"
    if not file.exists():
        pytest.skip("needs the reference fronts, in `reference` beside the data")
    assert main(["run", str(CONFIGS / f"{name}.toml"), "--data-dir", str(data_dir)]) == 0
    table = pd.read_csv(f"runs/{name}/front.csv")
    share = hypervolume_share(table[["loss_group_1", "loss_group_2"]], pd.read_csv(file))
    assert 0.999 < share < 1.002


def test_the_heart_example_traces_most_of_the_reference_front(data_dir, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["heart_front.py", "--data-dir", str(data_dir)])
    heart_front.main()
    assert 0.95 < float(re.search(r"1500 points, ([\d.]+)", capsys.readouterr().out)[1]) < 1
    assert Path("out/heart_front.png").read_bytes().startswith(b"\x89PNG")


def test_the_table_holds_what_the_saved_models_give(run, rows, libsvm, monkeypatch):
    save(libsvm)
    status, output = run(DATA + "group_value = 2\nscale = true\n")
    assert status == 0
    assert "Group 1 is the 20 rows where column 1 is 2." in output
    table = pd.read_csv("out/front.csv")
    labels, features, first = rows[:, 0], rows[:, 1:], rows[:, 1] == 2
    features = 2 * (features - features.min(0)) / np.ptp(features, axis=0) - 1
    formula = logistic_formula(features, labels, np.where(first, 1, 2))
    losses = formula.values(Front.load("out").parameters.double().numpy())
    np.testing.assert_allclose(table[["loss_group_1", "loss_group_2"]], losses, rtol=1e-5)

    monkeypatch.chdir("out")
    names = {}
    page = Path("report.html").read_text("utf-8")
    exec(html.unescape(re.search("<pre.*?>(.*?)</pre>", page, re.DOTALL)[1]), names)
    right = (names["model"](torch.tensor(features).float())[:, 0] >= 0).numpy() == (labels > 0)
    assert table["train_accuracy"][0] == pytest.approx(right.mean())
    assert table["train_gap"][0] == pytest.approx(abs(right[first].mean() - right[~first].mean()))


def test_a_spreadsheets_csv_gives_the_front_of_the_libsvm_file(run, rows, libsvm):
    save(libsvm)
    assert run(DATA)[0] == 0
    expected = Path("out/front.csv").read_text()
    assert "loss_group_3" in expected
    frame = pd.DataFrame(rows, columns=["y", "<b>région", "a", "b"])
    save(frame.to_csv(index=False, sep=";", decimal=",").encode("utf-16"))
    config = '[data]\nfile = "rows"\ntarget = "y"\ngroup = "<b>r\\u00e9gion"\n'
    assert run(config, "--overwrite")[0] == 0
    assert Path("out/front.csv").read_text() == expected
    page = Path("out/report.html").read_text("utf-8")
    assert "&lt;b&gt;région" in page
    assert "<b>" not in page


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (DATA + "group_value = 5\n", "never has the value '5'"),
        (DATA.replace("1", "2"), "at most 20"),
        (DATA.replace("1", "9"), "'9'"),
        (
            DATA + "target = 2\n",
            "at most 2. Name another, or set one against the rest with data.positive",
        ),
    ],
)
def test_a_config_that_does_not_fit_the_data_is_refused(run, libsvm, config, message):
    save(libsvm)
    status, output = run(config)
    assert (status, message in output, Path("out").exists()) == (2, True, False)


def test_groups_and_classes_that_are_numbers_go_in_their_order(run, rows):
    frame = pd.DataFrame({"g": 5 + 4 * rows[:, 1].astype(int), "x": rows[:, 2]})
    save(frame.assign(label=np.where(rows[:, 0] > 0, 10, 9)).to_csv(index=False).encode())
    output = run(DATA)[1]
    assert re.findall(r"where g is (\d+)", output) == ["5", "9", "13"]
    assert "positive class is '10'" in output


def test_a_missing_value_is_named_with_its_line(run):
    save(b"label,g,x\n1,0,2\n0,1,\n1,1,3\n")
    assert "line 3: column 'x' has no value" in run(DATA.replace("1", '"g"'))[1]


def test_run_and_fair_read_text_alike_and_keep_their_own_positive_class(run, fair, rows):
    frame = pd.DataFrame(rows[:, 2:], columns=["a", "b"])
    frame["sex"] = np.where(rows[:, 1] > 0, "Male", "Female")
    frame["approved"] = np.where(rows[:, 0] > 0, "granted", "refused")
    save(frame.to_csv(index=False).encode())
    config = '[data]\nfile = "rows"\ntarget = "approved"\ngroup = "sex"\ngroup_value = "male"\n'
    output = run(config)[1]
    assert "positive class is 'refused'" in output and "40 rows where sex is Male" in output
    last = Front.load("out").parameters[0, 0]
    assert "positive class is 'granted'" in run(config + 'positive = "GRANTED"\n', "--overwrite")[1]
    assert last < 0 < Front.load("out").parameters[0, 0]
    assert "positive class 'granted'" in fair(frame, Path("fair")).out


def test_the_digest_of_the_data_is_that_which_earlier_unfinished_runs_hold(run):
    save(b"1 1:1 2:0.5\n-1 1:1 2:-2\n1 1:2 2:3\n-1 1:2 2:4\n")
    assert run(DATA)[0] == 0
    stored = "0a11eb9a6f431eee46517f951432b4d4e3dd5bcd33761cccdbee50de901220d5"
    assert stored in Path("out/run.json").read_text()
