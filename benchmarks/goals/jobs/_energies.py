"""Networks for an energy, which also learn from its slopes."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.goals.jobs._job import Job, Rows, once, squared_weights
from benchmarks.training.jobs import mlp

_METHANE = 0.63 * torch.tensor([[0, 0, 0], [1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
_FIRST, _SECOND = torch.combinations(torch.arange(5)).T


def forces() -> Job:
    """A landscape of wells from 100 noisy energies and forces. Judged on the energy alone.

    The validation energies are as noisy as those trained on. The test energies are exact.
    """
    network, (train, validation, test) = mlp(3, 40, 40, 1, activation=nn.Tanh), _landscape()
    places, energies, pulls = train

    def energy(places):
        return 10 * network(places)[:, 0]

    def losses():
        guessed_energies, guessed_pulls = with_forces(energy, places)
        return {
            "energy": functional.mse_loss(guessed_energies, energies),
            "forces": functional.mse_loss(guessed_pulls, pulls),
            "squares": squared_weights(network),
        }

    def judge(places, energies, _):
        return functional.mse_loss(energy(places), energies).sqrt()

    return Job(network, losses, judge, validation, test, 1000, 1e-2)


@once
def _landscape() -> list[Rows]:
    centres, depths = 3 * torch.rand(8, 3) - 1.5, 10 + 20 * torch.rand(8)

    def energy(places):
        wells = torch.exp(-(places[:, None] - centres).square().sum(2)) @ depths
        return 2 * places.square().sum(1) - wells + 10

    def sample(count, noise):
        places = 3 * torch.rand(count, 3) - 1.5
        exact = with_forces(energy, places)
        return Rows(places, *(part.detach() + noise * torch.randn_like(part) for part in exact))

    return [sample(100, 1.0), sample(150, 1.0), sample(3000, 0.0)]


def potential() -> Job:
    """A molecule of five atoms, from the energies, forces and virials of 300 of its shapes.

    Judged by the sum of the energy's and the forces' root-mean-square errors, each over its spread.
    """
    network, (train, validation, test) = mlp(10, 48, 48, 1, activation=nn.SiLU), _shapes()
    _, train_energies, train_pulls = train
    at_rest = _distances(_METHANE[None].to(train_pulls))
    offset, energy_spread = train_energies.mean(), train_energies.std()
    pull_spread = train_pulls.std()

    def energy(atoms):
        return network(5 * (at_rest / _distances(atoms) - 1))[:, 0] + offset

    def terms(atoms, energies, pulls):
        guessed_energies, guessed_pulls = with_forces(energy, atoms)
        misses = guessed_pulls - pulls
        return {
            "energy": functional.mse_loss(guessed_energies, energies),
            "forces": misses.square().mean(),
            "virial": (atoms.mT @ misses).square().mean(),
        }

    def judge(*columns):
        of_energy, of_forces, _ = terms(*columns).values()
        return of_energy.sqrt() / energy_spread + of_forces.sqrt() / pull_spread

    return Job(network, lambda: terms(*train.draw(32)), judge, validation, test, 800, 2e-2)


def _distances(atoms: Tensor) -> Tensor:
    """(shapes, 5, 3) -> (shapes, 10), one for each pair of atoms."""
    return (atoms[:, _FIRST] - atoms[:, _SECOND]).norm(dim=2)


@once
def _shapes() -> list[Rows]:
    def energy(atoms):
        """Morse bonds, and a stiffness of each angle that fades as its bonds stretch."""
        bonds = atoms[:, 1:] - atoms[:, :1]
        fading = torch.exp(-1.8 * (bonds.norm(dim=2) - 1.09))
        directions = functional.normalize(bonds, dim=2)
        bends = (directions @ directions.mT + 1 / 3).square() * fading[:, None] * fading[..., None]
        return 4.5 * (1 - fading).square().sum(1) + 1.8 * bends.triu(1).sum((1, 2))

    noise = 0.07 * torch.randn(1450, 5, 3)
    atoms = _METHANE.to(noise) + noise
    labels = (part.detach() for part in with_forces(energy, atoms))
    return Rows(atoms, *labels).split([300, 150, 1000])


@torch.enable_grad()
def with_forces(energy: Callable[[Tensor], Tensor], places: Tensor) -> tuple[Tensor, Tensor]:
    places = places.detach().requires_grad_()
    energies = energy(places)
    return energies, -torch.autograd.grad(energies.sum(), places, create_graph=True)[0]
