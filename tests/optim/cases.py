"""A small multi-task model, and every wrapper in every mode."""

from functools import partial
from typing import NamedTuple

import pytest
import torch
from torch import nn

import torch_moo

NAMES = ("a", "b", "c")


class Net(nn.Module):
    def __init__(self, m=3, dtype=torch.float64, trunk=None):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.trunk = trunk() if trunk else nn.Sequential(nn.Linear(5, 8), nn.Tanh())
            self.heads = nn.ModuleList(nn.Linear(8, 1) for _ in range(m))
        self.to(dtype)

    def forward(self, x, y):
        """The features, and one loss per head. The losses are ten times apart."""
        z = self.trunk(x)
        errors = [(head(z)[:, 0] - y[:, k]).square().mean() for k, head in enumerate(self.heads)]
        return z, [10.0**k * error for k, error in enumerate(errors)]


def batch(step, rows=16, dtype=torch.float64):
    generator = torch.Generator().manual_seed(step)
    x = torch.randn(rows, 5, generator=generator, dtype=torch.float64)
    return x.to(dtype), (x.roll(1, 1) + x.sum(1, keepdim=True).sin()).to(dtype)


def alternating(optimizer, m=3, **options):
    return torch_moo.Alternating(optimizer, [2, 1, 1, 1][:m], **options)


class Case(NamedTuple):
    name: str
    build: object
    features: bool = False

    @property
    def uses_old_gradients(self):
        return "incremental" in self.name

    @property
    def weighs_heads(self):
        return self.name.startswith(("balanced", "weighted_sum", "alternating"))

    @property
    def on_totals(self):
        """Whether each accumulated call replaces the direction with that of the totals."""
        return "exact" in self.name or self.name == "custom"

    def wrap(self, optimizer, m=3, **options):
        if self.name.startswith("alternating"):
            options["m"] = m
        return self.build(optimizer, **options)

    def start(self, model=None, optimizer=None, **options):
        model = model or Net()
        inner = (optimizer or partial(torch.optim.Adam, lr=1e-2))(model.parameters())
        return model, self.wrap(inner, len(model.heads), **options)

    def backward(self, opt, model, data, form=list, **options):
        z, losses = model(*data)
        return opt.backward(form(losses), features=z if self.features else None, **options)

    def train(self, opt, model, steps, form=list):
        dtype = next(model.parameters()).dtype
        for step in range(steps) if isinstance(steps, int) else steps:
            opt.zero_grad()
            self.backward(opt, model, batch(step, dtype=dtype), form)
            opt.step()
        return model


class Combining(Case):
    """The same, through ``combine``."""

    def backward(self, opt, model, data, form=list, scaler=None):
        total = opt.combine(form(model(*data)[1]))
        (total if scaler is None else scaler.scale(total)).backward()
        return opt.last


def with_goal(optimizer, **options):
    """The goal is the first loss of a `Net`, on other rows, from the optimizer's parameters."""
    return torch_moo.Balanced(optimizer, goal=partial(first_loss, optimizer), **options)


def first_loss(optimizer):
    weight, bias, head, offset = optimizer.param_groups[0]["params"][:4]
    x, y = batch(999, dtype=weight.dtype)
    return ((torch.tanh(x @ weight.T + bias) @ head.T + offset)[:, 0] - y[:, 0]).square().mean()


def mean_rule(gram):
    return torch.full((len(gram),), 1 / len(gram), dtype=gram.dtype)


CENTRAL = [
    Case("exact", torch_moo.CentralDescent),
    Case("incremental", partial(torch_moo.CentralDescent, mode="incremental")),
    Case("tracked", partial(torch_moo.CentralDescent, mode="tracked")),
    Case("features", torch_moo.CentralDescent, features=True),
]
MIN_NORM = [
    Case("min_norm-exact", torch_moo.MinNorm),
    Case("min_norm-incremental", partial(torch_moo.MinNorm, mode="incremental")),
    Case("min_norm-tracked", partial(torch_moo.MinNorm, mode="tracked")),
    Case("min_norm-features", torch_moo.MinNorm, features=True),
]
BALANCED = [
    Case("balanced-auto", torch_moo.Balanced),
    Case("balanced-exact", partial(torch_moo.Balanced, mode="exact")),
    Case("balanced-incremental", partial(torch_moo.Balanced, mode="incremental")),
    Case("balanced-features", torch_moo.Balanced, features=True),
]
AUTO = BALANCED[0]
SUM = Case("weighted_sum", torch_moo.WeightedSum)
ALTERNATING = [
    Case("alternating", alternating),
    Case("alternating-random", partial(alternating, order="random", momentum="separate", seed=3)),
]
CUSTOM = Case("custom", partial(torch_moo.MultiObjective, rule=mean_rule))
COMBINED = [
    Combining("balanced-combine", torch_moo.Balanced),
    Combining("weighted_sum-combine", partial(torch_moo.WeightedSum, weights=[1, 0.5, 2])),
    Combining("alternating-combine", alternating),
]
GOALS = [Case("balanced-goal", with_goal), Combining("balanced-goal-combine", with_goal)]
SIMULTANEOUS = [*CENTRAL, *MIN_NORM, *BALANCED, CUSTOM, SUM]
EVERY = [*SIMULTANEOUS, *ALTERNATING]
MODES = [*CENTRAL, SUM, ALTERNATING[0], AUTO]
EXACT, INCREMENTAL, TRACKED, FEATURES = CENTRAL
ONE_PASS = [TRACKED, SUM, ALTERNATING[0], AUTO]


def over(cases):
    return pytest.mark.parametrize("case", cases, ids=lambda case: case.name)


def named(losses):
    return dict(zip(NAMES, losses, strict=False))


def flat(tensors):
    return torch.cat([tensor.detach().to_dense().flatten() for tensor in tensors])


def grads(module):
    return flat(p.grad for p in module.parameters())


def gradient(loss, module):
    return flat(torch.autograd.grad(loss, list(module.parameters()), retain_graph=True))


def assert_same(model, other, tolerance=1e-9):
    first, second = flat(model.parameters()), flat(other.parameters())
    torch.testing.assert_close(first, second, rtol=tolerance, atol=tolerance)


def assert_same_state(first, second):
    if isinstance(first, dict):
        assert first.keys() == second.keys()
        assert_same_state(list(first.values()), [second[key] for key in first])
    elif isinstance(first, (list, tuple)):
        for pair in zip(first, second, strict=True):
            assert_same_state(*pair)
    elif isinstance(first, (torch.Tensor, float)):
        torch.testing.assert_close(first, second, rtol=0, atol=0, equal_nan=True)
    else:
        assert first == second
