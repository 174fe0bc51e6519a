"""The README's code and commands, as a new user runs them. One of them is the demo."""

import re
from pathlib import Path

import pytest

from tests.pages import run_blocks
from torch_moo.cli import main


@pytest.mark.filterwarnings("ignore")
def test_the_demo_shows_balanced_ahead_and_writes_a_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_blocks("README.md")
    run = Path("runs/demo")
    first, second = capsys.readouterr().out.split("2. One run")
    rows = {line[:18].strip(): line[18:].split() for line in first.splitlines()}
    methods = ("Balanced", "central descent", "plain sum")
    *ours, plain = (float(rows[name][0].rstrip("%")) for name in methods)
    assert min(ours) > plain + 10
    plain, sweep, goal, tuned = map(float, re.findall(r"(?m)^.{26} +(\d\.\d{3}) +[\d.]+$", second))
    assert goal < min(plain / 2, 1.15 * sweep)
    assert tuned < 1.1 * sweep
    assert (run / "goal.png").read_bytes().startswith(b"\x89PNG")
    assert "is narrower than that of point 0" in (run / "report.html").read_text("utf-8")
    predictions, table = run / "predictions.csv", str(run / "wages.csv")
    assert main(["predict", str(run), table, "--point", "0", "--out", str(predictions)]) == 0
    assert len(predictions.read_text().splitlines()) == 1 + 6763
    capsys.readouterr()

    assert main(["demo", "--out", str(run.rename("moved"))]) == 2
    refusal = capsys.readouterr()
    assert "--overwrite" in refusal.err
    assert not refusal.out
