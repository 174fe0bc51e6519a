"""A training that was stopped gives the front of one that was not."""

import shutil

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

from tests.front.adapters.jobs import SHORT, X, Y, losses, normalised, problem
from tests.front.adapters.test_data import Augmented
from tests.front.adapters.test_interface import STORED
from torch_moo.front import Front, _run, trace
from torch_moo.front.methods.adapters import ResumableTraining


class OwnRandomness(Augmented):
    generator = np.random.default_rng(0)

    def __getitem__(self, row):
        return X[row] + self.generator.random(), Y[row]


def stop_at(steps, monkeypatch):
    save = ResumableTraining._save

    def save_and_stop(checkpoint, path):
        save(checkpoint, path)
        if checkpoint.step in steps:
            raise KeyboardInterrupt

    monkeypatch.setattr(ResumableTraining, "_save", save_and_stop)
    monkeypatch.setattr(_run, "_SECONDS_BETWEEN_CHECKPOINTS", 0)
    monkeypatch.setattr(_run, "_WRITING_SHARE", np.inf)


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (lambda: (X, Y), {}),
        (lambda: DataLoader(Augmented(), 20, shuffle=True), {}),
        (
            lambda: DataLoader(Augmented(), 16, True, generator=torch.Generator().manual_seed(1)),
            {"optimizer": lambda p: torch.optim.SGD(p, 0.01, momentum=0.9), "lr": None},
        ),
    ],
)
def test_a_stopped_run_resumes_to_the_same_front(data, options, tmp_path, monkeypatch):
    expected = trace(problem(normalised(0.3), data()), "adapters", **SHORT | options)
    stop_at({3, 4, 10}, monkeypatch)
    options = SHORT | options | {"checkpoint": tmp_path / "state.npz"}
    for seed in range(3):
        with pytest.raises(KeyboardInterrupt):
            trace(problem(normalised(0.3, seed), data()), "adapters", **options)
    front = trace(problem(normalised(0.3, seed=9), data()), "adapters", **options)
    assert torch.equal(front.values, expected.values)
    assert torch.equal(front.module(2)(X), expected.module(2)(X))


def test_a_loader_with_randomness_of_its_own_is_not_taken_for_other_data(tmp_path):
    job, file = problem(data=DataLoader(OwnRandomness(), 16)), tmp_path / "state.npz"
    first, second = (trace(job, "adapters", checkpoint=file, **SHORT) for _ in range(2))
    assert torch.equal(first.module(0)[0].weight, second.module(0)[0].weight)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "different seed"),
        ({"iterations": 13}, "different number of steps"),
        ({"lr": 0.1}, "different lr"),
        ({"problem": problem(batch_size=8)}, "different numbers of minibatches"),
        ({"problem": problem(data=(X, 2 * Y))}, "different data, losses"),
        ({"problem": problem(losses=lambda m, b: losses(m, (b[0], -b[1])))}, "data, losses"),
        ({"method": "auto", "rank": None}, "holds a checkpoint of adapters"),
    ],
)
def test_a_checkpoint_of_another_run_is_refused_and_kept(change, message, tmp_path):
    file = shutil.copy(STORED / "checkpoint.npz", tmp_path)
    with pytest.raises(ValueError, match=message):
        trace(**{"problem": problem(), "method": "adapters", "checkpoint": file} | SHORT | change)
    assert (tmp_path / "checkpoint.npz").read_bytes() == (STORED / "checkpoint.npz").read_bytes()


def test_a_checkpoint_of_format_1_takes_its_last_step(tmp_path):
    file = shutil.copy(STORED / "checkpoint.npz", tmp_path)
    front = trace(problem(normalised(seed=3)), "adapters", checkpoint=file, **SHORT)
    torch.testing.assert_close(
        front.values, Front.load(STORED / "front.npz").values, rtol=0.02, atol=0
    )
