"""Calling the goal never harms the run."""

import math
from functools import partial

import pytest
import torch
from torch import nn

import torch_moo
from tests.optim.cases import GOALS, Net, assert_same, batch, gradient, grads, over

STILL = partial(torch.optim.SGD, lr=0)
ADAM = partial(torch.optim.Adam, lr=1e-2)


def balanced(model, goal, optimizer=ADAM):
    return torch_moo.Balanced(optimizer(model.parameters()), goal=goal)


def held_out(model, dtype=torch.float64):
    return model(*batch(999, dtype=dtype))[1]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_under_a_scaler_the_goals_unit_changes_nothing(unit):
    def run(unit):
        model, scaler = Net(dtype=torch.float32), torch.amp.GradScaler("cpu", init_scale=64.0)
        forward = torch.autocast("cpu", torch.float16)(model.forward)
        opt = balanced(model, lambda: unit * held_out(forward, torch.float32)[0])
        for step in range(60):
            opt.zero_grad()
            opt.backward(forward(*batch(step, dtype=torch.float32))[1], scaler=scaler)
            scaler.step(opt)
            scaler.update()
        return opt.last.weights / opt.last.weights[0]

    torch.testing.assert_close(run(unit), run(1.0), rtol=0.1, atol=0)


class Normalised(Net):
    def __init__(self):
        super().__init__(trunk=lambda: nn.Sequential(nn.Linear(5, 8), nn.BatchNorm1d(8)))

    def validate(self, x, y):
        """It calls no module, so no forward hook can see it."""
        norm = self.trunk[1]
        z = nn.functional.linear(x, self.trunk[0].weight)
        z = nn.functional.batch_norm(z, norm.running_mean, norm.running_var, training=True)
        return (z[:, 0] - y[:, 0]).square().mean()


@pytest.mark.parametrize("route", ["the module", "a method", "a compiled module"])
@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_held_out_rows_stay_out_of_buffers(route):
    model, reference, (x, y) = Normalised(), Normalised(), batch(99)
    if route == "a compiled module":
        model.compile(backend="eager")
    goal = model.validate if route == "a method" else lambda *rows: model(*rows)[1][0]
    GOALS[1].train(balanced(model, partial(goal, x + 50, y), STILL), model, 25)
    for step in range(25):
        reference(*batch(step))
    torch.testing.assert_close(model.state_dict(), reference.state_dict())


@over(GOALS)
def test_steps_follow_the_training_gradient_where_its_memory_is_reused(case):
    model = Net()
    memory = torch.zeros_like(weight := model.trunk[0].weight)

    class Replayed(torch.autograd.Function):
        """``.grad`` becomes a view of ``memory``, as it does of a CUDA graph's."""

        @staticmethod
        def forward(ctx, weight):
            return weight.clone()

        @staticmethod
        def backward(ctx, gradient):
            return memory.copy_(gradient).detach()

    def forward(*rows):
        return torch.func.functional_call(model, {"trunk.0.weight": Replayed.apply(weight)}, rows)

    opt, calls = balanced(model, lambda: calls.append(1) or held_out(forward)[0], STILL), []
    for step in range(50):
        opt.zero_grad()
        case.backward(opt, forward, batch(step))
        before = weight.grad.clone()
        opt.step()
        assert torch.equal(weight.grad, before)
    assert len(calls) > 1


class Packed(torch.Tensor):
    """Like torchao's 8-bit states, it supports next to nothing but ``dequantize``."""

    def __new__(cls, values):
        return torch.Tensor._make_wrapper_subclass(cls, values.shape, dtype=values.dtype)

    def __init__(self, values):
        self.dequantize = lambda: values

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        raise NotImplementedError(operation)


class PackedAdam(torch.optim.Adam):
    def step(self):
        for state in self.state.values():
            state["exp_avg_sq"] = state["exp_avg_sq"].dequantize()
        super().step()
        for state in self.state.values():
            state["exp_avg_sq"] = Packed(state["exp_avg_sq"])


def test_moments_in_a_tensor_subclass_count_as_plain_ones():
    models = Net(), Net()
    for model, kind in zip(models, (ADAM, partial(PackedAdam, lr=1e-2)), strict=True):
        GOALS[0].train(balanced(model, lambda m=model: held_out(m)[0], kind), model, 40)
    assert_same(*models)


def test_a_goal_that_runs_out_of_batches_does_not_end_the_loop_quietly():
    model, batches = Net(), iter([batch(999)])
    with pytest.raises(torch_moo.InputError, match="run out of held-out batches"):
        GOALS[0].train(balanced(model, lambda: model(*next(batches))[1][0]), model, 40)


@over(GOALS)
def test_a_held_out_batch_that_is_not_finite_is_passed_over(case):
    model, factors = Net(), iter([1, math.nan, math.inf, *[1] * 99])
    opt = balanced(model, lambda: next(factors) * held_out(model)[0], STILL)
    with pytest.warns(UserWarning, match="passed over"):
        case.train(opt, model, 99)
    total = opt.last.weights @ torch.stack(model(*batch(98))[1])
    assert grads(model).isfinite().all()
    assert sum(opt.last.active) == 1 or torch.allclose(grads(model), gradient(total, model))


def test_a_mapping_lowers_each_loss_relative_to_its_size():
    """So it steers as the sum of their logarithms does, whatever their units."""

    def weights(goal):
        model = Net()
        opt = balanced(model, lambda: goal(held_out(model)))
        GOALS[0].train(opt, model, 60)
        return opt.last.weights

    expected = weights(lambda losses: torch.stack(losses).log().mean().exp())
    found = weights(lambda xs: {"a": 1e6 * xs[0], "b": xs[1], "c": 1e-3 * xs[2], "accuracy": 0.5})
    torch.testing.assert_close(found, expected)
