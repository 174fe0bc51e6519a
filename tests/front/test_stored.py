"""Files and pickles written by earlier releases."""

import pickle
import shutil
from pathlib import Path

import pytest
import torch
from torch import nn

from tests.problems.stored_losses import losses
from torch_moo.front import Front, trace

STORED = Path(__file__).parents[1] / "fixtures" / "fronts_v1"


@pytest.fixture(scope="module")
def objects():
    return pickle.loads((STORED / "objects.pkl").read_bytes())


@pytest.mark.parametrize("kind", ["named", "logistic", "module"])
def test_a_pickled_problem_gives_the_values_of_its_pickled_front(objects, kind):
    problem, front = objects["problems"][kind], objects["fronts"][kind]
    torch.testing.assert_close(problem.evaluate(front.parameters), front.values, atol=1e-6, rtol=0)
    assert trace(problem, "pf_smg", iterations=2).names == front.names


def test_a_file_gives_the_modules_with_its_losses(objects):
    front = Front.load(STORED / "front.npz")
    template = nn.Sequential(nn.Linear(3, 2), nn.Tanh(), nn.Linear(2, 2))
    for point, values in enumerate(front.values):
        found = losses(front.module(point, template), objects["rows"])
        assert [loss.item() for loss in found.values()] == pytest.approx(values.tolist(), rel=1e-5)
    assert len(front) > 1


def test_a_checkpoint_resumes_to_the_front_that_its_run_gave(objects, tmp_path):
    file = shutil.copy(STORED / "checkpoint.npz", tmp_path)
    options = {"population": 4, "iterations": 4, "max_points": 5}
    front = trace(objects["problems"]["module"], checkpoint=file, **options)
    expected = Front.load(STORED / "front.npz").values
    torch.testing.assert_close(front.values, expected, rtol=1e-4, atol=0)


def test_a_pickled_problem_takes_adapters(objects):
    front = trace(objects["problems"]["module"], "adapters", iterations=3)
    found = losses(front.module(0), objects["rows"])
    assert [loss.item() for loss in found.values()] == pytest.approx(front.values[0].tolist())


@pytest.mark.parametrize("data", ["tensors", "dataset", "loader"])
def test_pickles_of_format_3_still_measure_and_train(data):
    objects = pickle.loads((STORED.with_name("fronts_v3") / "objects.pkl").read_bytes())
    front, problem = objects["fronts"][data], objects["problems"][data]
    assert front.metrics == {}
    torch.testing.assert_close(front.evaluate(objects["rows"]), front.values, rtol=1e-5, atol=0)
    again = trace(problem, "adapters", iterations=4, population=3, rank=1)
    torch.testing.assert_close(again.values, front.values, rtol=1e-4, atol=0)
    at_zero = objects["rows"][1].square().mean(0)
    torch.testing.assert_close(problem.evaluate(torch.zeros(8)).float(), at_zero)


def test_a_file_with_metrics_gives_them():
    front = Front.load(STORED.with_name("fronts_v4") / "front.npz")
    assert {name: column.tolist() for name, column in front.metrics.items()} == {"iou": [0.5, 0.25]}


def test_a_file_with_any_byte_damaged_is_refused_or_reads_the_same(tmp_path):
    front, path = Front(("a", "b"), torch.eye(2).double(), torch.ones(2, 1)), tmp_path / "front.npz"
    front.save(path)
    whole, refused = path.read_bytes(), 0
    for place in range(len(whole)):
        for bit in (1, 128):
            path.write_bytes(whole[:place] + bytes([whole[place] ^ bit]) + whole[place + 1 :])
            try:
                loaded = Front.load(path)
            except ValueError as error:
                assert str(path) in str(error)
                refused += 1
            else:
                assert loaded.names == front.names
                assert torch.equal(loaded.values, front.values)
                assert torch.equal(loaded.parameters, front.parameters)
    assert refused > len(whole)
