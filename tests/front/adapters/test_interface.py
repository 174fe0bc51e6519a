"""Choosing, measuring and storing the points of a front of adapters."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.front.adapters.jobs import SHORT, X, Y, losses, network, normalised, problem, values_of
from torch_moo import problems
from torch_moo._storage import load_arrays, save_arrays
from torch_moo.front import AdapterFront, Front, trace

STORED = Path(__file__).parents[2] / "fixtures" / "adapters_v1"


@pytest.fixture(scope="module")
def front():
    return trace(problem(), "adapters", **SHORT | {"iterations": 60, "population": 11})


def test_a_preference_counts_by_its_ratios_in_any_form(front):
    expected = front.module_for([0.25, 0.75])(X)
    for preference in ({"far": 3, "near": 1}, torch.tensor([2, 6]), np.array([1.0, 3.0])):
        assert torch.equal(front.module_for(preference)(X), expected)
    assert torch.equal(front.module_for({"near": 5})(X), front.module(0)(X))


def test_the_best_point_under_a_limit_meets_it(front):
    limit = front.values[4:6, 1].mean()
    torch.testing.assert_close(values_of(front.module_under({"far": limit})), front.values[5])


def test_measuring_leaves_out_what_is_dominated_on_that_data(front):
    def with_far_flipped(model, batch):
        return losses(model, batch) | {"far": losses(model, batch)["near"]}

    assert len(front.with_problem(problem(losses=with_far_flipped)).measure((X, Y))) == 1
    loader = DataLoader(TensorDataset(X[:30] + 0.3, Y[:30]), 7)
    measured = front.measure(loader, population=31)
    assert len(measured) > 20
    expected = values_of(measured.module(3), (X[:30] + 0.3, Y[:30]))
    torch.testing.assert_close(measured.values[3], expected)


def test_a_file_holds_the_whole_front_and_no_pickle(front, tmp_path):
    front.save(tmp_path / "front.npz")
    with np.load(tmp_path / "front.npz", allow_pickle=False) as arrays:
        assert all(len(arrays[name].shape) < 4 for name in arrays if name != "header.json")
    loaded = Front.load(tmp_path / "front.npz")
    assert isinstance(loaded, AdapterFront)
    assert torch.equal(loaded.values, front.values)
    model = loaded.module_for([0.31, 0.69], normalised(seed=5))
    assert torch.equal(model(X), front.module_for([0.31, 0.69])(X))
    assert torch.equal(loaded.with_problem(problem()).evaluate((X, Y)), front.evaluate((X, Y)))
    with pytest.raises(ValueError, match="pass template="):
        loaded.module(0)
    with pytest.raises(ValueError, match="with_problem"):
        loaded.measure((X, Y))
    with pytest.raises(ValueError, match="but the template has none"):
        loaded.module(0, network())


@pytest.mark.parametrize("change", [{"rank": 1}, {"rank": 10**10}, {"adapted": ["none"]}])
def test_a_file_whose_parts_do_not_fit_together_is_refused(change, tmp_path):
    arrays, header = load_arrays(STORED / "front.npz", "front")
    save_arrays(tmp_path / "front.npz", arrays, header | {"adapters": header["adapters"] | change})
    with pytest.raises(ValueError, match="Restore it from a copy"):
        Front.load(tmp_path / "front.npz")


def test_a_front_of_format_1_gives_modules_with_its_losses():
    stored = Front.load(STORED / "front.npz")
    for point, values in enumerate(stored.values):
        torch.testing.assert_close(values_of(stored.module(point, normalised())), values)
    assert len(stored) == 5


@pytest.mark.parametrize(
    "preference", [[1], [0, 0], [-1, 2], [1, np.nan], [1, np.inf], 0.5, "near", {"naer": 1}]
)
def test_a_bad_preference_is_refused(front, preference):
    with pytest.raises(ValueError, match=r"weight of 0 or more|Did you mean 'near'"):
        front.module_for(preference)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"problem": problems.get("MOP1")}, "needs a problems.ModuleProblem"),
        (
            {
                "problem": problems.ModuleProblem(
                    network(), losses, DataLoader(TensorDataset(X, Y), 8), batch_size=4
                )
            },
            "set it on the loader",
        ),
        ({"epochs": 1, "iterations": 5}, "Leave one out"),
        ({"rank": 0}, "rank must be a whole number"),
        ({"population": 1}, "at least the number of objectives"),
        ({"optimizer": "sgd"}, "or a function that makes one"),
        ({"optimizer": torch.optim.AdamW, "lr": 0.1}, "has its own rate"),
        ({"optimizer": lambda p: torch.optim.SGD(p[:1])}, "all the parameters"),
        ({"validation": (X[:, :2], Y)}, "The losses fail on validation"),
        ({"process_group": "world"}, "process_group must be"),
        ({"method": "auto", "epochs": 3}, "epochs is for 'adapters'"),
        ({"method": "pf_mg", "validation": (X, Y)}, "validation is for 'adapters'"),
        ({"problem": problem(data=(X, Y.log()))}, "'near' is not finite"),
    ],
)
def test_a_mistake_is_named_before_the_training(options, message):
    with pytest.raises(ValueError, match=message):
        trace(**{"problem": problem(), "method": "adapters"} | options)


def test_ranks_that_are_not_connected_are_told_so(monkeypatch):
    monkeypatch.setenv("RANK", "0")
    monkeypatch.setenv("WORLD_SIZE", "2")
    with pytest.raises(ValueError, match="init_process_group"):
        trace(problem(), "adapters")


@pytest.mark.parametrize(("width", "length"), [(60_000, 12), (600, 600)])
def test_auto_names_adapters_before_it_starts_on_a_large_model(width, length):
    def means(model, batch):
        return model(batch).mean((0, 2))[:2]

    large = problem(nn.Conv1d(3, width, 3), torch.ones(16, 3, length), 4, means)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(UserWarning, match="method='adapters'"):
            trace(large)
        trace(problem(), iterations=1, population=2)
