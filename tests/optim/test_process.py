"""A wrapper leaves the rest of the process alone."""

import gc
import pickle
import subprocess
import sys
import threading

import pytest
import torch
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from tests.optim.cases import (
    AUTO,
    COMBINED,
    EVERY,
    EXACT,
    FEATURES,
    GOALS,
    Net,
    batch,
    gradient,
    grads,
    over,
)


def interrupt_at(count):
    """A tracer that raises before the given line that torch_moo runs."""
    left = [count]

    def on_line(frame, event, _):
        left[0] -= event == "line"
        if left[0] < 0:
            raise KeyboardInterrupt
        return on_line

    def on_call(frame, *_):
        return on_line if frame.f_globals["__name__"].startswith("torch_moo.gradients") else None

    return on_call


@over([AUTO, EXACT, FEATURES, COMBINED[0], GOALS[0]])
def test_an_interrupt_at_any_point_leaves_nothing_that_changes_a_gradient(case):
    count, is_cut_short = 0, True
    while is_cut_short:
        model, opt = case.start(optimizer=lambda parameters: torch.optim.SGD(parameters, lr=0))
        case.train(opt, model, 1)
        own = model.trunk[0].bias.register_hook(lambda gradient: gradient)
        sys.settrace(interrupt_at(count := count + 37))
        try:
            case.backward(opt, model, batch(1))
            opt.step()
            is_cut_short = False
        except KeyboardInterrupt:
            pass
        finally:
            sys.settrace(None)
        opt.zero_grad()
        total = sum(model(*batch(2))[1])
        expected = gradient(total, model)
        total.backward()
        torch.testing.assert_close(grads(model), expected)
        assert own.id in model.trunk[0].bias._backward_hooks
        assert not nn.modules.module._global_forward_pre_hooks
    assert count > 300


LEAVES_TORCH_ALONE = """
import gc, torch, torch._functorch.config, torch_moo
def settings():
    tag = getattr(getattr(torch.compiler, "config", None), "cache_key_tag", None)
    return getattr(torch._functorch.config, "donated_buffer", None), tag, torch.Tensor.retain_grad
before, x = settings(), torch.ones(2, requires_grad=True)
for build in (torch_moo.Balanced, torch_moo.CentralDescent):
    opt = build(torch.optim.SGD([x]))
    opt.backward([x[0] * x[1], x.sum()])
    opt.step()
    print(settings() == before)
del opt
gc.collect()
print(settings() == before)
"""


def test_balanced_changes_nothing_in_torch_and_other_wrappers_only_while_they_live():
    command = [sys.executable, "-c", LEAVES_TORCH_ALONE]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.stdout.split() == ["True", "False", "True"], result.stderr


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")
@over([EXACT, FEATURES, AUTO])
@pytest.mark.parametrize("old", ["highest", "high", "medium"])
@pytest.mark.parametrize("new", ["none", "ieee", "tf32"])
def test_any_mix_of_precision_switches_is_left_as_found(case, old, new):
    switches = torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
    usual = [switch.fp32_precision for switch in switches]
    model, opt = case.start(Net(dtype=torch.float32))
    torch.set_float32_matmul_precision(old)
    try:
        switches[1].fp32_precision = new
        before = [switch.fp32_precision for switch in switches]
        case.train(opt, model, 2)
        assert [switch.fp32_precision for switch in switches] == before
    finally:
        torch.set_float32_matmul_precision("highest")
        for switch, precision in zip(switches, usual, strict=True):
            switch.fp32_precision = precision


def test_reduced_precision_stays_out_of_the_gram_matrix():
    """Without a GPU, it shows only in the dtype of the products."""

    class Products(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if "matmul" in function.__name__:
                seen.append(args[0].dtype)
            return function(*args, **kwargs or {})

    (model, opt), seen = EXACT.start(Net(dtype=torch.float32)), []
    losses = model(*batch(0, dtype=torch.float32))[1]
    torch.set_float32_matmul_precision("high")
    try:
        with Products():
            opt.backward(losses)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert set(seen) == {torch.float64}


@over(EVERY)
def test_no_tensor_in_the_state_is_wider_than_the_parameters(case):
    """Accelerate moves them all to the device, and Apple's MPS has no float64."""
    model, opt = case.start(Net(dtype=torch.float32))
    case.train(opt, model, 5)
    tensors = filter(torch.is_tensor, tree_leaves(opt.state_dict()))
    assert torch.float64 not in {tensor.dtype for tensor in tensors}


def test_the_collector_keeps_running():
    model, opt = AUTO.start()
    z, losses = model(*batch(0))
    seen = []
    z.register_hook(lambda _: seen.append(gc.isenabled()))
    opt.backward(losses)
    assert seen == [True] * len(seen) != []


def test_a_parameter_that_retains_its_gradient_can_be_swapped():
    AUTO.start()
    parameter = nn.Parameter(torch.ones(2))
    parameter.retain_grad()
    torch.utils.swap_tensors(parameter, nn.Parameter(torch.zeros(2)))
    assert not parameter.any()


def test_another_thread_may_retain_gradients_meanwhile():
    (model, opt), done, kept = EXACT.start(), threading.Event(), []

    def retain():
        x = torch.ones(1, requires_grad=True)
        while not done.is_set():
            kept.append(x * 2)
            kept[-1].retain_grad()
            del kept[:-500]

    thread, interval = threading.Thread(target=retain), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    thread.start()
    try:
        EXACT.train(opt, model, 10)
    finally:
        done.set()
        thread.join()
        sys.setswitchinterval(interval)
    kept[-1].backward()
    assert kept[-1].grad == 1


def test_too_many_objectives_are_refused():
    model, opt = AUTO.start()
    with pytest.raises(ValueError, match="limit is 4,096"):
        opt.backward(model.trunk[0].bias.sum().expand(10**8))


def test_the_state_of_many_objectives_takes_less_than_three_gram_matrices():
    x = torch.ones(2, requires_grad=True)
    opt = AUTO.wrap(torch.optim.SGD([x]))
    opt.backward((torch.linspace(1, 2, 2000).view(1000, 2) @ x).square())
    opt.step()
    assert len(pickle.dumps(opt.state_dict())) < 3 * 8 * 1000**2
