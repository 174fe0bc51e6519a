"""Limits on a `WeightedSum`, whose multipliers follow the losses' values alone."""

import copy
import io

import pytest
import torch

import torch_moo


def start(weights=None, limit=1.0):
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    return x, torch_moo.WeightedSum(torch.optim.Adam([x], 0.02), weights, limits={"size": limit})


def train(x, opt, steps, calls=1, route="backward"):
    """Lowering (x - 3)² with x² at most 1 ends at x = 1, with a Lagrange multiplier of 2."""
    for _ in range(steps):
        opt.zero_grad()
        for _ in range(calls):
            losses = {"fit": (x - 3).square().sum(), "size": x.square().sum()}
            if route == "backward":
                opt.backward({name: loss / calls for name, loss in losses.items()})
            else:
                (opt.combine(losses) / calls).backward()
        opt.step()


@pytest.mark.parametrize(
    ("weights", "calls", "route"),
    [
        (None, 1, "backward"),
        ({"fit": 1}, 2, "backward"),
        ({"fit": 1, "size": 500}, 2, "combine"),
        ([1, 0.01], 1, "combine"),
    ],
)
def test_the_weight_reaches_the_lagrange_multiplier(weights, calls, route):
    x, opt = start(weights)
    train(x, opt, 600, calls, route)
    assert x.item() == pytest.approx(1, abs=0.01)
    assert opt.last.weights.tolist() == pytest.approx([1, 2], rel=0.05)
    assert "limit 1" in str(opt.summary())


def test_a_slack_limit_fades_and_can_be_tightened_or_removed():
    x, opt = start(limit=100.0)
    train(x, opt, 500)
    assert x.item() == pytest.approx(3, abs=0.01)
    opt.limits["size"] = 4
    train(x, opt, 700)
    assert x.item() == pytest.approx(2, abs=0.03)
    opt.limits = None
    train(x, opt, 1)
    assert opt.last.weights.tolist() == [1, 1]


def test_a_resumed_run_and_a_copy_equal_the_uninterrupted_one():
    x, opt = start()
    train(x, opt, 30)
    opt.limits["size"] = 0.5
    torch.save(opt.state_dict(), file := io.BytesIO())
    y, resumed = start()
    y.data.copy_(x)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    runs = [(x, opt), (y, resumed), copy.deepcopy((x, opt))]
    for run in runs:
        train(*run, 30)
    assert len({run[0].item() for run in runs}) == 1


def test_a_copy_keeps_a_limit_that_was_set_before_the_first_step():
    x, opt = start()
    opt.limits = {"size": 2}
    train(x, opt, 1)
    assert dict(copy.deepcopy(opt).limits) == {"size": 2}


def test_a_program_that_resumes_with_another_limit_gets_that_one():
    x, opt = start()
    train(x, opt, 5)
    _, resumed = start(limit=3.0)
    resumed.load_state_dict(opt.state_dict())
    assert dict(resumed.limits) == {"size": 3}


def test_a_limit_that_cannot_be_met_is_reported():
    with pytest.warns(UserWarning, match="'size' may be out of reach") as caught:
        train(*start(limit=-1.0), 300)
    assert len(caught) == 1


def test_a_limit_that_was_raised_before_resuming_wins_over_the_stored_one():
    x, opt = start()
    train(x, opt, 3)
    _, resumed = start()
    resumed.limits["size"] = 7.0
    resumed.load_state_dict(opt.state_dict())
    assert resumed.limits == {"size": 7.0}


def test_a_misspelt_limit_and_scaled_losses_are_refused():
    x, opt = start()
    with pytest.raises(torch_moo.InputError, match="Did you mean 'sizes'"):
        opt.backward({"fit": x.sum(), "sizes": x.sum()})
    scaler = torch.amp.GradScaler("cpu")
    opt.backward({"fit": scaler.scale(x.sum()), "size": scaler.scale(x.sum())})
    with pytest.raises(torch_moo.InputError, match="Pass them unscaled"):
        scaler.step(opt)
