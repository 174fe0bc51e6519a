"""An inverse problem: a plume drifts and spreads at rates that nobody has measured."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.goals.jobs._job import Job, Rows, once
from benchmarks.training.jobs import mlp
from benchmarks.training.jobs._physics import _ends, _slopes

SPEED, DIFFUSIVITY = 0.4, 0.02


def inverse() -> Job:
    """Fit u, c and D in u_t + c u_x = D u_xx on the unit square, from 60 noisy readings.

    Judged by the root-mean-square error of u: on other noisy readings for validation, and on
    exact values for the test.
    """
    model, (train, validation, test) = _Plume(), _readings()
    sensors, readings = train

    def losses():
        inside, ends = torch.rand(96, 2).requires_grad_(), _ends(24)
        u_x, u_t = _slopes(model(inside), inside)
        spreading = model.log_diffusivity.exp() * _slopes(u_x, inside)[0]
        at_sensors, at_ends = model(torch.cat([sensors, ends])).split([len(sensors), 24])
        return {
            "readings": functional.mse_loss(at_sensors, readings),
            "equation": (u_t + model.speed * u_x - spreading).square().mean(),
            "boundary": functional.mse_loss(at_ends, concentration(ends)),
        }

    def judge(points, values):
        return functional.mse_loss(model(points), values).sqrt()

    return Job(model, losses, judge, validation, test, 1200, 2e-2)


class _Plume(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.network = mlp(2, 32, 32, 1, activation=nn.Tanh)
        self.speed = nn.Parameter(torch.tensor(0.0))
        self.log_diffusivity = nn.Parameter(torch.tensor(0.1).log())

    def forward(self, points: Tensor) -> Tensor:
        return self.network(4 * points - 2)[:, 0]


def concentration(points: Tensor) -> Tensor:
    """The solution at points (x, t): a Gaussian whose variance grows by 2 D in unit time."""
    x, t = points.unbind(1)
    variance = 0.1**2 + 2 * DIFFUSIVITY * t
    return 0.1 * variance.rsqrt() * torch.exp(-(x - 0.3 - SPEED * t).square() / (2 * variance))


@once
def _readings() -> list[Rows]:
    def read(count, noise):
        points = torch.rand(count, 2)
        return Rows(points, concentration(points) + noise * torch.randn(count))

    return [read(60, 0.03), read(120, 0.03), read(4000, 0.0)]
