"""The demo, as a new user runs it."""

import re

from torch_moo.cli import main


def test_demo_shows_balanced_rescuing_the_small_loss_and_writes_a_run(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    first, second = capsys.readouterr().out.split("2. One run")
    rows = {line[:18].strip(): line[18:].split() for line in first.splitlines()}
    methods = ("Balanced", "central descent", "plain sum")
    *ours, plain = (float(rows[name][0].rstrip("%")) for name in methods)
    assert min(ours) > plain + 10
    plain, sweep, goal = map(float, re.findall(r"(?m)^.{26} +(\d\.\d{3}) +[\d.]+$", second))
    assert goal < min(plain / 2, 1.15 * sweep)
    assert (tmp_path / "goal.png").read_bytes().startswith(b"\x89PNG")
    assert "is narrower than that of point 0" in (tmp_path / "report.html").read_text("utf-8")
    predictions, table = tmp_path / "predictions.csv", str(tmp_path / "wages.csv")
    assert main(["predict", str(tmp_path), table, "--point", "0", "--out", str(predictions)]) == 0
    assert len(predictions.read_text().splitlines()) == 1 + 6763
    capsys.readouterr()

    assert main(["demo", "--out", str(tmp_path)]) == 2
    refusal = capsys.readouterr()
    assert "--overwrite" in refusal.err
    assert not refusal.out
