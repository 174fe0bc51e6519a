"""``adapt="trainable"`` leaves frozen tensors alone."""

import copy

import pytest
import torch
from torch import nn

from torch_moo import InputError
from torch_moo.front import trace
from torch_moo.problems import ModuleProblem

X = torch.randn(64, 6, generator=torch.Generator().manual_seed(0))
SHORT = {"iterations": 80, "lr": 0.02, "population": 3}


def base():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(6, 6), nn.BatchNorm1d(6), nn.Linear(6, 6))


def test_a_point_of_a_peft_model_saves_as_an_adapter_with_the_losses_reported(tmp_path):
    peft = pytest.importorskip("peft")

    def losses(model, x):
        out = model(x)
        with torch.no_grad(), model.disable_adapter():
            reference = model(x)
        return {"fit": (out - x).square().mean(), "drift": (out - reference).square().mean()}

    model = peft.get_peft_model(base(), peft.LoraConfig(r=2, target_modules=["0", "2"]))
    front = trace(ModuleProblem(model, losses, X), "adapters", **SHORT)
    front.module(0).save_pretrained(tmp_path)
    served = peft.PeftModel.from_pretrained(base(), tmp_path).eval()
    found = [loss.item() for loss in losses(served, X).values()]
    assert found == pytest.approx(front.values[0].tolist(), rel=1e-4)
    assert front.values[0, 0] < 0.8 * front.values[-1, 0]


def test_frozen_layers_get_no_gradient_and_stay_as_they_are_by_default():
    def losses(model, x):
        seen.append(model[0].weight.requires_grad)
        return {"up": (model(x) - x).square().mean(), "down": (model(x) + x).square().mean()}

    model, seen = base(), []
    model[:2].requires_grad_(False)
    problem, before = ModuleProblem(model, losses, X), copy.deepcopy(model[:2].state_dict())
    seen.clear()
    point = trace(problem, "adapters", **SHORT).module(0)
    torch.testing.assert_close(point[:2].state_dict(), before, rtol=0, atol=0)
    assert set(seen) == {False}
    point = trace(problem, "adapters", adapt="all", iterations=2).module(0)
    assert not torch.equal(point[0].weight, model[0].weight)
    with pytest.raises(InputError, match="Every parameter is frozen"):
        trace(ModuleProblem(model.requires_grad_(False), losses, X), "adapters", adapt="trainable")
