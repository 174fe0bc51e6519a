"""Priorities and limits."""

import copy
import io
import pickle
import warnings
from functools import partial

import pytest
import torch

import torch_moo
from tests.optim.cases import (
    AUTO,
    BALANCED,
    assert_same,
    batch,
    gradient,
    grads,
    named,
    over,
)
from torch_moo import InputError

SGD = partial(torch.optim.SGD, lr=0.02)


def solve(losses, steps=400, optimizer=SGD, **options):
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    opt = torch_moo.Balanced(optimizer([x]), **options)
    return go_on(opt, x, losses, steps), opt


def go_on(opt, x, losses, steps):
    for _ in range(steps):
        opt.zero_grad()
        opt.backward(losses(x))
        opt.step()
    return x


def near_and_small(x, factor=1.0, offset=0.0):
    """Within ``|x|² <= r²``, the nearest point to (3, 4) is ``r * (0.6, 0.8)``."""
    near = (x - x.new_tensor([3, 4])).square().sum()
    return {"near": near, "small": factor * x.square().sum() + offset}


def test_raising_a_priority_lowers_that_loss():
    def losses(x):
        return [
            (x - 1).square().sum() + x[0] ** 2,
            10 * (x + x.new_tensor([1, -2])).square().sum(),
        ]

    ends = [
        losses(solve(losses, 150, priority={1: p})[0].detach()) for p in (0, 0.1, 0.5, 1, 2, 10)
    ]
    first, second = torch.tensor(ends).T
    assert (second.diff() < 0).all()
    assert (first[1:].diff() > 0).all()


@over([case for case in BALANCED if not case.uses_old_gradients])
def test_with_a_priority_of_zero_only_its_own_head_learns(case):
    model, opt = case.start(priority={"b": 0, "c": 0})
    case.train(opt, model, 5, named)
    opt.zero_grad()
    _, losses = model(*batch(5))
    case.backward(opt, model, batch(5), named)
    torch.testing.assert_close(grads(model.trunk), gradient(losses[0], model.trunk))
    for loss, head in zip(losses, model.heads, strict=True):
        assert torch.cosine_similarity(grads(head), gradient(loss, head), 0) == pytest.approx(1)


def test_only_the_ratios_of_priorities_count():
    runs = [AUTO.start(priority=p) for p in ({"a": 4}, {"b": 0.25, "c": 0.25})]
    assert_same(*(AUTO.train(opt, model, 9, named) for model, opt in runs))


def test_a_change_of_priority_acts_on_the_next_step():
    model, opt = AUTO.start()
    AUTO.train(opt, model, 32, named)
    before = opt.last.weights
    opt.priority["b"] = 0.1
    AUTO.train(opt, model, [32], named)
    change = opt.last.weights / before
    assert opt.last.grad_norms is None
    assert change[1] / change[0] == pytest.approx(0.1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("factor", "offset", "mode"),
    [
        (1, 0, "auto"),
        (1, 0, "exact"),
        (1, 0, "tracked"),
        (1e-6, 0, "auto"),
        (1, -4, "auto"),
        (1, -9, "auto"),
        (1, 1000, "auto"),
    ],
    ids=["auto", "exact", "tracked", "tiny", "zero", "negative", "offset"],
)
def test_a_binding_limit_leads_to_the_constrained_optimum(factor, offset, mode):
    losses = partial(near_and_small, factor=factor, offset=offset)
    x, opt = solve(losses, 500, limits={"small": 4 * factor + offset}, mode=mode)
    assert x.tolist() == pytest.approx([1.2, 1.6], rel=0.025)
    weights = opt.last.weights
    assert factor * weights[1] / weights[0] == pytest.approx(5 / 2 - 1, rel=0.05)


def test_the_unit_of_a_limit_changes_nothing():
    small, large = (
        solve(partial(near_and_small, factor=f), 60, limits={"small": 4 * f})[0]
        for f in (1e-9, 1e9)
    )
    torch.testing.assert_close(small, large)


def test_two_limits_are_met_at_once():
    def losses(x):
        return [near_and_small(x)["near"], x[0], 1e3 * x[1]]

    x, _ = solve(losses, 500, limits={1: 1.0, 2: -2e3})
    assert x.tolist() == pytest.approx([1, -2], rel=0.03)


def test_a_slack_limit_changes_nothing():
    limited, opt = solve(near_and_small, 60, limits={"small": 26.0})
    assert opt.last.weights.tolist() == [1, 0]
    torch.testing.assert_close(limited, solve(lambda x: [near_and_small(x)["near"]], 60)[0])


def test_a_limit_can_be_moved_and_lifted_during_a_run():
    x, opt = solve(near_and_small, 200, limits={"small": 4.0})
    opt.limits["small"] = 9.0
    assert go_on(opt, x, near_and_small, 300).norm().item() == pytest.approx(3, rel=0.02)
    opt.limits = {"small": 100.0}
    assert go_on(opt, x, near_and_small, 300).norm().item() == pytest.approx(5, rel=1e-3)
    assert opt.last.weights[1] == 0


def test_the_limit_is_on_the_total_of_accumulated_calls():
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    opt = torch_moo.Balanced(SGD([x]), limits={"small": 4.0})
    for _ in range(400):
        opt.zero_grad()
        for _ in range(2):
            opt.backward({name: loss / 2 for name, loss in near_and_small(x).items()})
        opt.step()
    assert x.norm().item() == pytest.approx(2, rel=0.025)


@pytest.mark.parametrize("optimizer", [SGD, partial(torch.optim.Adam, lr=0.02)])
def test_a_limit_that_cannot_be_met_gives_one_warning_and_finite_weights(optimizer):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        x, opt = solve(near_and_small, 500, optimizer, limits={"small": -1.0})
    (warning,) = caught
    assert "limit of -1 on 'small' may be out of reach" in str(warning.message)
    assert warning.filename == __file__
    assert opt.last.weights.isfinite().all()
    assert x.norm() < 0.1


@pytest.mark.parametrize("way", ["state", "pickle", "copy"])
def test_priorities_limits_and_multipliers_are_stored(way):
    model, opt = AUTO.start(priority={"a": 0.3}, limits={"b": 9.0})
    opt.limits["b"] = 5.0
    AUTO.train(opt, model, 11, named)
    assert opt.last.weights[1] > 0
    if way == "state":
        torch.save(opt.state_dict(), file := io.BytesIO())
        twin, resumed = AUTO.start(copy.deepcopy(model))
        resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    else:
        pair = model, opt
        twin, resumed = copy.deepcopy(pair) if way == "copy" else pickle.loads(pickle.dumps(pair))
    assert (resumed.priority, resumed.limits) == ({"a": 0.3}, {"b": 5.0})
    assert_same(AUTO.train(resumed, twin, 9, named), AUTO.train(opt, model, 9, named), 0)
    assert str(resumed.summary()) == str(opt.summary())


@pytest.mark.parametrize(
    ("first", "during", "second", "expected"),
    [
        (None, None, {"b": 2}, {"b": 2}),
        ({"b": 2}, None, {"b": 3}, {"b": 3}),
        ({"b": 2}, {"b": 1}, {"b": 2}, {"b": 1}),
        ({"b": 2}, {"b": 1}, {"b": 3}, {"b": 3}),
        ({"b": 2}, {"b": 1}, {"b": 2, "c": 4}, {"b": 1, "c": 4}),
        ({"b": 2}, {}, {"b": 2}, {}),
        ({"b": 2}, None, {}, {}),
        ({"b": 2}, {"b": 1}, None, {"b": 1}),
    ],
)
@pytest.mark.parametrize("option", ["limits", "priority"])
def test_what_was_changed_in_the_program_wins_over_a_checkpoint(
    option, first, during, second, expected
):
    model, opt = AUTO.start(**{option: first})
    AUTO.train(opt, model, 2, named)
    if during is not None:
        setattr(opt, option, during)
    for _ in range(2):  # The next checkpoint gives the same.
        state, (_, opt) = opt.state_dict(), AUTO.start(model, **{option: second})
        opt.load_state_dict(state)
        AUTO.train(opt, model, 1, named)
        assert getattr(opt, option) == expected


def test_a_new_limit_replaces_a_stored_priority():
    model, opt = AUTO.start(priority={"a": 2, "b": 3})
    AUTO.train(opt, model, 2, named)
    _, resumed = AUTO.start(model, limits={"b": 1})
    resumed.load_state_dict(opt.state_dict())
    assert (resumed.priority, resumed.limits) == ({"a": 2}, {"b": 1})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priority": {"a": -1}}, r"priority\['a'\] must be finite and not negative"),
        ({"priority": {"a": float("nan")}}, "must be finite"),
        ({"priority": {"a": "high"}}, "must be a number"),
        ({"priority": [1, 0.1]}, "use their positions"),
        ({"limits": {"a": float("inf")}}, "Leave the limit out"),
        ({"limits": {"a": 1}, "priority": {"a": 1}}, "both a priority and a limit"),
        ({"mode": "automatic"}, "mode must be one of"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        AUTO.start(**options)


def test_a_bad_change_is_refused_and_changes_nothing():
    _, opt = AUTO.start(priority={"a": 2})
    with pytest.raises(InputError, match="not negative"):
        opt.priority["a"] = -1
    with pytest.raises(InputError, match="not negative"):
        opt.priority = {"b": 1, "c": -1}
    assert opt.priority == {"a": 2}


@pytest.mark.parametrize("option", ["priority", "limits"])
def test_an_unknown_name_is_refused_before_any_gradient_is_made(option):
    model, opt = AUTO.start(**{option: {"B": 1.0}})
    with pytest.raises(InputError, match=f"{option} names 'B'.*Did you mean 'b'"):
        AUTO.backward(opt, model, batch(0), named)
    assert all(p.grad is None for p in model.parameters())


def test_a_short_run_that_starts_inside_its_limit_stays_near_it():
    torch.manual_seed(1)
    w, drifts = torch.zeros(24, requires_grad=True), []
    opt = torch_moo.Balanced(torch.optim.Adam([w], lr=0.01), limits={"drift": 0.03})
    schedule = torch.optim.lr_scheduler.LinearLR(opt, 1, 0, 200)
    for _ in range(200):
        drift = w.square().mean()
        opt.zero_grad()
        opt.backward({"fit": (w - 2 + torch.randn(24)).square().mean(), "drift": drift})
        opt.step()
        schedule.step()
        drifts.append(drift.item())
    assert max(drifts) < 0.06
    assert drifts[-1] == pytest.approx(0.03, rel=0.1)


def test_short_runs_on_a_noisy_loss_seldom_end_over_its_limit():
    def last_drift(seed):
        torch.manual_seed(seed)
        w = torch.zeros(24, requires_grad=True)
        opt = torch_moo.Balanced(torch.optim.Adam([w], lr=0.01), limits={"drift": 0.03})
        schedule = torch.optim.lr_scheduler.LinearLR(opt, 1, 0, 200)
        for _ in range(200):
            drift = (w * torch.randn(24)).square().mean()
            opt.zero_grad()
            opt.backward({"fit": (w - 1 + torch.randn(24)).square().mean(), "drift": drift})
            opt.step()
            schedule.step()
        return w.square().mean().item()

    ends = torch.tensor([last_drift(seed) for seed in range(8)]) / 0.03
    assert ends.mean() > 0.85
    assert ends.max() < 1.02


@pytest.mark.parametrize("calls", [1, 4])
def test_with_one_data_set_in_each_batch_a_limit_is_on_its_own_mean(calls):
    torch.manual_seed(0)
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    opt = torch_moo.Balanced(torch.optim.Adam([x], lr=0.03), limits={"small": 4.0})
    schedule = torch.optim.lr_scheduler.LinearLR(opt, 1, 0, 600)
    for draws in torch.rand(600, calls).tolist():
        opt.zero_grad()
        for name in ("small" if draw < 0.3 else "near" for draw in draws):
            opt.backward({"near": None, "small": None} | {name: near_and_small(x)[name] / calls})
        opt.step()
        schedule.step()
    assert x.square().sum().item() == pytest.approx(4, rel=0.15)


@pytest.mark.parametrize("unit", [1, 1e6])
def test_a_loss_that_starts_over_its_limit_keeps_its_weight_when_others_come_later(unit):
    x = torch.ones(3, requires_grad=True)
    opt = torch_moo.Balanced(torch.optim.Adam([x], lr=1e-3), limits={"kept": 0.5})
    for name in ["kept", "first", "kept", "kept", "later"] + ["kept", "first", "later"] * 8:
        opt.zero_grad()
        loss = (unit if name == "later" else 1) * x.square().sum()
        opt.backward(dict.fromkeys(["kept", "first", "later"]) | {name: loss})
        opt.step()
    weights = opt.summary().weights
    assert weights["kept"] > weights["first"] / 3
