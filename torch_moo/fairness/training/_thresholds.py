"""Train a population of linear moves of a scorer's estimates. The scorer itself stays as it is."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import expit, logit
from torch import Tensor

from torch_moo.fairness.data import Sample
from torch_moo.fairness.metrics import Attribute, best_threshold
from torch_moo.fairness.models import build_model, decide
from torch_moo.fairness.training._parity_move import parity_move
from torch_moo.fairness.training._population import SHIFTS, shifted, sweep
from torch_moo.fairness.training._problem import FairProblem
from torch_moo.fairness.training._settings import Training, with_defaults
from torch_moo.fairness.training._tasks import Number, Task, classes_task, truth_of
from torch_moo.front import Front
from torch_moo.problems import layout_of

# Parity on the training rows can fall short on others, so the validation rows get more to choose
# from. The thresholds that have shed these shares of the gap move further by these factors.
_SHED = (0.6, 0.85)
_FURTHER = 1 + 0.02 * 1.5 ** np.arange(12)
# Of a number, these shares of the move to the groups' mean quantiles are tried.
_TOWARDS_MEAN = np.array([0.8, 0.9, 0.94, 0.96, 0.98, 0.99, 1, 1.01, 1.02, 1.04])
# Of several classes, these shares of the move to parity are.
_TOWARDS_PARITY = np.array([0.7, 0.8, 0.85, 0.9, 0.94, 0.97, 1, 1.03, 1.07, 1.12])


class _Plain(NamedTuple):
    """The best model without regard to groups: ``estimates @ weight.T + bias``."""

    task: Task
    weight: np.ndarray
    bias: np.ndarray
    unit: float = 1.0  # Training divides the outputs by this.

    @classmethod
    def of(cls, sample: Sample, estimates: np.ndarray, metric: str) -> "_Plain":
        if sample.classes == 2:
            threshold = best_threshold(metric, estimates[:, 0], sample.unit_weights)
            task = classes_task(sample, metric, threshold, counts_errors=True)
            return cls(task, np.eye(1), np.array([-threshold]), 2 * threshold * (1 - threshold))
        if sample.classes:  # What is at stake in each class, less that in the first.
            task = classes_task(sample, metric, counts_errors=True)
            first, others = task.costs[0], task.costs[1:]
            return cls(task, np.diag(others) + first, np.full(len(others), -first))
        return cls(Number(float(np.square(estimates).mean())), np.eye(1), np.zeros(1))


def train_thresholds(
    sample: Sample,
    attributes: Sequence[Attribute],
    training: Training,
    progress: bool | None = None,
    checkpoint: Path | None = None,
) -> Front:
    """Linear functions of ``sample.features``, which are a scorer's outputs.

    The first is the user's own model, if there is one, or else the best without regard to groups.
    """
    training, width = with_defaults(training, sample, attributes), max(sample.classes - 1, 1)
    # A minibatch takes a row from each stretch, so with like rows together it has little noise.
    labels = [sample.targets] if sample.classes else []
    sample = sample.take(np.lexsort((sample.features[:, 0], *labels, *sample.groups.T)))
    estimates, own, clues = np.hsplit(sample.features, [width, 2 * width])
    plain = _Plain.of(sample, estimates, training.metric)
    # Each clue is scaled by its size where it is large, be that in many rows or in few.
    sizes = np.sqrt(((clues**4).mean(0) + 1e-12) / ((clues**2).mean(0) + 1e-8))
    rows = sample._replace(features=(clues / sizes).astype(np.float32))
    # The trees' estimates are less noisy than the targets, but cannot show their own faults.
    trusted = sample.own is None and training.criterion not in ("group_loss", "equal_error")
    truth = estimates if trusted else truth_of(sample)
    task = plain.task if trusted or sample.classes else Number()

    def problem_with(offsets: np.ndarray) -> FairProblem:
        model = build_model(clues.shape[1], None, [0.0] * width, 0)
        return FairProblem(rows, attributes, training, model, task, truth, offsets)

    margins = (estimates @ plain.weight.T + plain.bias) / plain.unit
    problem = problem_with(margins)
    swept = sweep(problem, sample, attributes, training, progress, checkpoint)
    moves = _candidates(swept, sample.classes, training.criterion, plain, float(sizes[0]))
    if sample.classes > 2 and training.criterion == "demographic_parity":
        shares = torch.from_numpy(_TOWARDS_PARITY)[:, None]
        moves = torch.cat([moves, (shares * parity_move(rows, margins)).to(moves)])
    values, points = problem.evaluate(moves), _as_points(moves, plain, sizes)
    if sample.own is not None:
        as_it_stands = problem_with(_sure_margins(own) if sample.classes else own)
        values = torch.cat([as_it_stands.evaluate(moves[:1]), values])
        points = torch.cat([0 * points[:1], points])
        points[0, :-width].view(width, -1)[:, width : 2 * width] = torch.eye(width)
    layout = layout_of(build_model(sample.features.shape[1], None, [0.0] * width, 0))
    return Front(problem.names, values, points, layout)


def _candidates(swept: Front, classes: int, criterion: str, plain: _Plain, size: float) -> Tensor:
    """No move, the trained ones, and some variations. ``size`` is that of the first clue."""
    moves = torch.cat([0 * swept.parameters[:1], swept.parameters[1:]])
    if criterion == "group_loss":
        return moves
    moves = torch.cat([moves, _moved_further(swept)])
    if classes == 2:
        threshold = -plain.bias[0]
        shifts = (threshold - expit(logit(threshold) + SHIFTS)) / plain.unit
        moves = torch.cat([moves, shifted(moves[::3], shifts)])
    elif not classes and criterion == "demographic_parity":
        first_clue = moves.new_tensor(size * _TOWARDS_MEAN)[:, None] * torch.eye(1, moves.shape[1])
        moves = torch.cat([moves, first_clue])
    return moves


def _moved_further(swept: Front) -> Tensor:
    gaps = swept.values[:, 1:].sum(1).sqrt()
    anchors = [int((gaps - (1 - shed) * gaps[0]).abs().argmin()) for shed in _SHED]
    factors = swept.parameters.new_tensor(_FURTHER)[:, None, None]
    return (factors * swept.parameters[anchors]).flatten(0, 1)


def _as_points(moves: Tensor, plain: _Plain, sizes: np.ndarray) -> Tensor:
    """Add the plain model to each move, as weights on all of the scorer's outputs."""
    width = len(plain.bias)
    on_clues = plain.unit * moves[:, :-width].unflatten(1, (width, -1)) / moves.new_tensor(sizes)
    fixed = moves.new_tensor(np.hstack([plain.weight, 0 * plain.weight]))
    weights = torch.cat([fixed.expand(len(moves), -1, -1), on_clues], 2).flatten(1)
    return torch.cat([weights, plain.unit * moves[:, -width:] + moves.new_tensor(plain.bias)], 1)


def _sure_margins(logits: np.ndarray) -> np.ndarray:
    chosen = np.eye(logits.shape[1] + 1)[decide(logits.T)]
    return chosen[:, 1:] - chosen[:, :1]
