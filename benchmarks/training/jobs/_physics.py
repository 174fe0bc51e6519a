"""Physics-informed networks. Each is judged by its relative L2 error against the solution."""

from collections.abc import Callable
from functools import cache
from math import pi, sqrt

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.training.jobs._job import Job, fixed_generator, mlp


def wave() -> Job:
    """u_tt = 4 u_xx on the unit square, from a sine at rest."""
    network = mlp(2, 40, 40, 40, 1, activation=nn.Tanh)

    def u(points):
        return network(2 * points - 1)[:, 0]

    def solution(points):
        return torch.sin(pi * points[:, 0]) * torch.cos(2 * pi * points[:, 1])

    def batch():
        return torch.rand(128, 2), _ends(64), _start(64)

    def losses(batch):
        inside, ends, start = batch
        u_x, u_t = _slopes(u(inside.requires_grad_()), inside)
        at_start = u(start.requires_grad_())
        return {
            "equation": _mean_square(_slopes(u_t, inside)[1] - 4 * _slopes(u_x, inside)[0]),
            "boundary": _mean_square(u(ends)),
            "initial value": _mean_square(at_start - solution(start.detach())),
            "initial speed": _mean_square(_slopes(at_start, start)[1]),
        }

    return Job(network, batch, losses, lambda _: [_error(u, solution, _grid(0, 1))], steps=2500)


def kovasznay() -> Job:
    """Steady Navier-Stokes flow behind a grid, at a Reynolds number of 40."""
    network, viscosity = mlp(2, 40, 40, 40, 3, activation=nn.Tanh), 1 / 40
    decay = 1 / (2 * viscosity) - sqrt(1 / (4 * viscosity**2) + 4 * pi**2)
    size, centre = torch.tensor([0.75, 1.0]), torch.tensor([0.25, 0.5])

    def solution(points):
        wake, angle = torch.exp(decay * points[:, 0]), 2 * pi * points[:, 1]
        fields = 1 - wake * angle.cos(), decay / (2 * pi) * wake * angle.sin(), (1 - wake**2) / 2
        return torch.stack(fields, 1)

    def batch():
        return (2 * torch.rand(128, 2) - 1) * size + centre, _edge(128) * size + centre

    def losses(batch):
        inside, edge = batch
        u, v, p = network(inside.requires_grad_()).unbind(1)
        (u_x, u_y), (v_x, v_y), (p_x, p_y) = (_slopes(field, inside) for field in (u, v, p))

        def momentum(along_x, along_y, pressure):
            laplacian = _slopes(along_x, inside)[0] + _slopes(along_y, inside)[1]
            return _mean_square(u * along_x + v * along_y + pressure - viscosity * laplacian)

        return {
            "x momentum": momentum(u_x, u_y, p_x),
            "y momentum": momentum(v_x, v_y, p_y),
            "continuity": _mean_square(u_x + v_y),
            "boundary": _mean_square(network(edge) - solution(edge)),
        }

    grid = _grid(-1, 1) * size + centre
    return Job(network, batch, losses, lambda _: [_error(network, solution, grid)], steps=2000)


def helmholtz() -> Job:
    """u_xx + u_yy + u = q on [-1, 1]², with u = sin(πx) sin(2πy) and so zero on the boundary."""
    network = mlp(2, 32, 32, 32, 1, activation=nn.Tanh)

    def u(points):
        return network(points)[:, 0]

    def solution(points):
        return torch.sin(pi * points[:, 0]) * torch.sin(2 * pi * points[:, 1])

    def batch():
        return 2 * torch.rand(128, 2) - 1, _edge(64)

    def losses(batch):
        inside, edge = batch
        values = u(inside.requires_grad_())
        u_x, u_y = _slopes(values, inside)
        laplacian = _slopes(u_x, inside)[0] + _slopes(u_y, inside)[1]
        source = (1 - 5 * pi**2) * solution(inside.detach())
        return {
            "equation": _mean_square(laplacian + values - source),
            "boundary": _mean_square(u(edge)),
        }

    return Job(network, batch, losses, lambda _: [_error(u, solution, _grid(-1, 1))], steps=1500)


_VISCOSITY = 0.05 / pi


def burgers() -> Job:
    """u_t + u u_x = ν u_xx for x in [-1, 1] and t in [0, 1]. A sine steepens into a front."""
    network = mlp(2, 32, 32, 32, 1, activation=nn.Tanh)
    size, corner = torch.tensor([2.0, 1.0]), torch.tensor([-1.0, 0.0])

    def u(points):
        return network(points)[:, 0]

    def batch():
        return [points * size + corner for points in (torch.rand(128, 2), _ends(64), _start(64))]

    def losses(batch):
        inside, ends, start = batch
        values = u(inside.requires_grad_())
        u_x, u_t = _slopes(values, inside)
        return {
            "equation": _mean_square(u_t + values * u_x - _VISCOSITY * _slopes(u_x, inside)[0]),
            "boundary": _mean_square(u(ends)),
            "initial value": _mean_square(u(start) + torch.sin(pi * start[:, 0])),
        }

    grid = _grid(0, 1) * size + corner
    return Job(network, batch, losses, lambda _: [_error(u, cole_hopf, grid)], steps=1500)


def cole_hopf(points: Tensor) -> Tensor:
    """The solution of `burgers`: the Cole-Hopf integral, by Gauss-Hermite quadrature."""
    nodes, weights = map(torch.tensor, np.polynomial.hermite.hermgauss(100))
    x, t = points.double().T[:, :, None]
    origin = pi * (x - (4 * _VISCOSITY * t).sqrt() * nodes)
    density = (weights.log() - origin.cos() / (2 * pi * _VISCOSITY)).softmax(1)
    return -(density * origin.sin()).sum(1).to(points.dtype)


def diffusivity() -> Job:
    """Find D = 0.1 in u_t = D u_xx from 100 noisy readings. Judged on D, and on u."""
    model = nn.ModuleDict({"u": mlp(2, 32, 32, 32, 1, activation=nn.Tanh)})
    model.coefficient = nn.Parameter(torch.tensor(1.0))

    def u(points):
        return model["u"](2 * points - 1)[:, 0]

    def solution(points):
        x, fading = pi * points[:, 0], torch.exp(-0.1 * pi**2 * points[:, 1])
        return fading * x.sin() + 0.5 * fading**9 * (3 * x).sin()

    fixed = fixed_generator()
    sensors = torch.rand(100, 2, generator=fixed)
    readings = solution(sensors) + 0.01 * torch.randn(100, generator=fixed)

    def losses(batch):
        inside, ends = batch
        u_x, u_t = _slopes(u(inside.requires_grad_()), inside)
        return {
            "equation": _mean_square(u_t - model.coefficient * _slopes(u_x, inside)[0]),
            "boundary": _mean_square(u(ends)),
            "readings": _mean_square(u(sensors) - readings),
        }

    def errors(_):
        return [abs(float(model.coefficient) / 0.1 - 1), _error(u, solution, _grid(0, 1))]

    return Job(model, lambda: (torch.rand(128, 2), _ends(64)), losses, errors, steps=1200)


def klein_gordon() -> Job:
    """u_tt - u_xx + u³ = f on the unit square, with u = x cos(3πt) + (xt)³."""
    network = mlp(2, 32, 32, 32, 1, activation=nn.Tanh)

    def u(points):
        return network(2 * points - 1)[:, 0]

    def solution(points):
        x, t = points.unbind(1)
        return x * torch.cos(3 * pi * t) + (x * t) ** 3

    def source(points):
        x, t = points.unbind(1)
        linear = -9 * pi**2 * x * torch.cos(3 * pi * t) + 6 * x**3 * t - 6 * x * t**3
        return linear + solution(points) ** 3

    def batch():
        return torch.rand(128, 2), _ends(64), _start(64)

    def losses(batch):
        inside, ends, start = batch
        values, at_start = u(inside.requires_grad_()), u(start.requires_grad_())
        u_x, u_t = _slopes(values, inside)
        waves = _slopes(u_t, inside)[1] - _slopes(u_x, inside)[0]
        return {
            "equation": _mean_square(waves + values**3 - source(inside.detach())),
            "boundary": _mean_square(u(ends) - solution(ends)),
            "initial value": _mean_square(at_start - solution(start.detach())),
            "initial speed": _mean_square(_slopes(at_start, start)[1]),
        }

    return Job(network, batch, losses, lambda _: [_error(u, solution, _grid(0, 1))], steps=1500)


def growth_rate() -> Job:
    """Find r = 6 in u_t = u_xx + r u (1 - u) from 100 noisy readings. Judged on r, and on u."""
    model = nn.ModuleDict({"u": mlp(2, 32, 32, 32, 1, activation=nn.Tanh)})
    model.coefficient = nn.Parameter(torch.tensor(4.0))
    size, corner = torch.tensor([10.0, 1.0]), torch.tensor([-3.0, 0.0])

    def u(points):
        return model["u"](2 * (points - corner) / size - 1)[:, 0]

    def solution(points):
        """The travelling front of Ablowitz and Zeppetella."""
        return (1 + torch.exp(points[:, 0] - 5 * points[:, 1])) ** -2

    fixed = fixed_generator()
    sensors = torch.rand(100, 2, generator=fixed) * size + corner
    readings = solution(sensors) + 0.01 * torch.randn(100, generator=fixed)

    def batch():
        return [points * size + corner for points in (torch.rand(128, 2), _ends(64))]

    def losses(batch):
        inside, ends = batch
        values = u(inside.requires_grad_())
        u_x, u_t = _slopes(values, inside)
        growth = model.coefficient * values * (1 - values)
        return {
            "equation": _mean_square(u_t - _slopes(u_x, inside)[0] - growth),
            "boundary": _mean_square(u(ends) - solution(ends)),
            "readings": _mean_square(u(sensors) - readings),
        }

    def errors(_):
        grid = _grid(0, 1) * size + corner
        return [abs(float(model.coefficient) / 6 - 1), _error(u, solution, grid)]

    return Job(model, batch, losses, errors, steps=1200)


def convection() -> Job:
    """Krishnapriyan and others' u_t + 10 u_x = 0, from a sine, with ends that join."""
    network = mlp(2, 32, 32, 32, 1, activation=nn.Tanh)

    def u(points):
        return network(2 * points - 1)[:, 0]

    def solution(points):
        return torch.sin(2 * pi * points[:, 0] - 10 * points[:, 1])

    def losses(batch):
        inside, times, start = batch
        u_x, u_t = _slopes(u(inside.requires_grad_()), inside)
        left, right = (u(torch.stack([0 * times + end, times], 1)) for end in (0, 1))
        return {
            "equation": _mean_square(u_t + 10 * u_x / (2 * pi)),
            "boundary": _mean_square(left - right),
            "initial value": _mean_square(u(start) - solution(start)),
        }

    def batch():
        return torch.rand(128, 2), torch.rand(32), _start(64)

    return Job(network, batch, losses, lambda _: [_error(u, solution, _grid(0, 1))], steps=1000)


def poisson() -> Job:
    """Wang, Yu and Perdikaris's u_xx = f on [0, 1], with u = sin(4πx)."""
    network = mlp(1, 32, 32, 1, activation=nn.Tanh)

    def u(points):
        return network(4 * points - 2)[:, 0]

    def solution(points):
        return torch.sin(4 * pi * points[:, 0])

    def losses(inside):
        (u_x,) = _slopes(u(inside.requires_grad_()), inside)
        source = -16 * pi**2 * solution(inside.detach())
        return {
            "equation": _mean_square(_slopes(u_x, inside)[0] - source),
            "boundary": _mean_square(u(torch.tensor([[0.0], [1.0]]))),
        }

    def errors(_):
        return [_error(u, solution, torch.linspace(0, 1, 256)[:, None])]

    return Job(network, lambda: torch.rand(64, 1), losses, errors, steps=1000)


def _slopes(values: Tensor, points: Tensor) -> tuple[Tensor, ...]:
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0].unbind(1)


def _mean_square(values: Tensor) -> Tensor:
    return values.square().mean()


def _ends(count: int) -> Tensor:
    """Points (x, t) of the unit square with x = 0 or 1."""
    return torch.stack([torch.randint(2, (count,)).float(), torch.rand(count)], 1)


def _start(count: int) -> Tensor:
    """Points (x, t) of the unit square with t = 0."""
    return torch.stack([torch.rand(count), torch.zeros(count)], 1)


def _edge(count: int) -> Tensor:
    """Points on the boundary of [-1, 1]²."""
    points = 2 * _ends(count) - 1
    return torch.where(torch.rand(count, 1) < 0.5, points, points.flip(1))


@cache
def _grid(low: float, high: float) -> Tensor:
    side = torch.linspace(low, high, 64)
    return torch.cartesian_prod(side, side)


def _error(guess: Callable, solution: Callable, points: Tensor) -> float:
    truth = solution(points)
    return float((guess(points) - truth).norm() / truth.norm())
