"""Callables that overflow, raise, lie, are noisy or have side effects."""

import itertools
import warnings

import numpy as np
import pytest
import torch
from torch import nn

from tests.optim.full_batch.driving import finish, regression, snapshot, values, vector
from torch_moo import ConjugateGradient, IncrementalDescent, SteepestDescent

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("bad", [float("nan"), float("inf"), -float("inf")])
def test_a_non_finite_trial_shortens_the_step(method, bad):
    x, outside = vector(0.01), []

    def fenced():
        outside.append(abs(x.item()) > 0.02)
        return x[0] ** 2 + (bad if outside[-1] else 0)

    last = method([x]).step([fenced, lambda: 5 + (x[0] + 1) ** 2])
    assert any(outside) and 0 < last.step_length < 0.02 and abs(x.item()) < 0.01


@pytest.mark.parametrize(
    ("function", "start", "minimiser"),
    [
        (lambda x: x - 1e-3 * x.log(), 0.5, 1e-3),
        (lambda x: (40 * x).cosh(), 2.0, 0.0),
        (lambda x: (x * 1e9 - 1) ** 2, 0.0, 1e-9),
        (lambda x: (x - 1e9) ** 2, 0.0, 1e9),
        (lambda x: -(-(x**2)).exp(), 4.0, 0.0),
    ],
)
@pytest.mark.parametrize("method", [SteepestDescent, ConjugateGradient])
def test_barriers_cliffs_plateaus_and_odd_scales_are_crossed(method, function, start, minimiser):
    x = vector(start)
    assert finish(method([x]), lambda: function(x[0]), 150).converged
    assert x.item() == pytest.approx(minimiser, rel=1e-6, abs=0 if minimiser else 1e-7)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_wrong_gradient_stalls_within_the_bound_and_restores_the_parameters(method, dtype):
    x = vector(0.1, -0.7, dtype=dtype)
    before = x.detach().clone()
    last = method([x], max_trials=7).step(lambda: 2 * (x @ x).detach() - x @ x)
    assert last.stalled and not last.converged and last.step_length == 0
    assert last.function_evaluations == 2 + 7
    assert torch.equal(x, before)


def test_a_kink_is_not_called_critical(method):
    x = vector(0.3, 5.0)
    opt = method([x])
    for _ in range(80):
        last = opt.step(lambda: 10 * (x[0] - x[1]).abs() + (x[0] + x[1] - 1) ** 2 + 1)
        assert not last.converged or last.losses.item() == pytest.approx(1, abs=1e-9)
    assert last.step_length < 1e-6


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_exception_at_any_call_restores_everything(method, error, dtype):
    def build():
        model, objectives = regression(dtype, lambda: nn.BatchNorm1d(6))
        opt = method(model.parameters(), buffers=model.buffers())
        opt.step(objectives)
        return model, opt, lambda: [f() for f in objectives]

    model, opt, losses = build()
    before, calls = snapshot(model.state_dict().values()), []
    for failing_call in itertools.count(1):

        def fragile(failing_call=failing_call):
            calls.append(losses())
            if len(calls) == failing_call:
                raise error("the user's own")
            return calls[-1]

        calls.clear()
        try:
            opt.step(fragile)
            break
        except error:
            assert np.array_equal(snapshot(model.state_dict().values()), before)
    assert failing_call > 2
    twin, twin_opt, twin_losses = build()
    twin_opt.step(twin_losses)
    assert np.array_equal(snapshot(model.parameters()), snapshot(twin.parameters()))


def test_trials_leave_batch_norm_statistics_alone(method):
    (model, objectives), (twin, twin_objectives) = (
        regression(middle=lambda: nn.BatchNorm1d(6)) for _ in range(2)
    )
    opt = method(model.parameters())
    for _ in range(3):
        for ours, theirs in zip(model.parameters(), twin.parameters(), strict=True):
            theirs.data.copy_(ours)
        twin_objectives[0]()
        assert opt.step(objectives[0]).step_length > 0
        assert np.array_equal(snapshot(model.buffers()), snapshot(twin.buffers()))
    assert model[1].num_batches_tracked == 3


def test_a_stop_leaves_the_buffers_alone(method):
    model, objectives = regression(middle=lambda: nn.BatchNorm1d(6))
    assert method(model.parameters(), buffers=model.buffers(), tolerance=1e9).step(objectives).done
    assert model[1].num_batches_tracked == 0


@pytest.mark.parametrize("quiet_steps", [0, 3])
def test_a_noisy_callable_is_named_in_one_warning(method, quiet_steps):
    x, generator, spread = vector(9.0, 7.0), torch.Generator().manual_seed(0), [0.0]
    objectives = {
        "data": lambda: (
            x**4 @ x.new_tensor([1, 9]) + spread[0] * torch.rand((), generator=generator)
        )
    }
    opt = method([x])
    for _ in range(quiet_steps):
        opt.step(objectives)
    spread[0] = 0.1
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(4):
            opt.step(objectives)
    (warning,) = caught
    assert "'data'" in str(warning.message) and "deterministic" in str(warning.message)
    assert warning.filename == __file__


def test_noise_in_an_objective_that_is_not_searched_on_is_noticed_too():
    x, generator = vector(9.0), torch.Generator().manual_seed(0)
    objectives = [lambda: x[0] ** 2, lambda: 500 + x[0] + torch.rand((), generator=generator)]
    with pytest.warns(RuntimeWarning, match="'1'.*deterministic"):
        IncrementalDescent([x]).step(objectives)


@pytest.mark.parametrize("change", ["objectives", "parameters"])
def test_a_change_between_steps_is_not_noise_and_starts_afresh(method, change):
    (model, objectives), (twin, twin_objectives) = regression(), regression()
    opt = method(model.parameters())
    for _ in range(4):
        opt.step(objectives)
    if change == "objectives":
        objectives, twin_objectives = objectives[::-1], twin_objectives[::-1]
        objectives[1], twin_objectives[1] = (
            (lambda f=both[1]: 2 * f()) for both in (objectives, twin_objectives)
        )
    else:
        model[0].weight.data *= 0.5
    twin.load_state_dict(model.state_dict())
    opt.step(objectives)
    method(twin.parameters()).step(twin_objectives)
    assert np.array_equal(values(objectives), values(twin_objectives))


@pytest.mark.parametrize("loss", [lambda x: x.log(), lambda x: (x + 1).sqrt()])
def test_a_non_finite_start_names_the_objective(method, loss):
    x = vector(-1.0)
    with pytest.raises(FloatingPointError, match="'second'"):
        method([x]).step(lambda: {"first": x[0] ** 2, "second": loss(x[0])})
    assert x.item() == -1


def test_an_unbounded_objective_gives_bounded_steps(method):
    x = vector(0.0)
    opt = method([x])
    assert all(opt.step(lambda: [x[0], 2 * x[0]]).step_length > 0 for _ in range(3))
    assert x.isfinite().all() and opt.last.function_evaluations < 60
