"""Weights that follow a held-out goal."""

import copy
import gc
import io
import math
import weakref
from functools import partial

import pytest
import torch
from torch import nn
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils.checkpoint import checkpoint

import torch_moo
from tests.optim.cases import GOALS, Net, assert_same, batch, gradient, grads, named, over
from torch_moo import InputError

WIDTH = 30
TRUTH = torch.linspace(-1, 1, WIDTH)
ADAM = partial(torch.optim.Adam, lr=0.03)


def error(w, target, rows=32):
    x = torch.randn(rows, WIDTH)
    return (x @ (w - target) + 0.3 * torch.randn(rows)).square().mean()


def fit(goal=None, optimizer=ADAM, steps=400, combines=False, seed=0, **options):
    """Two sources lie on either side of the truth, so that weights of 3 to 1 are best."""
    torch.manual_seed(seed)
    w, aside = torch.zeros(WIDTH, requires_grad=True), 0.3 * torch.randn(WIDTH)
    targets = {"near": TRUTH + aside, "far": TRUTH - 3 * aside, "wrong": -TRUTH}
    goal = partial(goal or partial(error, target=TRUTH, rows=128), w)
    opt = torch_moo.Balanced(optimizer([w]), goal=goal, **options)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, steps)
    for _ in range(steps):
        opt.zero_grad()
        losses = {name: error(w, target) for name, target in targets.items()}
        opt.combine(losses).backward() if combines else opt.backward(losses)
        opt.step()
        schedule.step()
    return w.detach(), opt


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"combines": True, "steps": 600},
        {"optimizer": partial(torch.optim.SGD, lr=0.005, momentum=0.9)},
        {"start": {"far": 30, "wrong": 10}, "steps": 600},
    ],
    ids=["adam", "combine", "sgd", "far start"],
)
def test_the_weights_approach_those_of_the_closed_form(options):
    runs = [fit(seed=seed, **options) for seed in range(3)]
    near, far, wrong = torch.stack([opt.last.weights for _, opt in runs]).log().mean(0).exp()
    w, opt = runs[0]
    assert 1.5 < near / far < 6
    assert wrong < 0.1 * near
    assert (w - TRUTH).norm() < 0.2 * TRUTH.norm()  # With equal weights it is over 0.6.
    assert "lowered the weight of 'wrong'" in str(opt.summary()) or "start" in options


@pytest.mark.parametrize("calls", [1, 2])
def test_a_short_mixture_drops_its_harmful_set_in_time(calls):
    """Each call has one source. With a round every ten steps, the ratio would be 0.3."""
    torch.manual_seed(0)
    w, targets = torch.zeros(WIDTH, requires_grad=True), {"a": TRUTH, "b": TRUTH, "wrong": -TRUTH}
    opt = torch_moo.Balanced(ADAM([w]), goal=partial(error, w, TRUTH, 128))
    for sources in torch.randint(3, (60, calls)).tolist():
        opt.zero_grad()
        for name in (list(targets)[k] for k in sources):
            opt.combine(dict.fromkeys(targets) | {name: error(w, targets[name])}).backward()
        opt.step()
    weights = opt.summary().weights
    assert weights["wrong"] < 0.17 * weights["a"]


def test_a_goal_of_pure_noise_leaves_the_weights_near_the_start():
    start = {"near": 4, "far": 1, "wrong": 0.1}
    weights = fit(lambda w: w @ torch.randn(WIDTH), start=start)[1].summary().weights
    assert all(abs(math.log(weights[name] / start[name])) < 0.5 for name in start)


def test_the_weights_of_start_do_not_grow_as_the_losses_fall():
    w = torch.zeros(WIDTH, requires_grad=True)
    opt = torch_moo.Balanced(ADAM([w]), goal=lambda: w @ torch.randn(WIDTH), start={0: 2})
    for _ in range(100):
        opt.zero_grad()
        opt.backward([error(w, TRUTH), error(w, TRUTH)])
        opt.step()
    assert opt.last.losses.max() < 0.5  # from 11
    assert opt.last.weights.tolist() == pytest.approx([2, 1], rel=0.3)


def test_a_harmful_loss_is_turned_down_within_the_first_steps():
    near, _, wrong = fit(steps=12)[1].last.weights.tolist()
    assert wrong < 0.1 * near


def test_a_goal_of_pure_noise_leaves_tasks_with_heads_their_weights():
    def weights(has_goal):
        trunk, *heads = (torch.zeros(n, requires_grad=True) for n in (WIDTH, 1, 1))
        torch.manual_seed(0)
        goal = (lambda: trunk @ torch.randn(WIDTH)) if has_goal else None
        opt = torch_moo.Balanced(ADAM([trunk, *heads], lr=0), goal=goal)
        for _ in range(25):
            opt.zero_grad()
            opt.backward([1 + trunk[k] + head[0] for k, head in enumerate(heads)])
            opt.step()
        return opt.last.weights

    torch.testing.assert_close(weights(True), weights(False))


@pytest.mark.parametrize(("target", "is_held"), [(1.0, False), (0.0, True)])
def test_a_conflict_returns_to_the_coefficients_only_if_the_goal_leans_that_way(target, is_held):
    """The user's sum has its minimum near 0, and equal gradients theirs near a half."""
    x = torch.full((), 0.5, requires_grad=True)
    opt = torch_moo.Balanced(ADAM([x], lr=0), goal=lambda: (x - target) ** 2)
    for _ in range(100):
        opt.zero_grad()
        opt.backward({"large": x**2, "small": 1e-4 * (x - 1) ** 2})
        opt.step()
    large, small = opt.last.weights.tolist()
    assert small < large if is_held else small > 1e4 * large


def test_a_goal_does_not_let_a_penalty_run_away():
    """The goal and the main loss always want x larger, and only the penalty bounds it."""
    x = torch.full((), 0.01, requires_grad=True)
    opt = torch_moo.Balanced(ADAM([x], lr=0.1), goal=lambda: 1 - x / 100)
    for _ in range(60):
        opt.zero_grad()
        opt.backward({"main": 1 - x / 100, "penalty": 0.01 + x**2})
        opt.step()
    assert x < 2  # At a full step each time, it would be 6.


@pytest.mark.parametrize(("seed", "rows"), [(0, 2), (2, 8)])
def test_a_noisy_penalty_that_has_risen_is_not_taken_to_run_away(seed, rows):
    torch.manual_seed(seed)
    w = (0.05 * torch.randn(WIDTH)).requires_grad_()
    opt = torch_moo.Balanced(ADAM([w]), goal=partial(error, w, TRUTH, 128))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, 400)
    for _ in range(400):
        opt.zero_grad()
        opt.backward([error(w, TRUTH), (torch.randn(rows, WIDTH) @ w).square().mean()])
        opt.step()
        schedule.step()
    assert (w - TRUTH).norm() < 0.1 * TRUTH.norm()


def test_the_first_step_has_the_weights_of_start():
    assert fit(steps=1, start={"far": 16})[1].last.weights.tolist() == pytest.approx([1, 16, 1])


def test_a_limit_holds_against_the_goal():
    held = [fit(seed=k, limits={"wrong": 20})[1].summary().recent["wrong"] for k in range(3)]
    assert sum(held) / 3 == pytest.approx(20, rel=0.1)
    assert fit()[1].summary().recent["wrong"] > 30


@over(GOALS)
def test_the_goals_gradient_reaches_no_grad_hook_or_optimizer_state(case):
    model, opt = case.start(optimizer=partial(torch.optim.SGD, lr=0, momentum=1e-30))
    calls = []
    model.trunk[0].weight.register_post_accumulate_grad_hook(calls.append)
    case.train(opt, model, 28)
    total = opt.last.weights @ torch.stack(model(*batch(27))[1])
    torch.testing.assert_close(grads(model.trunk), gradient(total, model.trunk))
    weight = model.trunk[0].weight
    torch.testing.assert_close(opt.state[weight]["momentum_buffer"], weight.grad)
    assert len(calls) == 28
    assert "The goal went from" in str(opt.summary())


def test_the_goals_gradient_is_freed_a_parameter_at_a_time():
    first, last = (torch.ones(4, requires_grad=True) for _ in range(2))
    storages, were_freed = [], []

    def goal():
        early, late = first.exp(), last.view(4)
        late.register_hook(lambda part: storages.append(StorageWeakRef(part.untyped_storage())))
        early.register_hook(lambda _: were_freed.append(storages[-1].expired()))
        return early @ late

    opt = torch_moo.Balanced(ADAM([first, last]), goal=goal)
    opt.backward([first @ last, (first - 2 * last).sum()])
    opt.step()
    assert were_freed == [True]


@over(GOALS)
def test_no_cycle_keeps_a_steps_graph(case):
    (model, opt), seen = case.start(), []

    def noted(losses):
        seen.extend(map(weakref.ref, losses))
        return losses

    case.train(opt, model, 4)
    gc.disable()
    try:
        case.train(opt, model, range(4, 30), noted)
        assert not any(loss() is not None for loss in seen[:-3])
    finally:
        gc.enable()


@pytest.mark.parametrize("kind", ["re-entrant checkpoints", "sparse"])
def test_the_way_in_which_the_goals_gradient_comes_changes_nothing(kind):
    def goal(w, is_plain):
        if kind == "sparse":
            rows = nn.functional.embedding(torch.arange(WIDTH), w, sparse=not is_plain)
            return (rows[:, 0] - TRUTH).square().sum()
        parts = [lambda x, k=k: (x * (w[k::2, 0] - TRUTH[k::2])).square().sum() for k in (0, 1)]
        one = torch.ones((), requires_grad=True)
        return sum(f(one) if is_plain else checkpoint(f, one, use_reentrant=True) for f in parts)

    def weights(is_plain):
        torch.manual_seed(0)
        w = torch.zeros(WIDTH, 1, requires_grad=True)
        opt = torch_moo.Balanced(ADAM([w]), goal=partial(goal, w, is_plain))
        for _ in range(45):
            opt.zero_grad()
            opt.backward([error(w[:, 0], TRUTH), error(w[:, 0], -TRUTH)])
            opt.step()
        return opt.last.weights

    torch.testing.assert_close(weights(False), plain := weights(True), rtol=1e-4, atol=0)
    assert plain[0] > 2 * plain[1]


@over(GOALS)
@pytest.mark.parametrize("stop", [1, 23, 31])
def test_a_resumed_run_equals_an_uninterrupted_one(case, stop):
    model, opt = case.start()
    case.train(opt, model, stop, named)
    torch.save(opt.state_dict(), file := io.BytesIO())
    twin, resumed = case.start(copy.deepcopy(model))
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    rest = range(stop, 55)
    assert_same(case.train(resumed, twin, rest, named), case.train(opt, model, rest, named), 0)


@over(GOALS)
def test_a_loss_scaler_changes_nothing(case):
    (model, opt), scaler = case.start(), torch.amp.GradScaler("cpu", growth_interval=7)
    for step in range(45):
        opt.zero_grad()
        case.backward(opt, model, batch(step), scaler=scaler)
        scaler.step(opt)
        scaler.update()
    assert_same(model, case.train(*reversed(case.start()), 45), 1e-5)


def test_a_loss_that_shares_nothing_with_the_goal_still_trains():
    w, book = (torch.zeros(WIDTH, requires_grad=True) for _ in range(2))
    opt = torch_moo.Balanced(ADAM([w, book]), goal=lambda: error(w, TRUTH))
    for _ in range(150):
        opt.zero_grad()
        opt.backward([error(w, TRUTH), w.square().sum(), (book - TRUTH).square().sum()])
        opt.step()
    torch.testing.assert_close(book.detach(), TRUTH, atol=0.05, rtol=0)


@pytest.mark.parametrize(
    ("goal", "message"),
    [
        (lambda w: w.sum().item(), "without a graph.*not an accuracy"),
        (lambda w: w.detach().sum(), "without a graph"),
        (lambda w: 2 * w, r"shape \(30,\)"),
        (lambda w: torch.ones((), requires_grad=True) * 2, "reaches none of the parameters"),
    ],
)
def test_a_goal_that_cannot_work_is_refused(goal, message):
    with pytest.raises(InputError, match=message):
        fit(goal, steps=1)


def test_start_needs_a_goal_or_a_limit():
    with pytest.raises(InputError, match="WeightedSum"):
        torch_moo.Balanced(ADAM(Net().parameters()), start={"a": 2})
