import contextlib
import json
import multiprocessing
import os
import shutil
import time
import zipfile
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from torch_moo.cli import main
from torch_moo.front import Front, _run, _tracer
from torch_moo.runs.folder._folder import RunFolder

VERSION_1 = Path(__file__).parents[2] / "fixtures" / "run_v1"
FILES = ["front.csv", "front.png", "models.npz", "report.html", "run.json"]


def contents(folder="out"):
    return {file.name: file.is_file() and file.read_bytes() for file in Path(folder).iterdir()}


def test_a_run_writes_its_files_and_records_how_it_was_made(run):
    assert run('[problem]\nname = "MOP1"\n', "--seed", "3")[0] == 0
    assert sorted(contents()) == FILES
    manifest = json.loads(Path("out/run.json").read_text())
    assert (manifest["format"], manifest["versions"]["torch"]) == (1, version("torch"))
    assert manifest["settings"]["front"].items() >= {"seed": 3, "method": "auto"}.items()
    with np.load("out/models.npz", allow_pickle=False) as arrays:
        x = arrays["parameters"][:, 0]
    table = np.genfromtxt("out/front.csv", delimiter=",", names=True)
    assert table.dtype.names == ("point", "loss_f1", "loss_f2")
    assert table.tolist() == list(zip(range(12), x**2, (x - 2) ** 2, strict=True))


def test_a_finished_run_is_replaced_only_with_the_flag_and_other_files_stay(run):
    run()
    Path("out/notes.txt").write_text("mine")
    before, other = contents(), '[problem]\nname = "SP1"\n'
    status, output = run(other)
    assert (status, "--overwrite" in output, contents()) == (2, True, before)
    assert run(other, "--overwrite")[0] == 0
    assert Front.load("out").parameters.shape[1] == 2
    assert Path("out/notes.txt").read_text() == "mine"


def test_a_users_own_file_of_the_same_name_is_not_replaced(run):
    Path("out").mkdir()
    Path("out/report.html").write_text("mine")
    assert run()[0] == 2
    assert contents() == {"report.html": b"mine"}


def test_two_runs_cannot_share_a_folder(run):
    with RunFolder.create("out", command="run", settings={}):
        assert "Another run is writing" in run()[1]


def test_an_interrupted_run_keeps_the_old_one_and_resumes_only_with_its_settings(run, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    run()
    before, other = contents(), '[problem]\nname = "SP1"\n'
    with monkeypatch.context() as patch:
        patch.setattr(_tracer.Tracer, "advance", interrupt)
        status, output = run(other, "--overwrite")
        assert (status, "Repeat the command" in output) == (130, True)
        assert contents() == before | {".unfinished": False}
        assert run(other, "--out", "new")[0] == 130
    with pytest.raises(ValueError, match="unfinished"):
        RunFolder.open("new")
    assert "unfinished run with different seed" in run(other, "--out", "new", "--seed", "1")[1]
    assert "Resuming" in run(other, "--out", "new")[1]
    assert sorted(contents("new")) == FILES


def test_a_kill_before_any_rename_leaves_whole_files_and_resumes_to_the_same_run(run, monkeypatch):
    replace, snapshots = os.replace, []

    def snapshot_and_replace(source, target):
        snapshots.append(shutil.copytree("out", f"killed{len(snapshots)}"))
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", snapshot_and_replace)
        run()
    expected = contents()
    assert len(snapshots) > 2 * len(FILES)
    for folder in snapshots:
        assert contents(folder).items() <= (expected | {".unfinished": False}).items()
        assert run('[problem]\nname = "MOP1"\n', "--out", folder)[0] == 0
        assert contents(folder) == expected


def saved_step(checkpoint):
    with contextlib.suppress(OSError), zipfile.ZipFile(checkpoint) as archive:
        return json.loads(archive.read("header.json"))["step"]
    return 0


def run_with_a_checkpoint_at_each_step():
    _run._SECONDS_BETWEEN_CHECKPOINTS = 0
    main(["run", "job.toml"])


def test_a_process_killed_midway_resumes_to_the_same_run():
    Path("job.toml").write_text(
        '[problem]\nname = "ZDT3"\nnoise = true\n[front]\niterations = 100\n'
    )
    if "fork" not in multiprocessing.get_all_start_methods():
        pytest.skip("needs a system that can fork")
    process = multiprocessing.get_context("fork").Process(target=run_with_a_checkpoint_at_each_step)
    process.start()
    while not saved_step("runs/job/.unfinished/checkpoint.npz") and process.is_alive():
        time.sleep(0.01)
    process.kill()
    process.join()
    assert contents("runs/job") == {".unfinished": False}
    assert main(["run", "job.toml"]) == main(["run", "job.toml", "--out", "out"]) == 0
    assert contents("runs/job") == contents()


def test_a_folder_of_format_1_opens_whole():
    folder = RunFolder.open(VERSION_1)
    assert sorted([*folder.files, "run.json"]) == FILES
    assert all(map(folder.read, folder.files))
    assert (folder.command, folder.settings["data"]["penalty"]) == ("run", 0.001)
    front, table = folder.front(), pd.read_csv(VERSION_1 / "front.csv")
    assert front.names == ("group_1", "group_2")
    assert list(table["point"]) == [0, 1, 2]
    # The run's first group: two rows with x = 1 labelled +1, and one labelled -1.
    for point, loss in enumerate(table["loss_group_1"]):
        model = front.module(point, torch.nn.Linear(2, 1))
        logit = model(torch.tensor([0.0, 1.0])).item()
        mean = np.logaddexp(0, [-logit, -logit, logit]).mean()
        assert loss == pytest.approx(mean + 0.0005 * model.weight.square().sum().item(), rel=1e-5)


@pytest.mark.parametrize("name", ["run.json", "models.npz", "front.csv"])
def test_a_truncated_file_gets_a_clear_error(name):
    shutil.copytree(VERSION_1, "out")
    Path("out", name).write_bytes((VERSION_1 / name).read_bytes()[:-20])
    with pytest.raises(ValueError, match=f"{name} is truncated"):
        RunFolder.open("out").read(name) if name == "front.csv" else RunFolder.open("out").front()


def test_a_newer_format_asks_for_an_upgrade():
    Path("run.json").write_text('{"format": 2}')
    with zipfile.ZipFile("models.npz", "w") as archive:
        archive.writestr("header.json", '{"format": 2}')
    for load in (RunFolder.open, Front.load):
        with pytest.raises(ValueError, match="Upgrade torch_moo"):
            load(".")


def test_models_that_are_cut_short_or_pickled_are_refused():
    Path("cut.npz").write_bytes((VERSION_1 / "models.npz").read_bytes()[:300])
    np.savez("pickled.npz", values=np.array([{}]))
    with zipfile.ZipFile("pickled.npz", "a") as archive:
        archive.writestr("header.json", '{"format": 1, "kind": "front"}')
    for file, cause in [("cut.npz", "not a zip file"), ("pickled.npz", "allow_pickle")]:
        with pytest.raises(ValueError, match=f"truncated, damaged.*{cause}"):
            Front.load(file)
