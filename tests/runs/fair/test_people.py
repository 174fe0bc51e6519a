"""The command counts people, and its folder tells nothing of any one of them."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torch_moo.runs.fair import FairRequest
from torch_moo.runs.fair._invocation import predict_command

BARELY = ("--population", 3, "--iterations", 5)


@pytest.mark.parametrize(("column", "flags"), [("client_id", []), ("who", ["--person", "who"])])
def test_a_persons_rows_stay_in_one_split_and_count_once(fair, loans, tmp_path, column, flags):
    once = loans(rows=200).drop(columns="id").assign(**{column: np.arange(200) + 500})
    out = fair(pd.concat([once] * 7), tmp_path / "run", *flags, *BARELY).out
    assert f"{column}: 200 people" in out
    groups = pd.read_csv(tmp_path / "run/groups.csv").query("point == 0")
    assert (groups.rows % 7 == 0).all() and (groups.positives % 7 == 0).all()
    # The interval is that of the 40 people in the test, and not of their 280 rows.
    point = pd.read_csv(tmp_path / "run/front.csv").iloc[0]
    error = np.sqrt(point.test_accuracy * (1 - point.test_accuracy) / 40)
    assert point.test_accuracy_high - point.test_accuracy_low > 3.5 * error


def test_people_of_the_training_file_are_no_test_rows(fair, loans, tmp_path):
    twice = pd.concat([loans(0, 200), loans(1, 200)])
    loans(2, 300).to_csv(tmp_path / "test.csv", index=False)
    out = fair(twice, tmp_path / "run", "--test", tmp_path / "test.csv", *BARELY).out
    assert "200 rows with a 'id' that the training file has" in out and ", 100 test" in out


@pytest.mark.parametrize("criterion", ["demographic_parity", "equal_error"])
def test_no_file_holds_a_few_peoples_cells(fair, staff, tmp_path, criterion):
    frame, pays = staff(0, 600).drop(columns="band"), [112_345, 47_123, 51_987]
    frame.loc[:2, "sex"], frame.loc[:2, "pay"], frame.loc[3, "income"] = "x", pays, 98_765
    frame["home"] = [f"{row // 3} Elm Road" for row in range(600)]
    flags = ("--criterion", criterion, *BARELY)
    assert fair(frame, tmp_path / "run", *flags, target="pay").status == 0
    for file in (tmp_path / "run").iterdir():
        text = file.read_bytes().decode("latin-1").casefold()
        numbers = {re.sub(r"\.0*$", "", n) for n in re.findall(r"\d[\d,]*\.?\d*", text)}
        numbers |= set(re.findall(r"(?<![\d.])\d+", text))
        assert "elm road" not in text, file.name
        assert not numbers & {f(n) for n in (*pays, 98_765) for f in (str, "{:,}".format)}, (
            file.name
        )
    few = pd.read_csv(tmp_path / "run/groups.csv").query("group == 'x'")
    assert len(few) and few.iloc[:, 5:].isna().all(axis=None)


def test_the_report_quotes_no_cell_of_an_unusual_test_row(fair, loans, tmp_path):
    test = loans(1, 200).drop(columns="id")
    test.loc[0, "income"] = 7_654_321
    test.to_csv(tmp_path / "test.csv", index=False)
    outcome = fair(loans(rows=300), tmp_path / "run", "--test", tmp_path / "test.csv", *BARELY)
    page = (tmp_path / "run/report.html").read_text("utf-8")
    assert "7.65432e+06" in outcome.err and "7.65432" not in page and "is unlike" in page


@pytest.mark.parametrize("name", ["groups.csv", "front.csv", ".unfinished/a.csv"])
def test_overwrite_never_replaces_the_input(fair, loans, tmp_path, name):
    (data := tmp_path / name).parent.mkdir(exist_ok=True)
    data.write_text(text := loans(rows=100).to_csv(index=False))
    outcome = fair(data, tmp_path, "--overwrite")
    assert outcome.status == 2 and "would replace it" in outcome.err and data.read_text() == text


@pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX shell")
@pytest.mark.parametrize(
    ("place", "installed", "on_path", "start"),
    [
        ("work/.venv", True, True, "torch-moo predict"),
        ("work/.venv", True, False, "./.venv/torch-moo predict"),
        ("my envs", True, False, "~/'my envs/torch-moo' predict"),
        ("work/.venv", False, False, "./.venv/python -m torch_moo predict"),
    ],
)
def test_the_offered_command_runs_as_typed_and_hides_the_home_folder(
    tmp_path, monkeypatch, place, installed, on_path, start
):
    for folder in (scripts := tmp_path / place, tmp_path / "work"):
        folder.mkdir(parents=True, exist_ok=True)
    program = scripts / ("torch-moo" if installed else "python")
    program.write_text('#!/bin/sh\nprintf "%s\\n" "$@"')
    program.chmod(0o755)
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("PATH", str(scripts if on_path else tmp_path))
    monkeypatch.setattr("sysconfig.get_path", lambda name: str(scripts))
    monkeypatch.setattr("sys.executable", str(scripts / "python"))
    text = predict_command(FairRequest(Path("a b.csv"), "y", ("sex",)), Path("run")).text(3)
    words = subprocess.check_output(text, shell=True, text=True).splitlines()
    assert text.startswith(start)
    assert words[-7:] == shlex.split("predict run 'a b.csv' --out run-point-3.csv --point 3")
