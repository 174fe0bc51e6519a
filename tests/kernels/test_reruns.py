"""A graph that cannot be run twice never gives a wrong gradient in silence."""

import subprocess
import sys
import warnings
from functools import partial

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torch_moo
from tests.kernels.functions import ONCE_ONLY, SOUND, Trunk
from tests.optim.cases import (
    ALTERNATING,
    AUTO,
    BALANCED,
    COMBINED,
    EXACT,
    INCREMENTAL,
    MODES,
    SUM,
    TRACKED,
    Net,
    assert_same,
    batch,
    gradient,
    grads,
    over,
)

STILL = partial(torch.optim.SGD, lr=0)


def net(kind=None, **options):
    return Net(trunk=partial(Trunk, (ONCE_ONLY | SOUND)[kind]) if kind else Trunk, **options)


@over([EXACT, INCREMENTAL, TRACKED, BALANCED[1]])
@pytest.mark.parametrize("kind", ONCE_ONLY)
def test_a_mode_with_several_passes_names_the_operation_and_combine(case, kind):
    model, opt = case.start(net(kind))
    with pytest.raises(torch_moo.InputError, match=f"(?s){kind}.*opt.combine"):
        case.train(opt, model, 1)
    assert all(p.grad is None for p in model.parameters())


@over([SUM, ALTERNATING[0], *COMBINED])
@pytest.mark.parametrize("kind", [*ONCE_ONLY, "selective"])
@pytest.mark.filterwarnings("error")
def test_one_pass_trains_as_on_the_plain_function(case, kind):
    assert_same(*(case.train(*reversed(case.start(net(k))), 12) for k in (kind, None)))


@pytest.mark.parametrize("kind", ONCE_ONLY)
def test_balanced_says_so_once_and_goes_on_with_right_gradients(kind):
    (model, opt), reference = AUTO.start(net(kind), STILL), net()
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        AUTO.train(opt, model, 1)
        assert opt.summary().skipped == 1
        for step in range(1, 40):
            AUTO.train(opt, model, [step])
            if sum(opt.last.active) == 1:
                continue
            total = opt.last.weights @ torch.stack(reference(*batch(step))[1])
            expected = gradient(total, reference.trunk)
            torch.testing.assert_close(grads(model.trunk), expected)
    assert ["as combine does" in str(warning.message) for warning in said] == [True]
    assert opt.last.weights[0] > 10 * opt.last.weights[2] > 0


def test_a_kernel_that_only_appears_later_is_found_then():
    model, opt = AUTO.start(net(), STILL)
    AUTO.train(opt, model, 4)
    model.trunk.run = ONCE_ONLY["Overwrites"]
    with pytest.warns(UserWarning, match="'Overwrites' gives another gradient"):
        AUTO.train(opt, model, 4)


@over(MODES)
@pytest.mark.parametrize("kind", SOUND)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.filterwarnings("error")
def test_there_is_no_false_alarm(case, kind, dtype):
    model, opt = case.start(net(kind, dtype=dtype))
    case.train(opt, model, 5)
    assert opt.summary().steps == 5


@over(MODES)
def test_checkpointed_statistics_advance_as_under_a_plain_pass(case):
    def trunk():
        made = Trunk(partial(checkpoint, use_reentrant=False))
        made.second = nn.Sequential(made.second, nn.BatchNorm1d(8))
        return made

    (model, opt), reference = case.start(Net(trunk=trunk), STILL), Net(trunk=trunk)
    case.train(opt, model, 3)
    for step in range(3):
        sum(reference(*batch(step))[1]).backward()
    torch.testing.assert_close(model.state_dict(), reference.state_dict())


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.skipif(not hasattr(torch.jit, "script"), reason="this torch has no TorchScript")
def test_a_scripted_model_trains_on_its_own_slopes():
    torch.manual_seed(0)
    model = torch.jit.script(nn.Sequential(nn.Linear(2, 8), nn.SiLU(), nn.Linear(8, 1)))
    opt = torch_moo.Balanced(torch.optim.Adam(model.parameters(), 0.03))
    for _ in range(30):
        x = torch.randn(16, 2, requires_grad=True)
        energy = model(x)
        (slope,) = torch.autograd.grad(energy.sum(), x, create_graph=True)
        opt.zero_grad()
        opt.backward(
            [(energy[:, 0] - x.detach().sum(1)).square().mean(), (slope - 1).square().mean()]
        )
        opt.step()
    assert opt.summary().recent["1"] < 0.2 * opt.summary().first["1"]


def test_an_input_that_requires_a_gradient_costs_no_second_pass():
    """As a physics-informed network's does."""
    model, opt = TRACKED.start()
    for step in range(4):
        passes = []
        x, y = batch(step)
        z, losses = model(x.requires_grad_(), y)
        z.register_hook(passes.append)
        opt.zero_grad()
        opt.backward(losses)
        opt.step()
    assert len(passes) == 1


DEEP = """
import threading, torch, torch_moo
def train():
    weight = torch.ones((), requires_grad=True)
    opt, x = torch_moo.Balanced(torch.optim.SGD([weight])), weight
    for _ in range(15_000):
        x = x * weight
    opt.backward([x + 1, x - 1])
    del x
    print("freed")
threading.stack_size(2**20)
threading.Thread(target=train).start()
"""


def test_a_very_deep_graph_can_be_freed():
    result = subprocess.run([sys.executable, "-c", DEEP], capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (0, "freed\n"), result.stderr
