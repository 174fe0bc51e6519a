"""One logistic loss per group of rows."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_moo._devices import as_tensor_like
from torch_moo._errors import InputError, check_non_negative
from torch_moo.problems._problem import Draws, Problem
from torch_moo.problems._seeded import seeded
from torch_moo.problems._sources import TensorSource, count_rows


def group_logistic(
    features: Any,
    labels: Any,
    groups: Any,
    *,
    penalty: float = 1e-3,
    batch_size: int | None = None,
) -> Problem:
    """Return the problem of fitting one linear classifier to several groups of rows.

    Group i has the objective ``mean(log(1 + exp(-y (wᵀa + b)))) + penalty / 2 · |w|²`` over its
    rows. This is equation 28 of Liu and Vicente, "The stochastic multi-gradient algorithm for
    multi-objective optimization and its application to supervised machine learning".

    Args:
        features: Shape (rows, d).
        labels: Shape (rows,), with two values. The larger is the positive class.
        groups: Shape (rows,). Each value V, in sorted order, gives an objective ``group_V``.
        penalty: The ridge penalty on the weights. The intercept has none.
        batch_size: Rows drawn from each group per gradient step. By default, all of them.

    Returns:
        A problem whose points are ``nn.Linear(d, 1)`` modules that output the logit. They are
        float64 if ``features`` is, and float32 otherwise.

    Example:
        >>> problem = group_logistic([[0.0], [1.0], [2.0], [3.0]], [0, 1, 0, 1], list("aabb"))
        >>> problem.names
        ('group_a', 'group_b')
    """
    x = features if isinstance(features, Tensor) else torch.from_numpy(np.array(features).copy())
    x = x if x.dtype == torch.float64 else x.float()
    y, group = (np.asarray(v.cpu() if isinstance(v, Tensor) else v) for v in (labels, groups))
    if x.ndim != 2 or y.shape != (len(x),) or group.shape != (len(x),):
        raise InputError(
            "features, labels and groups must have shapes (rows, d), (rows,) and (rows,), "
            f"but have {tuple(x.shape)}, {y.shape} and {group.shape}."
        )
    if not x.isfinite().all() or (y != y).any() or (group != group).any():
        raise InputError("The data has missing or infinite values. Drop or fill those rows.")
    check_non_negative("penalty", penalty)
    classes, values = np.unique(y), np.unique(group)
    if len(classes) != 2:
        raise InputError(f"The labels must have two distinct values, but have {len(classes)}.")
    if len(values) < 2:
        raise InputError("All rows are in one group, and a front needs two or more.")
    negated_labels = as_tensor_like(np.where(y == classes[1], -1, 1), x)
    parts = {}
    for value in values:
        members = torch.from_numpy(group == value).to(x.device)
        signs = negated_labels[members, None]
        rows = nn.functional.pad(x.detach()[members], (0, 1), value=1).mul_(signs)
        parts[f"group_{value}"] = TensorSource(rows, batch_size)
    return _GroupLogistic(parts, penalty)


class _GroupLogistic(Problem):
    """Written on stacked weights, which on small data takes half the time of a module under vmap.

    Each row is held as -y·(a, 1), so that one matrix product gives every point's negated margins.
    """

    def __init__(self, parts: dict[str, TensorSource], penalty: float) -> None:
        self.names = tuple(parts)
        self._parts = list(parts.values())
        like = self._parts[0].data
        size = like.shape[1]
        self._region = like.new_tensor([[-0.5], [0.5]]).repeat(1, size)
        self._ridge = like.new_tensor([penalty / 2] * (size - 1) + [0])
        self._batches = self._activation_bytes(False) / self._activation_bytes(True)
        with seeded(0):
            self._template = nn.Linear(size - 1, 1, device="cpu", dtype=like.dtype).to(like.device)

    def _losses(self, points: Tensor, batch: Any, memory: float) -> list[Tensor | None]:
        ridge = points.square() @ self._ridge
        groups = batch or [part.data for part in self._parts]
        return [nn.functional.softplus(points @ rows.T).mean(1) + ridge for rows in groups]

    def _draw(self, generator: Draws) -> list[Tensor]:
        return [part.draw(generator) for part in self._parts]

    def _activation_bytes(self, sampled: bool) -> float:
        return 2 * self._ridge.element_size() * count_rows(self._parts, sampled)
