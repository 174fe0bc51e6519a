"""Inductor after a plain run has filled its cache. `test_compile` starts this twice."""

import gc
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from torch import nn

import torch_moo
from tests.optim.cases import AUTO, EXACT, TRACKED, flat, gradient, grads
from tests.scenarios import Scenarios

SCENARIOS = Scenarios()
torch.manual_seed(0)
MODEL = nn.ModuleList([nn.Linear(8, 8), nn.Linear(8, 8)])
X, LABELS = torch.randn(16, 8), torch.arange(16) % 8


def losses():
    """Inductor's backward pass writes over the saved log-probabilities, if they are donated."""
    z = MODEL[0](X)
    return [nn.functional.cross_entropy(MODEL[1](z), LABELS), z.square().mean()]


COMPILED = torch.compile(losses)


def wrapper(case=EXACT):
    return case.wrap(torch.optim.SGD(MODEL.parameters(), lr=0))


def assert_equals_eager(opt, compute=COMPILED):
    found = []
    for function in (losses, compute):
        opt.zero_grad()
        opt.backward(function())
        found.append(flat(p.grad for p in MODEL.parameters()))
    torch.testing.assert_close(*found)


def settings():
    return torch._functorch.config.donated_buffer, torch.compiler.config.cache_key_tag


@SCENARIOS.over(["backward", "combine"])
def balanced_works_with_donated_buffers_and_leaves_the_settings_as_they_were(route):
    before, opt = settings(), wrapper(AUTO)
    for _ in range(20):
        opt.zero_grad()
        opt.backward(COMPILED()) if route == "backward" else opt.combine(COMPILED()).backward()
        opt.step()
    assert settings() == before
    assert opt.summary().cosines["0"]
    total = opt.last.weights.float() @ torch.stack(losses())
    torch.testing.assert_close(grads(MODEL), gradient(total, MODEL))
    with pytest.raises(RuntimeError, match="donated"):
        sum(COMPILED()).backward(retain_graph=True)


@SCENARIOS.once
def losses_compiled_before_the_wrapper_are_refused_and_the_next_are_right():
    early = COMPILED()
    opt = wrapper()
    with pytest.raises(torch_moo.InputError, match="Build the wrapper before the forward pass"):
        opt.backward(early)
    assert_equals_eager(opt)


@SCENARIOS.once
def tracked_mode_is_right_and_the_settings_come_back_with_the_last_wrapper():
    gc.collect()
    before, first, second = settings(), wrapper(TRACKED), wrapper()
    del second
    gc.collect()
    assert_equals_eager(first)
    del first
    gc.collect()
    assert settings() == before == (True, "")


@SCENARIOS.once
def a_graph_compiled_in_another_thread_is_right():
    def in_a_thread():
        found = []
        thread = threading.Thread(target=lambda: found.append(COMPILED()))
        thread.start()
        thread.join()
        return found[0]

    opt = wrapper()
    torch.compiler.reset()
    assert_equals_eager(opt, in_a_thread)


@SCENARIOS.over(["cache_key_tag", "donated_buffer"])
def a_setting_that_is_changed_back_is_noticed(option):
    opt = wrapper()
    if option == "cache_key_tag":
        torch.compiler.config.cache_key_tag = ""
    else:
        torch._functorch.config.donated_buffer = True
    torch.compiler.reset()
    with pytest.raises(torch_moo.InputError, match="compute the losses anew"):
        opt.backward(COMPILED())
    assert_equals_eager(opt)


@SCENARIOS.once
def a_torch_without_the_tag_is_right_without_the_cache():
    gc.collect()
    with pytest.MonkeyPatch.context() as patch:
        older = SimpleNamespace(compiler=SimpleNamespace(reset=torch.compiler.reset))
        older.compiler.is_compiling = torch.compiler.is_compiling
        patch.setattr("torch_moo.gradients._process.torch", older)
        assert_equals_eager(opt := wrapper())
    assert opt.last and not torch._inductor.config.fx_graph_cache


if __name__ == "__main__":
    if sys.argv[1] == "plain":
        sum(COMPILED()).backward()
    else:
        SCENARIOS.run(Path(sys.argv[1]))
