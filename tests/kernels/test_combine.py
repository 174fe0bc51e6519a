"""``loss = opt.combine(losses)``."""

import copy
import io
import pickle
import sys
from functools import partial
from types import SimpleNamespace

import pytest
import torch

import torch_moo
from tests.optim.cases import (
    AUTO,
    COMBINED,
    EXACT,
    GOALS,
    Net,
    assert_same,
    assert_same_state,
    batch,
    flat,
    gradient,
    grads,
    named,
    over,
)

BALANCED = COMBINED[0]
STILL = partial(torch.optim.SGD, lr=0)


def run(opt, model, steps, calls=1, factor=1.0, scaler=None, clip=None):
    """For each step, whether it moved the parameters."""
    moved = []
    for step in range(steps):
        opt.zero_grad()
        for call in range(calls):
            total = opt.combine(model(*batch(step + 100 * call))[1]) * factor / calls
            (scaler.scale(total) if scaler else total).backward()
        if clip:
            torch.nn.utils.clip_grad_norm_(model.parameters(), clip)
        before = flat(model.parameters())
        scaler.step(opt) if scaler else opt.step()
        scaler and scaler.update()
        moved.append(not torch.equal(before, flat(model.parameters())))
    return moved


@over(COMBINED)
def test_the_scalar_is_the_weighted_sum_and_a_step_is_on_its_gradient(case):
    model, opt = case.start()
    for step in range(14):
        opt.zero_grad()
        losses = model(*batch(step))[1]
        total, before = opt.combine(losses), flat(model.parameters())
        weighted = opt.last.weights @ torch.stack(losses)
        expected = gradient(weighted, model.trunk)
        total.backward()
        found = grads(model.trunk)
        opt.step()
        torch.testing.assert_close(total, weighted)
        if not torch.equal(before, flat(model.parameters())):
            torch.testing.assert_close(found, expected)


def test_a_step_that_only_measures_changes_nothing():
    model, opt = BALANCED.start(optimizer=partial(torch.optim.AdamW, lr=0.01, weight_decay=0.5))
    spent = 0
    for step in range(50):
        before = flat(model.parameters()), copy.deepcopy(opt.wrapped.state_dict())
        BALANCED.train(opt, model, [step])
        if sum(opt.last.active) == 1:
            spent += 1
            assert_same_state((flat(model.parameters()), opt.wrapped.state_dict()), before)
    assert 3 <= spent <= 7


@pytest.mark.parametrize("options", [{}, {"clip": 1e-3}, {"factor": 128.0}, {"calls": 3}])
def test_it_measures_what_side_passes_do(options):
    """Every call has the same batch, so that a round's gradients are of one."""
    (model, opt), (twin, reference) = (AUTO.start(optimizer=STILL) for _ in "ab")
    rows = batch(0)
    model.forward = lambda *_: Net.forward(model, *rows)
    while not opt.summary().cosines.get("0"):
        run(opt, model, 1, **options)
    AUTO.train(reference, twin, 1)
    norms = [opt._engine.state.norms[index] for index in range(3)]
    assert norms == pytest.approx(reference.last.grad_norms.tolist())
    assert opt.summary().cosines["0"] == pytest.approx(reference.summary().cosines["0"], abs=1e-5)


def test_at_most_a_tenth_of_a_long_run_only_measures():
    model, opt = BALANCED.start(Net(4))
    assert 0.02 < run(opt, model, 2000).count(False) / 2000 <= 0.1


def test_accumulated_calls_measure_a_round_in_one_step():
    model, opt = BALANCED.start()
    assert run(opt, model, 8, calls=3).count(False) == 1
    assert opt.summary().cosines["0"].keys() >= {"1", "2"}


@pytest.mark.parametrize(("m", "steps", "has_goal"), [(5, 100, True), (40, 60, False)])
def test_every_run_takes_85_percent_of_its_steps_and_the_summary_counts_them(m, steps, has_goal):
    x, targets = torch.zeros(8, requires_grad=True), torch.randn(m, 8)
    goal = (lambda: (x - targets[0]).square().sum()) if has_goal else None
    opt, skipped = torch_moo.Balanced(torch.optim.Adam([x], 0.01), goal=goal), 0
    for step in range(1, steps + 1):
        opt.zero_grad()
        opt.combine((x - targets).square().sum(1)).backward()
        before = x.detach().clone()
        opt.step()
        skipped += torch.equal(x, before)
        assert skipped <= 0.15 * step
    assert opt.summary().skipped == skipped
    assert (skipped > 0) == has_goal == (f"{skipped} only measured" in str(opt.summary()))


def test_units_do_not_count_even_before_a_gradient_is_measured():
    found = []
    for unit in (1.0, 1e6):
        model, opt = BALANCED.start()
        BALANCED.train(opt, model, 5, lambda xs, unit=unit: [unit * xs[0], *xs[1:]])
        found.append(model)
    assert_same(*found, 1e-5)


@over([*COMBINED, GOALS[1]])
def test_a_loss_scaler_changes_nothing(case):
    (model, opt), (twin, reference) = case.start(), case.start()
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0, growth_interval=4)
    assert run(opt, model, 24, 2, scaler=scaler) == run(reference, twin, 24, 2)
    assert_same(model, twin, 1e-6)
    assert scaler.get_scale() == 128


@over([*COMBINED, *GOALS])
@pytest.mark.parametrize("stop", [1, 13, 25])
def test_a_resumed_or_pickled_run_equals_an_uninterrupted_one(case, stop):
    model, opt = case.start()
    case.train(opt, model, stop, named)
    torch.save(opt.state_dict(), file := io.BytesIO())
    twin, resumed = case.start(copy.deepcopy(model))
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    third, pickled = pickle.loads(pickle.dumps((model, opt)))
    for pair in ((opt, model), (resumed, twin), (pickled, third)):
        case.train(*pair, range(stop, 45), named)
    assert_same(twin, model, 0)
    assert_same(third, model, 0)


@pytest.mark.parametrize("divides", ["the losses", "the scalar"])
def test_a_limit_is_on_the_mean_of_a_loss_that_few_calls_have(divides):
    x = torch.zeros((), requires_grad=True)
    opt = torch_moo.Balanced(torch.optim.SGD([x], lr=0.02), limits={"rare": 1.0})
    inside, outside = (4, 1) if divides == "the losses" else (1, 4)
    for _ in range(250):
        opt.zero_grad()
        for call in range(4):
            losses = {"main": (x - 3) ** 2 / inside, "rare": None if call else x**2 / inside}
            (opt.combine(losses) / outside).backward()
        opt.step()
    assert x.item() ** 2 == pytest.approx(1, rel=0.1)


def test_priorities_hold():
    x = torch.zeros(2, requires_grad=True)
    opt = torch_moo.Balanced(STILL([x]), priority={"aid": 0.1})
    for _ in range(20):
        opt.zero_grad()
        opt.combine({"main": 1 + x[0], "aid": 1 + 1000 * x[1]}).backward()
        opt.step()
    assert x.grad[1] / x.grad[0] == pytest.approx(0.1)


def test_without_gradients_it_only_gives_the_value():
    model, opt = BALANCED.start()
    run(opt, model, 4)
    before = copy.deepcopy(opt.state_dict())
    with torch.no_grad():
        total = opt.combine(losses := model(*batch(0))[1])
    assert total == pytest.approx(opt.last.weights @ torch.stack(losses))
    assert_same_state(opt.state_dict(), before)


def test_a_broken_loss_is_named():
    model, opt = BALANCED.start()
    run(opt, model, 4)
    opt.zero_grad()
    BALANCED.backward(opt, model, batch(0), lambda xs: [xs[0], xs[1] * torch.nan, xs[2]])
    with pytest.raises(torch_moo.NonFiniteError, match="objective '1'"):
        opt.step()


def test_misuse_is_refused():
    model, opt = EXACT.start()
    with pytest.raises(torch_moo.InputError, match=r"Call opt\.backward"):
        opt.combine(model(*batch(0))[1])
    model, opt = BALANCED.start()
    with pytest.raises(torch_moo.InputError, match="two results of combine"):
        sum(opt.combine(model(*batch(step))[1]) for step in range(2)).backward()
    with pytest.raises(torch_moo.InputError, match="reached none of the optimizer's parameters"):
        run(BALANCED.start()[1], model, 3)


@over(COMBINED)
def test_an_optimizer_that_deepspeed_holds_is_refused(case, monkeypatch):
    class DeepSpeedEngine:
        """As far as we look at it."""

    monkeypatch.setitem(sys.modules, "deepspeed", SimpleNamespace(DeepSpeedEngine=DeepSpeedEngine))
    (model, opt), engine = case.start(), DeepSpeedEngine()
    engine.client_optimizer = opt
    with pytest.raises(torch_moo.InputError, match=r"DeepSpeed is not supported.*fully_shard"):
        case.train(opt, model, 1)
    case.train(*reversed(case.start()), 1)
