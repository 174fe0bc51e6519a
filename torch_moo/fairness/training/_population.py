"""Train a population of networks, from accuracy alone to the strongest penalty."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from torch_moo._errors import InputError
from torch_moo.fairness.data import Sample
from torch_moo.fairness.metrics import Attribute, best_threshold
from torch_moo.fairness.models import Predictors, build_model
from torch_moo.fairness.training._problem import FairProblem
from torch_moo.fairness.training._settings import Training, with_defaults
from torch_moo.fairness.training._tasks import Number, Task, classes_task
from torch_moo.front import Front, spread_weights, train_sums
from torch_moo.problems import layout_of

_PILOT_STRENGTHS = [0.0, *np.logspace(-1.5, 3, 10)]
# Stronger penalties on distributions only drown the loss in the noise of a minibatch.
_ON_DISTRIBUTIONS = 0.05
_REFINING = 0.1  # The share of the rate for models that start from a similar pilot model.
_MOST_PARAMETERS = 100_000_000
# Of two classes, every third threshold is also raised and lowered for all rows, by these logits.
SHIFTS = np.outer([0.32, 0.75, 1.4, 2.2], [-1, 1]).ravel()


def train_population(
    sample: Sample,
    attributes: Sequence[Attribute],
    training: Training,
    progress: bool | None = None,
    checkpoint: Path | None = None,
    reserves: bool = False,
) -> Front:
    """Every trained network, dominated or not. The first is trained without regard to groups.

    Of two classes, ``reserves`` adds some of the fairer ones with their threshold moved. A rate
    far from one half is known more exactly, so few rows can often vouch for such a model.
    """
    training = with_defaults(training, sample, attributes)
    inputs, hidden = sample.features.shape[1], training.hidden if training.model == "mlp" else None
    if (training.population or 0) * inputs * (hidden or 1) > _MOST_PARAMETERS:
        raise InputError(
            f"{training.population} models on {inputs:,} encoded features pass the limit of "
            f"{_MOST_PARAMETERS:,} parameters. Lower population or hidden, or use fewer features."
        )
    task = _task(sample, attributes, training, hidden)
    model = build_model(inputs, hidden, task.start, int(training.seed))
    problem = FairProblem(sample, attributes, training, model, task)
    front = sweep(problem, sample, attributes, training, progress, checkpoint)
    if not reserves or sample.classes != 2:
        return front
    moved = shifted(front.parameters[3 * len(front) // 10 :: 3], SHIFTS)
    values = torch.cat([front.values, problem.evaluate(moved)])
    return front.with_points(torch.cat([front.parameters, moved]), values)


def shifted(points: Tensor, shifts: np.ndarray) -> Tensor:
    """The ``points`` once for each shift, which is added to their last parameter, the bias."""
    return torch.cat([torch.cat([points[:, :-1], points[:, -1:] + shift], 1) for shift in shifts])


def _task(
    sample: Sample, attributes: Sequence[Attribute], training: Training, hidden: int | None
) -> Task:
    """With the classes weighted as serves the metric."""
    if sample.classes != 2:
        return classes_task(sample, training.metric) if sample.classes else Number()
    chances = sample.targets.astype(float)
    if training.metric == "f1":  # That depends on how well the classes can be told apart.
        task = classes_task(sample, "accuracy")
        model = build_model(sample.features.shape[1], hidden, task.start, training.seed)
        plain = dataclasses.replace(training, criterion="demographic_parity")
        problem = FairProblem(sample, attributes, plain, model, task)
        weights = _weights(np.zeros(1), torch.ones(1, len(attributes), dtype=torch.float64))
        options: Any = {"iterations": training.iterations, "lr": training.lr, "seed": training.seed}
        points = train_sums(problem, weights, progress=False, **options).parameters
        chances = expit(Predictors(points, layout_of(model)).outputs(0, sample.features))
    threshold = best_threshold(training.metric, chances, sample.unit_weights)
    return classes_task(sample, training.metric, threshold)


def sweep(
    problem: FairProblem,
    sample: Sample,
    attributes: Sequence[Attribute],
    training: Training,
    progress: bool | None,
    checkpoint: Path | None,
) -> Front:
    """One model for each weighting of the objectives. ``training`` has its defaults filled in."""
    population, lr = training.population, training.lr
    assert population is not None and lr is not None

    def train(weights: Tensor, starts: Tensor | None, lr: float, checkpoint: Path | None) -> Front:
        options = {"iterations": training.iterations, "lr": lr, "seed": training.seed}
        front = train_sums(
            problem, weights, starts=starts, progress=progress, checkpoint=checkpoint, **options
        )
        if not front.values.isfinite().all():
            raise InputError("Training diverged. Lower lr.")
        return front

    generator = torch.Generator().manual_seed(int(training.seed))
    if training.criterion == "group_loss":
        # Groups' losses, weighted by their sizes, add up to the loss on all the rows.
        sizes = [
            np.bincount(groups, sample.unit_weights, len(attribute.groups))
            for groups, attribute in zip(sample.groups.T, attributes, strict=True)
        ]
        pooled = torch.tensor(np.concatenate(sizes) / sample.groups.size)[None]
        pilot = train(pooled, None, lr, None)
        others = _spread(len(problem.names), population - 1, generator)
        return train(torch.cat([pooled, others]), pilot.parameters[0], lr / 2, checkpoint)

    # Which strengths matter differs by orders of magnitude between tables, so a few scout first.
    even = torch.ones(1, len(attributes), dtype=torch.float64)
    unit = _ON_DISTRIBUTIONS if problem.by_distribution else 1
    pilot = train(_weights(unit * np.array(_PILOT_STRENGTHS), even), None, lr, None)
    places = _even_places(pilot.values.numpy(), problem.task.constant_loss, population)
    strengths = np.interp(places, range(len(pilot)), _PILOT_STRENGTHS)
    geometric = np.exp(np.interp(places, range(1, len(pilot)), np.log(_PILOT_STRENGTHS[1:])))
    strengths = unit * np.where(places < 1, strengths, geometric)
    directions = even.repeat(population, 1)
    if len(attributes) > 1:
        # Every other model stresses all attributes alike, since a gap is the largest of theirs.
        directions[1::2] = len(attributes) * _spread(len(attributes), population // 2, generator)
    starts = pilot.parameters[places.astype(int)]
    return train(_weights(strengths, directions), starts, lr * _REFINING, checkpoint)


def _weights(strengths: np.ndarray, directions: Tensor) -> Tensor:
    penalties = torch.tensor(strengths)[:, None] * directions
    return torch.cat([torch.ones_like(penalties[:, :1]), penalties], 1)


def _spread(objectives: int, count: int, generator: torch.Generator) -> Tensor:
    """``count`` weight vectors from all over the simplex, in random order."""
    weights = spread_weights(objectives, max(count, objectives), generator).double()
    return weights[torch.randperm(len(weights), generator=generator)[:count]]


def _even_places(values: np.ndarray, constant: float, count: int) -> np.ndarray:
    """Fractional indices into the pilot's models that are evenly spaced along its front."""
    # Both run from 0 to 1: the loss up to a constant model's, and the gap down to none.
    loss = np.clip((values[:, 0] - values[0, 0]) / max(constant - values[0, 0], 1e-3), 0, 1)
    gap = np.sqrt(values[:, 1:].sum(1))
    gap = np.minimum.accumulate(gap) / max(gap[0], 1e-6)
    steps = np.hypot(np.diff(np.maximum.accumulate(loss)), np.diff(gap)) + 0.03
    length = np.concatenate([[0], np.cumsum(steps)])
    return np.interp(np.linspace(0, length[-1], count), length, range(len(length)))
