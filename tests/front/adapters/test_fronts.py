"""The fronts that adapters find, against closed forms."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from tests.front.adapters.jobs import SHORT, X, losses, problem
from torch_moo.front import hypervolume_share, trace
from torch_moo.problems import ModuleProblem

ALONG = torch.linspace(0, 1, 201, dtype=torch.float64)


def point(*coordinates):
    model = nn.Linear(len(coordinates), 1, bias=False).double()
    model.weight.data[0] = torch.tensor(coordinates)
    return model


def test_a_convex_front_is_covered_in_order():
    def distances(model, batch):
        return [(model.weight - centre).square().sum() for centre in torch.eye(3)[:2]]

    front = trace(ModuleProblem(point(0.3, -1, 2), distances), "adapters", lr=0.02)
    exact = 2 * torch.stack([ALONG**2, (1 - ALONG) ** 2], 1)
    assert hypervolume_share(front, exact) > 0.97
    # More preference for a loss never raises it, except where it has already arrived at 0.
    first, second = front.evaluate(None, torch.stack([ALONG, 1 - ALONG], 1)[::10]).clamp(min=0.02).T
    assert (first.diff() <= 0).all()
    assert (second.diff() >= 0).all()


@pytest.mark.parametrize("noise", [0, 0.02])
def test_a_concave_front_is_covered_where_weighted_sums_reach_only_its_ends(noise):
    def quarter_circle(model, batch):
        turn, off = model.weight[0]
        angle, radius = turn.sigmoid() * torch.pi / 2, 1 + (off - turn).square()
        error = noise * torch.randn(2) * model.training
        return [radius * angle.sin() + error[0], radius * angle.cos() + error[1]]

    front = trace(ModuleProblem(point(0.5, -0.5), quarter_circle), "adapters", lr=0.02)
    angles = torch.atan2(*front.values.T).rad2deg()
    assert (front.values.norm(dim=1)[(angles - 45).abs() < 30] < 1.01).all()
    assert angles.diff(prepend=torch.zeros(1), append=torch.full([1], 90)).max() < 15


def test_each_of_three_objectives_is_best_at_its_own_corner():
    def distances(model, batch):
        return [(model.weight - centre).square().sum() for centre in torch.eye(3)]

    front = trace(ModuleProblem(point(0, 0, 2), distances), "adapters", lr=0.02)
    assert (front.evaluate(None, torch.eye(3)).diagonal() < 0.1).all()  # Of about 2.
    centre = front.module_for([1, 1, 1]).weight[0]
    assert centre.tolist() == pytest.approx([1 / 3] * 3, abs=0.1)


def test_the_units_and_offsets_of_the_losses_change_nothing():
    def rescaled(model, batch):
        near, far = losses(model, batch).values()
        return {"near": 1e-9 * near, "far": 1e6 * (far - 100)}

    plain, other = (
        trace(problem(losses=function), "adapters", **SHORT | {"iterations": 40})
        for function in (losses, rescaled)
    )
    torch.testing.assert_close(other.module(1)(X), plain.module(1)(X), rtol=0, atol=1e-4)


def test_a_penalty_that_a_constant_model_satisfies_does_not_stop_the_learning():
    torch.manual_seed(0)
    x = torch.randn(2000, 6)
    group = (x[:, 0] + torch.randn(2000) > 0).float()
    y = (x[:, 0] + x[:, 1] > 0).float()

    def fair(model, batch):
        x, y, group = batch
        logits = model(x)[:, 0]
        gap = logits.sigmoid() @ (group / group.sum() - (1 - group) / (1 - group).sum())
        return {"error": F.binary_cross_entropy_with_logits(logits, y), "gap": gap.square()}

    model = nn.Sequential(nn.Linear(6, 16), nn.ReLU(), nn.Linear(16, 1))
    front = trace(problem(model, (x, y, group), 200, fair), "adapters", lr=0.01, epochs=30)

    def accuracy(model):
        return ((model(x)[:, 0] > 0) == y).float().mean()

    # The second feature alone is right 3 times in 4, and has no gap.
    assert accuracy(front.module_for({"error": 1})) > 0.97
    assert accuracy(front.module_under({"gap": 1e-3})) > 0.73


def test_an_objective_that_few_batches_have_is_still_learned():
    x = torch.randn(200, 2, generator=torch.Generator().manual_seed(0)).double()

    def by_group(model, batch):
        x, rare = batch
        errors = (model(x)[:, 0] - torch.where(rare, -x[:, 0], x[:, 0])).square()
        return {"common": errors[~rare].mean(), "rare": errors[rare].mean() if rare.any() else None}

    job = problem(point(0, 1), (x, torch.arange(200) >= 194), 10, by_group)
    assert (trace(job, "adapters", lr=0.03, iterations=400).values.amin(0) < 0.05).all()


def test_at_a_high_rate_the_adapters_leave_the_network_alive():
    torch.manual_seed(0)
    x = torch.rand(256, 16)
    y = torch.relu(x @ torch.randn(16, 8)).sin()

    def halves(model, batch):
        return (model(batch[0]) - batch[1]).square().view(-1, 2, 4).mean((0, 2))

    def alive(model):
        return (model[:4](x) > 0).any(0).sum().item()

    layers = nn.Linear(16, 24), nn.ReLU(), nn.Linear(24, 48), nn.ReLU(), nn.Linear(48, 8)
    job = problem(model := nn.Sequential(*layers), (x, y), None, halves)
    point = trace(job, "adapters", lr=0.02, iterations=150, population=3).module_for([1, 1])
    adam = torch.optim.Adam(model.parameters(), 0.02)
    for _ in range(150):
        adam.zero_grad()
        halves(model, (x, y)).sum().backward()
        adam.step()
    assert alive(point) >= 0.4 * alive(model)


def test_a_users_optimizer_is_used():
    made = []

    def sgd(parameters):
        made.append(torch.optim.SGD(parameters, lr=0.003, momentum=0.9))
        return made[-1]

    front = trace(problem(), "adapters", optimizer=sgd, iterations=150, population=3)
    assert all("momentum_buffer" in state for state in made[-1].state.values())
    assert made[-1].param_groups[0]["lr"] < 1e-5
    assert (front.values.amin(0) < 0.5).all()
