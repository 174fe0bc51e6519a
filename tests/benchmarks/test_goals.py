"""The parts of the benchmark of goals that its figures depend on."""

import math

import pytest
import torch
from torch import nn

from benchmarks.goals import JOBS, Comparison, far_from, main_alone, train, weighted
from benchmarks.goals._protocol import Outcome
from benchmarks.goals._tables import table
from benchmarks.goals.jobs import Job, Rows, _inverse
from benchmarks.goals.jobs._job import once
from benchmarks.training._results import Missing


def pulled(validation=0.9, test=0.8):
    """Weights (1, w) move one number to w / (1 + w). Its errors are distances from the targets."""
    model = nn.ParameterList([torch.tensor(0.3)])

    def losses():
        return {"to 0": model[0].square(), "to 1": (model[0] - 1).square()}

    held_out = (Rows(torch.full((200,), target)) for target in (validation, test))
    return Job(model, losses, lambda x: (model[0] - x).abs().mean(), *held_out, 80, 0.05)


@pytest.fixture(autouse=True)
def toy_job(monkeypatch):
    monkeypatch.setitem(JOBS, "pulled", pulled)


@pytest.mark.parametrize(
    ("method", "minimum"),
    [(weighted(), 0.5), (main_alone(), 0.0), (weighted({"to 1": 3, "to 0": 1}), 0.75)],
)
@pytest.mark.parametrize(
    "settings", [{}, {"optimizer": "sgd", "schedule": "constant"}, {"schedule": "warm-up"}]
)
def test_a_fixed_sum_ends_at_its_minimum(method, minimum, settings):
    run = train("pulled", method, steps=150, **settings)
    assert (run.validation, run.test) == pytest.approx((0.9 - minimum, 0.8 - minimum), abs=2e-3)


def test_a_run_that_diverges_is_infinitely_bad():
    assert train("pulled", weighted(), optimizer="sgd", rate=100).test == math.inf


def test_the_search_goes_by_the_validation_rows_and_not_the_test_rows(tmp_path, monkeypatch):
    pytest.importorskip("optuna")
    monkeypatch.setitem(JOBS, "pulled", lambda: pulled(validation=1.0, test=0.0))
    search = Comparison("pulled", True, tmp_path).searched_weights
    assert search(runs=1) == {"to 0": 1, "to 1": 1}
    found = search(runs=10)
    assert found["to 0"] == 1
    assert found["to 1"] > 20


def test_runs_are_read_back_until_their_job_changes(tmp_path, monkeypatch):
    making, reading = Comparison("pulled", True, tmp_path), Comparison("pulled", False, tmp_path)
    making.drop_stale()
    made = making.outcome("sum")
    making.drop_stale()
    assert reading.outcome("sum") == made
    monkeypatch.setitem(JOBS, "pulled", lambda: pulled(test=0.7))
    making.drop_stale()
    with pytest.raises(Missing):
        reading.outcome("sum")


def test_tune_goes_by_the_validation_rows_and_is_read_back(tmp_path, monkeypatch):
    monkeypatch.setitem(JOBS, "pulled", lambda: pulled(validation=1.0, test=0.0))
    comparison = Comparison("pulled", True, tmp_path)
    comparison.drop_stale()
    made = comparison.outcome("tune_no_goal", [1])
    assert made.error > 0.9
    assert Comparison("pulled", False, tmp_path).outcome("tune_no_goal", [1]) == made


def test_far_weights_are_off_up_and_down_in_turn():
    far = far_from({"main": 1, "a": 2, "b": 3, "c": 4})
    assert far == pytest.approx({"main": 1, "a": 200, "b": 0.03, "c": 400})


def test_the_table_sums_up_only_methods_that_ran_on_every_job():
    rows = {
        "a": {"sum": Outcome(2, 1), "tpe_20": Outcome(1, 10), "goal": Outcome(1, 1)},
        "b": {"sum": Outcome(24, 2), "tpe_20": Outcome(3, 80)},
    }
    text = table(rows, ["sum", "tpe_20", "goal"])
    assert "| Over tpe_20, geometric mean | 4 | 1 | not run |" in text
    assert "| CPU time in plain runs, geometric mean | 1 | 20 | not run |" in text


def test_data_are_the_same_for_every_seed_and_use_none_of_its_draws():
    data = []
    for seed in (1, 2):
        torch.manual_seed(seed)
        before = torch.get_rng_state()
        data.append(once(lambda: torch.rand(3))())
        assert torch.equal(torch.get_rng_state(), before)
    assert torch.equal(*data)


@pytest.mark.parametrize(
    "name", ["forces", "potential", "ppo", "inverse", "mixture", "recommender"]
)
def test_the_goal_has_a_gradient_and_changes_no_later_batch(name):
    def next_losses(call_goal):
        torch.manual_seed(0)
        job = JOBS[name]()
        if call_goal:
            job.goal().backward()
            assert any(p.grad.any() for p in job.model.parameters() if p.grad is not None)
        return job.losses()

    torch.testing.assert_close(next_losses(True), next_losses(False), rtol=0, atol=0)


def test_the_plume_solves_its_equation():
    job = JOBS["inverse"]()
    job.model.forward = _inverse.concentration
    job.model.speed.data.fill_(_inverse.SPEED)
    job.model.log_diffusivity.data.fill_(math.log(_inverse.DIFFUSIVITY))
    assert job.losses()["equation"] < 1e-9
    assert job.validation_error() == pytest.approx(0.03, rel=0.2)  # the readings' noise
