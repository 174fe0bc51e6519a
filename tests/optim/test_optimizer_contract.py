"""Every wrapper, in every mode, behaves as a torch optimizer does."""

import copy
import gc
import io
import pickle
import random
import warnings
from functools import partial

import numpy as np
import pytest
import torch
from torch.optim.lr_scheduler import OneCycleLR, StepLR

import torch_moo
from tests.optim.cases import EVERY, Net, assert_same, batch, flat, named, over

pytestmark = over(EVERY)
OPTIMIZERS = [
    partial(torch.optim.SGD, lr=0.05, momentum=0.9, weight_decay=0.01),
    partial(torch.optim.AdamW, lr=0.01),
    partial(torch.optim.Adagrad, lr=0.1),
]
SCHEDULERS = [
    partial(StepLR, step_size=2, gamma=0.5),
    partial(OneCycleLR, max_lr=0.1, total_steps=30),
]


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_one_objective_equals_the_wrapped_optimizer(case, optimizer):
    model, opt = case.start(Net(1), optimizer)
    plain = Net(1)
    inner = optimizer(plain.parameters())
    for step in range(6):
        inner.zero_grad()
        plain(*batch(step))[1][0].backward()
        inner.step()
    assert isinstance(opt, torch.optim.Optimizer)
    assert_same(case.train(opt, model, 6), plain, 1e-13)


@pytest.mark.parametrize("scheduler", SCHEDULERS)
@pytest.mark.parametrize("on_wrapper", [True, False])
def test_schedulers_drive_the_wrapped_optimizer(case, scheduler, on_wrapper):
    model, opt = case.start(Net(1))
    plain = Net(1)
    inner = torch.optim.Adam(plain.parameters(), lr=1e-2)
    schedules = scheduler(opt if on_wrapper else opt.wrapped), scheduler(inner)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for step in range(6):
            case.train(opt, model, [step])
            inner.zero_grad()
            plain(*batch(step))[1][0].backward()
            inner.step()
            for schedule in schedules:
                schedule.step()
    assert_same(model, plain)


def test_a_closure_gives_the_same_steps_and_its_result(case):
    model, opt = case.start()
    for step in range(5):

        def closure(step=step):
            opt.zero_grad()
            return case.backward(opt, model, batch(step))

        with torch.no_grad():
            assert opt.step(closure) is opt.last
    assert_same(model, case.train(*reversed(case.start()), 5), 0)


def test_hooks_run_once_per_step_and_around_it(case):
    model, opt = case.start()
    seen = []
    for optimizer in (opt, opt.wrapped):
        optimizer.register_step_pre_hook(lambda *_: seen.append(flat(model.parameters())))
        optimizer.register_step_post_hook(lambda *_: seen.append(flat(model.parameters())))
    before = flat(model.parameters())
    case.train(opt, model, 1)
    after = flat(model.parameters())
    assert not torch.equal(before, after)
    assert torch.equal(torch.stack(seen), torch.stack([before, before, after, after]))


def test_a_group_added_mid_run_trains_at_its_own_rate(case):
    model = Net()
    model.trunk[0].bias.requires_grad_(False)
    rest = [p for p in model.parameters() if p.requires_grad]
    opt = case.wrap(torch.optim.SGD(rest, lr=1e-3))
    case.train(opt, model, 3)
    bias = model.trunk[0].bias.requires_grad_()
    opt.add_param_group({"params": [bias], "lr": 2e-3})
    before = bias.detach().clone()
    case.train(opt, model, [3])
    assert opt.param_groups is opt.wrapped.param_groups
    assert bias.grad.norm() > 0
    torch.testing.assert_close(bias.detach(), before - 2e-3 * bias.grad)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda pair: pickle.loads(pickle.dumps(pair))])
def test_a_copy_continues_alike_and_apart(case, clone):
    model, opt = case.start()
    StepLR(opt, 100)
    case.train(opt, model, 5)
    twin, twin_opt = clone((model, opt))
    case.train(opt, model, range(5, 12))
    assert not torch.equal(flat(twin.parameters()), flat(model.parameters()))
    assert_same(case.train(twin_opt, twin, range(5, 12)), model, 0)


@pytest.mark.parametrize("stop", [0, 1, 7])
def test_a_resumed_run_equals_an_uninterrupted_one(case, stop):
    model, opt = case.start()
    case.train(opt, model, stop, named)
    weights, state = through_a_file(model.state_dict()), opt.state_dict()
    state = through_a_file(state)
    case.train(opt, model, range(stop, 20), named)
    fresh, fresh_opt = case.start()
    fresh.load_state_dict(weights)
    fresh_opt.load_state_dict(state)
    assert_same(case.train(fresh_opt, fresh, range(stop, 20), named), model, 0)


def test_after_loading_a_scheduler_changes_the_rate_that_is_used(case):
    model, opt = case.start()
    schedule = StepLR(opt, 1, gamma=0.0)
    case.train(opt, model, 2)
    opt.load_state_dict(through_a_file(opt.state_dict()))
    schedule.step()
    before = copy.deepcopy(model)
    assert_same(case.train(opt, model, 4), before, 0)


def test_the_state_of_an_unwrapped_optimizer_loads(case):
    model, opt = case.start()
    plain = torch.optim.Adam(model.parameters(), lr=0.5)
    sum(model(*batch(0))[1]).backward()
    plain.step()
    opt.load_state_dict(plain.state_dict())
    case.train(opt, model, 1)
    assert opt.param_groups[0]["lr"] == 0.5
    assert opt.state[model.trunk[0].weight]["step"] in (1, 2)


def test_global_random_state_is_left_alone(case):
    def states():
        return torch.get_rng_state().tolist(), random.getstate(), np.random.get_state()[1].tolist()

    wide = Net(
        trunk=lambda: torch.nn.Sequential(torch.nn.Linear(5, 3000), torch.nn.Linear(3000, 8))
    )
    before = states()
    model, opt = case.start(wide)
    case.train(opt, model, 9)
    assert states() == before


def test_memory_stays_flat_over_200_steps(case, monkeypatch):
    # Importing Lightning sets this, and torch's own step then makes garbage while it seeks a GPU.
    monkeypatch.delenv("PYTORCH_NVML_BASED_CUDA_CHECK", raising=False)

    def census():
        objects = gc.get_objects()
        return sum(type(item) is torch.Tensor for item in objects), len(objects)

    model, opt = case.start()
    case.train(opt, model, 20)
    # Without the collector, a cycle that holds on to a graph counts as growth too.
    gc.freeze()
    gc.disable()
    try:
        case.train(opt, model, 20)
        tensors, objects = census()
        case.train(opt, model, 200)
        assert census()[0] <= tensors + 5
        assert census()[1] <= objects + 150
    finally:
        gc.enable()
        gc.unfreeze()


def test_projection_holds_after_each_round(case):
    model, opt = case.start(project=torch_moo.Box(-0.05, 0.05))
    case.train(opt, model, 8)
    assert flat(model.parameters()).abs().max() == 0.05


def test_two_optimizers_equal_one_with_two_groups(case):
    def parts(model):
        return {"params": model.trunk.parameters(), "lr": 0.1}, {"params": model.heads.parameters()}

    one, two, three = Net(), Net(), Net()
    case.train(case.wrap(torch.optim.Adam(parts(one))), one, 9)
    opt = case.wrap([torch.optim.Adam([part]) for part in parts(two)])
    three.load_state_dict(case.train(opt, two, 4).state_dict())
    resumed = case.wrap([torch.optim.Adam([part]) for part in parts(three)])
    resumed.load_state_dict(through_a_file(opt.state_dict()))
    assert_same(case.train(resumed, three, range(4, 9)), one, 0)
