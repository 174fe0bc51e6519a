"""Accuracy against fairness, as a problem for the front methods."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_moo._errors import InputError
from torch_moo.fairness.data import Sample
from torch_moo.fairness.metrics import (
    Attribute,
    cells_of,
    disparity,
    membership,
    soft_levels,
    totals_below,
)
from torch_moo.fairness.models import blocks, forward, layers_of, take_rows
from torch_moo.fairness.training._settings import Training
from torch_moo.fairness.training._tasks import Task, truth_of
from torch_moo.problems import Draws, Problem, layout_of

_TYPICAL_ROWS = 4096
_LEAST_SPREAD = 0.003  # Of predictions, in standard units. It keeps a constant's gradient finite.


class Batch(NamedTuple):
    features: Any
    truth: Tensor  # (width, rows)
    offsets: Tensor | None  # (width, rows)
    weights: Tensor  # (rows,): how many training rows each stands for.
    cells: list[Tensor]  # For each attribute, (rows,).
    members: Tensor  # (rows, cells): those weights, in the cells that each row belongs to.


class FairProblem(Problem):
    """The task's loss and one penalty per attribute; or, for ``group_loss``, each group's loss.

    A cell is a group, or a class within a group, that the criterion compares. ``truth`` replaces
    the targets in the loss, and ``offsets`` are added to the outputs. Both are (rows, width).
    """

    def __init__(
        self,
        sample: Sample,
        attributes: Sequence[Attribute],
        training: Training,
        model: nn.Module,
        task: Task,
        truth: np.ndarray | None = None,
        offsets: np.ndarray | None = None,
    ) -> None:
        criterion, batch_size = training.criterion, training.batch_size or len(sample.targets)
        self.task, self._criterion = task, criterion
        self._features, self._template = sample.features, model
        self._truth = _by_output(truth_of(sample) if truth is None else truth)
        self._offsets = None if offsets is None else _by_output(offsets)
        self._weight_decay, self._layout = training.weight_decay or 0.0, layout_of(model)
        self.by_distribution = criterion == "demographic_parity" and not sample.classes
        start = nn.utils.parameters_to_vector(model.parameters()).detach()
        self._region = torch.stack([start - 1, start + 1])
        if criterion == "group_loss":
            self.names = tuple(f"{a.name}_{group}" for a in attributes for group in a.groups)
        else:
            loss = "classification" if sample.classes else "regression"
            self.names = (loss, *(f"{criterion}_{a.name}" for a in attributes))

        rows, weights = len(sample.targets), sample.unit_weights
        conditions = training.conditions(sample.classes)
        # Among the rows of one of several classes, only that class's own rate is compared.
        alone = sample.classes > 2 and len(conditions) == 1 and conditions[0] is not None
        self._figures = list(conditions) if alone else slice(None)
        self._shapes = [(len(conditions), len(a.groups)) for a in attributes]
        self._counts = [conditions * groups for conditions, groups in self._shapes]
        self._cells = []
        # Half of a minibatch is spread evenly over the cells. Otherwise a small group's rate would
        # be so noisy that its square pushed every model towards a constant.
        chances = weights / rows
        for attribute, groups, shape in zip(attributes, sample.groups.T, self._shapes, strict=True):
            cells = cells_of(conditions, sample.targets, groups, shape[1])
            used = cells >= 0
            sizes = np.bincount(cells[used], weights[used], shape[0] * shape[1])
            if (sizes.reshape(shape) > 0).sum(1).max() < 2:
                raise InputError(
                    f"{criterion} is undefined: no two groups of {attribute.name!r} have training "
                    "rows of a class that it compares. Choose another criterion."
                )
            share = 1 / (np.count_nonzero(sizes) * len(attributes))
            chances[used] += share * weights[used] / sizes[cells[used]]
            self._cells.append(torch.from_numpy(cells))
        self._cumulative = torch.from_numpy(np.cumsum(chances) / chances.sum())
        self._weights = torch.from_numpy(weights).float()
        self._drawn_weights = torch.from_numpy(weights / (chances * rows)).float()
        self._batch_size, self._batches = batch_size, rows / batch_size
        self._whole = self._take(slice(None)) if self._batches == 1 else None

    def _take(self, rows: Any) -> Batch:
        sampled = isinstance(rows, Tensor)
        weights = (self._drawn_weights if sampled else self._weights)[rows]
        cells = [column[rows] for column in self._cells]
        members = torch.cat(list(map(membership, cells, self._counts)), 1) * weights[:, None]
        features = take_rows(self._features, rows.numpy() if sampled else rows)
        offsets = None if self._offsets is None else self._offsets[:, rows]
        return Batch(features, self._truth[:, rows], offsets, weights, cells, members)

    def _draw(self, generator: Draws) -> Batch:
        if self._whole is not None:
            return self._whole
        # One row from each of equally likely stretches: less noisy than independent draws.
        offsets = torch.rand(self._batch_size, generator=generator, dtype=torch.float64)
        places = (torch.arange(self._batch_size) + offsets) / self._batch_size
        rows = torch.searchsorted(self._cumulative, places).clamp_(max=len(self._weights) - 1)
        return self._take(rows)

    def _losses(self, points: Tensor, batch: Any, memory: float) -> list[Tensor | None]:
        layers = layers_of(points, self._layout)
        sums = self._all_sums(layers) if batch is None else self._sums(layers, batch)
        loss, weight, totals, sizes = sums
        ridge = sum(layer.square().sum((1, 2)) for layer in layers[::2]) * (self._weight_decay / 2)
        if self._criterion == "group_loss":
            means = totals[:, 0] / sizes.where(sizes > 0, 1)
            pairs = zip((means.T + ridge).unbind(), sizes.tolist(), strict=True)
            return [mean if size else None for mean, size in pairs]
        parts = totals.split(self._counts, -1), sizes.split(self._counts), self._shapes
        penalties = [
            disparity(self._criterion, t.unflatten(-1, shape), n.view(shape), self.by_distribution)
            for t, n, shape in zip(*parts, strict=True)
        ]
        return [loss / weight + ridge, *penalties]

    def _all_sums(self, layers: list[Tensor]) -> list[Tensor]:
        typical = None
        if self.by_distribution:  # All blocks of rows must use the same levels.
            some = slice(None, None, 1 + len(self._weights) // _TYPICAL_ROWS)
            typical = _outputs(layers, self._take(some))[:, 0]
        parts = (self._sums(layers, self._take(r), typical) for r in blocks(self._features, layers))
        return [sum(column[1:], column[0]) for column in zip(*parts, strict=True)]

    def _sums(self, layers: list[Tensor], batch: Batch, typical: Any = None) -> list[Tensor]:
        """The loss and the weight of the rows, then the cells' totals (P, F, cells) and weights."""
        losses, compared = self.task.terms(_outputs(layers, batch), batch.truth)
        weights, members = batch.weights, batch.members
        if self.by_distribution:
            numbers = compared[:, 0]
            levels = soft_levels(numbers, numbers if typical is None else typical, _LEAST_SPREAD)
            pairs = zip(batch.cells, self._counts, strict=True)
            totals = torch.cat([totals_below(levels, c, weights, n) for c, n in pairs], -1)
        elif self._criterion in ("group_loss", "equal_error"):
            totals = losses[:, None] @ members
        else:
            totals = compared[:, self._figures] @ members
        return [losses @ weights, weights.sum(), totals, members.sum(0)]

    def _activation_bytes(self, sampled: bool) -> float:
        units = next(iter(self._layout.values()))[0]
        return 4.0 * self._batch_size * (2 * units + 6 * len(self._truth))


def _outputs(layers: list[Tensor], batch: Batch) -> Tensor:
    outputs = forward(layers, batch.features)
    return outputs if batch.offsets is None else batch.offsets + outputs


def _by_output(values: np.ndarray) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(values.T, np.float32))
