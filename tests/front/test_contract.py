"""What every method promises, on every kind of problem."""

import io
import sys

import numpy as np
import pytest
import torch
from torch import nn

from torch_moo import problems
from torch_moo.front import Front, _run, _tracer, trace
from torch_moo.front._train import train_sums

METHODS = ["auto", "pf_smg", "pf_mg", "alternating", "weighted_sum"]
SHORT = {"iterations": 3, "population": 6, "max_points": 60}
X = torch.randn(40, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def five_corners():
    def distances(x):
        return (x[:, None] - torch.eye(5)).square().sum(2)

    return problems.FunctionProblem(distances, bounds=([0] * 5, 1))


def linear(shift=0.0):
    model = nn.Linear(3, 1).double()
    nn.utils.vector_to_parameters(X.new_tensor([0.1, -0.2, 0.3, 0.4]), model.parameters())

    def losses(model, x):
        return [(model(x) - x[:, i, None] - shift).square().mean() for i in range(2)]

    return problems.ModuleProblem(model, losses, X, batch_size=16)


PROBLEMS = {
    "noisy": lambda: problems.get("MOP3", noise=True),
    "five objectives": five_corners,
    "module": linear,
    "logistic": lambda: problems.group_logistic(X, X[:, 0] > 0, np.arange(40) % 3, batch_size=4),
}
everywhere = pytest.mark.parametrize(
    ("problem", "method"),
    [pytest.param(p(), m, id=f"{name}-{m}") for name, p in PROBLEMS.items() for m in METHODS],
)


@everywhere
def test_points_are_feasible_sorted_nondominated_and_truly_valued(problem, method):
    front = trace(problem, method, **SHORT)
    values = front.values
    assert 1 <= len(front) <= 60
    assert (values[:, None] <= values).all(2).sum() == len(front)
    assert (values[:, 0].diff() >= 0).all()
    torch.testing.assert_close(values, problem.evaluate(front.parameters))
    if problem.bounds is not None:
        assert torch.equal(front.parameters.clamp(*problem.bounds), front.parameters)


@everywhere
def test_the_seed_alone_decides_the_front(problem, method):
    state = torch.manual_seed(1).get_state()
    first = trace(problem, method, seed=7, **SHORT)
    assert torch.equal(torch.get_rng_state(), state)
    torch.manual_seed(2)
    with torch.no_grad():
        assert torch.equal(trace(problem, method, seed=7, **SHORT).parameters, first.parameters)
    assert not torch.equal(trace(problem, method, seed=8, **SHORT).parameters, first.parameters)


@everywhere
def test_a_run_stopped_after_every_step_resumes_to_the_same_front(
    problem, method, tmp_path, monkeypatch
):
    expected = trace(problem, method, **SHORT)
    advance = _tracer.Tracer.advance

    def advance_save_and_stop(tracer):
        advance(tracer)
        tracer._save(tmp_path / "state.npz")
        raise KeyboardInterrupt

    monkeypatch.setattr(_tracer.Tracer, "advance", advance_save_and_stop)
    for stops in range(20):
        try:
            front = trace(problem, method, checkpoint=tmp_path / "state.npz", **SHORT)
        except KeyboardInterrupt:
            continue
        assert stops > 0
        break
    assert torch.equal(front.parameters, expected.parameters)
    assert torch.equal(front.values, expected.values)


@pytest.mark.parametrize("kind", ["module", "logistic"])
@pytest.mark.parametrize("method", ["pf_smg", "weighted_sum"])
def test_one_point_at_a_time_gives_the_front_of_the_batch(kind, method):
    batched, looped = (trace(PROBLEMS[kind](), method, memory_mb=m, **SHORT) for m in (256, 1e-6))
    torch.testing.assert_close(looped.values, batched.values)


def test_chunks_and_the_archive_keep_to_the_memory_budget():
    sizes = []

    def wide(x):
        sizes.append(len(x))
        return [x.square().mean(1), (x - 1).square().mean(1)]

    problem = problems.FunctionProblem(wide, bounds=(0, torch.ones(2**13)))
    sizes.clear()
    front = trace(problem, population=16, iterations=30, memory_mb=4)
    # A point is 32 kB, and the function makes three more tensors of that size.
    assert 1 < max(sizes) <= 4 * 2**20 / (4 * 2**15)
    assert len(front) == 16


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("bad", [torch.nan, -torch.inf])
def test_points_with_values_that_are_not_finite_never_enter(method, bad):
    def holed(x):
        return [x[:, 0].where((x[:, 0] - 0.5).abs() > 0.1, bad), 1 - x[:, 0]]

    front = trace(problems.FunctionProblem(holed, bounds=(0, 1)), method, **SHORT)
    assert ((front.parameters - 0.5).abs() > 0.1).all()
    with pytest.raises(ValueError, match="No point had finite values"):
        trace(
            problems.FunctionProblem(lambda x: [x[:, 0] + bad] * 2, bounds=(0, 1)), method, **SHORT
        )


@pytest.mark.parametrize("method", METHODS)
def test_objectives_that_agree_give_one_point(method):
    problem = problems.FunctionProblem(lambda x: [x[:, 0], 2 * x[:, 0]], bounds=(0, 1))
    assert len(trace(problem, method, **SHORT)) == 1


def test_chosen_weights_come_back_in_order_even_if_dominated():
    weights = torch.tensor([[0.0, 1], [1, 0], [1, 1], [1, 1]])
    front = train_sums(problems.get("MOP1"), weights, iterations=300)
    assert front.parameters[:, 0].tolist() == pytest.approx([2, 0, 1, 1], abs=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "pf-smg"}, "Did you mean 'pf_smg'"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"iterations": 2.5}, "iterations must be a whole number"),
        ({"population": 1}, "at least the number of objectives"),
        ({"lr": float("nan")}, "lr must be a number above 0"),
        ({"optimizer": "sgd"}, "optimizer is for 'weighted_sum'"),
        ({"problem": "ZDT1"}, "Make one with problems.get"),
    ],
)
def test_a_bad_option_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        trace(**{"problem": problems.get("MOP1")} | options)


def test_a_checkpoint_of_another_run_is_refused_and_kept(tmp_path):
    file = tmp_path / "state.npz"
    trace(linear(), checkpoint=file, **SHORT)
    content = file.read_bytes()
    with pytest.raises(ValueError, match="different seed"):
        trace(linear(), checkpoint=file, seed=1, **SHORT)
    with pytest.raises(ValueError, match="different data, losses"):
        trace(linear(shift=1), checkpoint=file, **SHORT)
    with pytest.raises(ValueError, match="holds a checkpoint, not a front"):
        Front.load(file)
    assert file.read_bytes() == content


@pytest.mark.parametrize("terminal", [True, False])
def test_the_bar_shows_on_a_terminal_only(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(_run, "_SECONDS_BEFORE_BAR", 0)
    trace(problems.get("MOP1"), **SHORT)
    assert ("auto" in stream.getvalue()) == terminal


def test_a_saved_front_gives_the_same_modules_from_a_template(tmp_path):
    front = trace(linear(), **SHORT)
    front.save(tmp_path / "front.npz")
    loaded = Front.load(tmp_path / "front.npz")
    assert loaded.names == front.names
    assert torch.equal(loaded.module(-1, nn.Linear(3, 1).double())(X), front.module(-1)(X))
    with pytest.raises(ValueError, match="pass template="):
        loaded.module(0)
    with pytest.raises(ValueError, match=r"template has shape \(1, 4\)"):
        loaded.module(0, nn.Linear(4, 1))
    with pytest.raises(IndexError, match="point must be from 0"):
        front.module(len(front))


def test_a_saved_front_keeps_frozen_parameters_and_buffers(tmp_path):
    def network():
        return nn.Sequential(nn.Linear(3, 3).requires_grad_(False), nn.BatchNorm1d(3)).double()

    trained = network()
    trained(X + 5)  # moves the running statistics
    front = trace(problems.ModuleProblem(trained, lambda m, x: m(x).square().mean(0), X), **SHORT)
    front.save(tmp_path / "first.npz")
    Front.load(tmp_path / "first.npz").save(tmp_path / "second.npz")
    module = Front.load(tmp_path / "second.npz").module(0, network())
    torch.testing.assert_close(module(X).square().mean(0), front.values[0])
