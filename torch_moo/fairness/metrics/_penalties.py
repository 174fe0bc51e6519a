"""Differentiable fairness objectives for a user's own training loop."""

from typing import Any

import torch
from torch import Tensor

from torch_moo._errors import InputError
from torch_moo.fairness.metrics._criteria import cells_of, conditions_of
from torch_moo.fairness.metrics._smooth import (
    TEMPERATURE,
    disparity,
    membership,
    soft_choices,
    soft_decisions,
    soft_levels,
    totals_below,
)


def demographic_parity(
    logits: Tensor, groups: Tensor, *, n_groups: int | None = None, temperature: float = TEMPERATURE
) -> Tensor | None:
    """Penalise unequal rates of positive predictions between groups.

    With ``r_g`` the mean of ``sigmoid(logit / temperature)`` over group g, the penalty is the mean
    of ``(r_g - r_h)²`` over all pairs of groups. As the temperature falls, the penalty of two
    groups tends to the square of their :func:`gap`. With three classes or more, a softmax takes
    the sigmoid's place, and this and the other penalties are sums over the classes.

    Args:
        logits: Before any sigmoid or softmax: shape (rows,), (rows, 1) or (rows, 3 or more).
        groups: Each row's group, as a boolean or a whole number from 0, shape (rows,).
        n_groups: How many groups there are. If given, a batch must hold all of them.
        temperature: Lower follows the decisions more closely, with gradients from fewer rows.

    Returns:
        A scalar; or ``None``, which ``opt.backward`` takes as absent, if the batch has fewer than
        two groups or lacks one of ``n_groups``.

    Example:
        >>> logits = torch.tensor([9.0, 9.0, 9.0, -9.0])
        >>> demographic_parity(logits, torch.tensor([0, 0, 1, 1]))
        tensor(0.2500)
        >>> demographic_parity(logits, torch.tensor([0, 0, 0, 0])) is None
        True
    """
    return _penalty("demographic_parity", logits, None, groups, n_groups, temperature)


def equal_opportunity(
    logits: Tensor,
    targets: Tensor,
    groups: Tensor,
    *,
    n_groups: int | None = None,
    temperature: float = TEMPERATURE,
) -> Tensor | None:
    """Penalise unequal true positive rates: :func:`demographic_parity` on the rows of class 1.

    The criterion is from Hardt, Price and Srebro, "Equality of opportunity in supervised learning".

    Args:
        logits: Before any sigmoid or softmax: shape (rows,), (rows, 1) or (rows, 3 or more).
        targets: Each row's class, numbered from 0, shape (rows,).
        groups: Each row's group, as a boolean or a whole number from 0, shape (rows,).
        n_groups: How many groups there are. If given, each needs a row of class 1 in the batch.
        temperature: As in :func:`demographic_parity`.

    Returns:
        A scalar, or ``None`` if the batch lacks the rows to compare.

    Example:
        >>> logits, targets = torch.tensor([9.0, 9.0, 9.0, -9.0]), torch.tensor([1, 0, 1, 0])
        >>> equal_opportunity(logits, targets, torch.tensor([0, 0, 1, 1]))
        tensor(0.)
    """
    return _penalty("equal_opportunity", logits, targets, groups, n_groups, temperature)


def false_positive_parity(
    logits: Tensor,
    targets: Tensor,
    groups: Tensor,
    *,
    n_groups: int | None = None,
    temperature: float = TEMPERATURE,
) -> Tensor | None:
    """Penalise unequal false positive rates: :func:`demographic_parity` on the rows of class 0.

    The criterion is also called predictive equality.

    Args:
        logits: Before any sigmoid or softmax: shape (rows,), (rows, 1) or (rows, 3 or more).
        targets: Each row's class, numbered from 0, shape (rows,).
        groups: Each row's group, as a boolean or a whole number from 0, shape (rows,).
        n_groups: How many groups there are. If given, each needs a row of class 0 in the batch.
        temperature: As in :func:`demographic_parity`.

    Returns:
        A scalar, or ``None`` if the batch lacks the rows to compare.

    Example:
        >>> logits, targets = torch.tensor([9.0, 9.0, 9.0, -9.0]), torch.tensor([1, 0, 1, 0])
        >>> false_positive_parity(logits, targets, torch.tensor([0, 0, 1, 1]))
        tensor(1.)
    """
    return _penalty("false_positive_parity", logits, targets, groups, n_groups, temperature)


def equalized_odds(
    logits: Tensor,
    targets: Tensor,
    groups: Tensor,
    *,
    n_groups: int | None = None,
    temperature: float = TEMPERATURE,
) -> Tensor | None:
    """Penalise unequal true and false positive rates: the sum of one parity penalty per class.

    The criterion is from Hardt, Price and Srebro, "Equality of opportunity in supervised learning".

    Args:
        logits: Before any sigmoid or softmax: shape (rows,), (rows, 1) or (rows, 3 or more).
        targets: Each row's class, numbered from 0, shape (rows,).
        groups: Each row's group, as a boolean or a whole number from 0, shape (rows,).
        n_groups: How many groups there are. If given, each needs both classes in the batch.
        temperature: As in :func:`demographic_parity`.

    Returns:
        A scalar, or ``None`` if the batch lacks the rows to compare.

    Example:
        >>> logits, targets = torch.tensor([9.0, 9.0, 9.0, -9.0]), torch.tensor([1, 0, 1, 0])
        >>> equalized_odds(logits, targets, torch.tensor([0, 0, 1, 1]))
        tensor(1.)
    """
    return _penalty("equalized_odds", logits, targets, groups, n_groups, temperature)


def group_loss(
    logits: Tensor, targets: Tensor, groups: Tensor, *, n_groups: int
) -> list[Tensor | None]:
    """Return the mean cross-entropy of each group, to be minimised as separate objectives.

    This is the formulation of Liu and Vicente, "The stochastic multi-gradient algorithm for
    multi-objective optimization and its application to supervised machine learning".

    Args:
        logits: Before any sigmoid or softmax: shape (rows,), (rows, 1) or (rows, 3 or more).
        targets: Each row's class, numbered from 0, shape (rows,).
        groups: Each row's group, as a boolean or a whole number from 0, shape (rows,).
        n_groups: How many groups there are, so that every batch gives as many objectives.

    Returns:
        One scalar per group, with ``None`` for a group that the batch lacks.

    Example:
        >>> group_loss(torch.zeros(2), torch.tensor([0, 1]), torch.tensor([0, 2]), n_groups=3)
        [tensor(0.6931), None, tensor(0.6931)]
    """
    logits, targets, groups, _ = _classified(logits, targets, groups, n_groups)
    if logits.ndim == 1:
        losses = torch.nn.functional.softplus(torch.where(targets == 1, -logits, logits))
    else:
        losses = torch.nn.functional.cross_entropy(logits, targets, reduction="none")
    totals, sizes = _totals(losses[None], groups, n_groups)
    pairs = zip(totals[0], sizes.tolist(), strict=True)
    return [total / size if size else None for total, size in pairs]


def distribution_parity(
    predictions: Tensor, groups: Tensor, *, n_groups: int | None = None
) -> Tensor | None:
    """Penalise groups whose predictions of a number are distributed differently.

    At each of 16 levels, take the mean over pairs of groups of the squared difference in the
    smoothed share of predictions below it. The penalty is the largest of these. For two groups it
    is about the square of their :func:`regression_gap`, so a limit of 0.01 asks for about 0.1.
    Scaling or shifting all the predictions changes nothing. Chance alone gives two groups of n
    rows about 1 / n, so use batches for which that is well below the limit.

    Args:
        predictions: Shape (rows,) or (rows, 1).
        groups: Each row's group, as a boolean or a whole number from 0, shape (rows,).
        n_groups: How many groups there are. If given, a batch must hold all of them.

    Returns:
        A scalar, or ``None`` if the batch lacks the groups to compare.

    Example:
        >>> distribution_parity(torch.tensor([1.0, 2.0, 8.0, 9.0]), torch.tensor([0, 0, 1, 1]))
        tensor(1.)
    """
    values, _, groups, count = _checked("predictions", predictions, None, groups, n_groups)
    if not len(values):
        return None
    # In units of their own range, since predictions that are all equal have no spread to go by.
    values = values - values.detach().mean()
    span = values.detach().abs().max()
    values = (values / span.where(span > 0, 1))[None]
    ones = torch.ones_like(values[0])
    totals = totals_below(soft_levels(values, values, 1e-6), groups, ones, count)[0]
    sizes = _totals(values, groups, count)[1]
    return _between_groups("demographic_parity", totals, sizes, 1, n_groups, widest=True)


def mean_parity(
    predictions: Tensor, groups: Tensor, *, n_groups: int | None = None
) -> Tensor | None:
    """Penalise unequal mean predictions, by their mean squared difference over pairs of groups.

    It is in the square of the outcome's unit: for two groups, a limit of 4 allows a gap of 2.

    Args:
        predictions: Shape (rows,) or (rows, 1).
        groups: Each row's group, as a boolean or a whole number from 0, shape (rows,).
        n_groups: How many groups there are. If given, a batch must hold all of them.

    Returns:
        A scalar, or ``None`` if the batch lacks the groups to compare.

    Example:
        >>> mean_parity(torch.tensor([1.0, 3.0, 4.0, 6.0]), torch.tensor([0, 0, 1, 1]))
        tensor(9.)
    """
    values, _, groups, count = _checked("predictions", predictions, None, groups, n_groups)
    return _between_groups("mean_parity", *_totals(values[None], groups, count), 1, n_groups)


def equal_error(
    predictions: Tensor, targets: Tensor, groups: Tensor, *, n_groups: int | None = None
) -> Tensor | None:
    """Penalise unequal root mean squared errors, in the way that :func:`mean_parity` does means.

    Making the better-served group's predictions worse lowers it too, so watch each group's error.

    Args:
        predictions: Shape (rows,) or (rows, 1).
        targets: Each row's outcome, shape (rows,) or (rows, 1).
        groups: Each row's group, as a boolean or a whole number from 0, shape (rows,).
        n_groups: How many groups there are. If given, a batch must hold all of them.

    Returns:
        A scalar, or ``None`` if the batch lacks the groups to compare.

    Example:
        >>> equal_error(torch.tensor([1.0, 4.0]), torch.zeros(2), torch.tensor([0, 1]))
        tensor(9.)
    """
    values, targets, groups, count = _checked("predictions", predictions, targets, groups, n_groups)
    squares = (values - targets.to(values.dtype).to(values.device)).square()
    return _between_groups("equal_error", *_totals(squares[None], groups, count), 1, n_groups)


def _penalty(
    criterion: str,
    logits: Tensor,
    targets: Tensor | None,
    groups: Tensor,
    n_groups: int | None,
    temperature: float,
) -> Tensor | None:
    if not 0 < temperature < float("inf"):
        raise InputError(f"temperature must be above 0, but is {temperature!r}.")
    logits, targets, groups, count = _classified(logits, targets, groups, n_groups)
    if logits.ndim == 1:
        decisions = soft_decisions(logits, temperature)[None]
    else:
        decisions = soft_choices(logits.T, temperature)
    conditions = conditions_of(criterion, max(len(decisions), 2))
    cells = cells_of(conditions, targets, groups, count)
    totals, sizes = _totals(decisions, cells, len(conditions) * count)
    return _between_groups(criterion, totals, sizes, len(conditions), n_groups)


def _between_groups(
    criterion: str,
    totals: Tensor,
    sizes: Tensor,
    conditions: int,
    n_groups: int | None,
    widest: bool = False,
) -> Tensor | None:
    if not len(sizes) or (n_groups is not None and not sizes.all()):
        return None
    shape = conditions, -1
    return disparity(criterion, totals.unflatten(-1, shape), sizes.view(shape), widest)


def _totals(values: Tensor, cells: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The sums of ``values`` (figures, rows) in each cell, and the cells' sizes."""
    members = membership(cells, count)
    # Not a matrix product, which autocast would round to half precision.
    return (values[..., None] * members).sum(-2), members.sum(0).to(values.dtype)


def _classified(
    logits: Tensor, targets: Tensor | None, groups: Tensor, n_groups: int | None
) -> tuple[Tensor, Tensor, Tensor, int]:
    logits, targets, groups, count = _checked("logits", logits, targets, groups, n_groups)
    classes = 2 if logits.ndim == 1 else logits.shape[1]
    if ((targets != targets.long()) | (targets < 0) | (targets >= classes)).any():
        raise InputError(
            "targets must be 0 or 1. Pass, for example, labels == positive_class."
            if classes == 2
            else f"With {classes} logits for each row, targets must be from 0 to {classes - 1}."
        )
    return logits, targets.long().to(logits.device), groups, count


def _checked(
    name: str, outputs: Tensor, targets: Tensor | None, groups: Tensor, n_groups: int | None
) -> tuple[Tensor, Tensor, Tensor, int]:
    """With groups numbered from 0, and their number. The targets stay on their own device."""
    groups = _tensor(groups)
    targets = torch.zeros_like(groups) if targets is None else _tensor(targets)
    rows = len(outputs) if outputs.ndim else 1
    several = name == "logits" and outputs.ndim == 2 and outputs.shape[1] > 2
    given = {name: outputs[:, 0] if several else outputs, "groups": groups, "targets": targets}
    for argument, tensor in given.items():
        if tensor.shape not in ((rows,), (rows, 1)):
            hint = " For two outputs, pass logits[:, 1] - logits[:, 0]." * (argument == "logits")
            raise InputError(
                f"{argument} must have one value per row, shape ({rows},), but has shape "
                f"{tuple(tensor.shape)}.{hint}"
            )
    if (groups != groups.long()).any():
        raise InputError("groups must be whole numbers. Split a measure first: age >= 25.")
    groups = groups.flatten().long()
    if n_groups is None:
        values, groups = groups.unique(return_inverse=True)
        n_groups = len(values)
    elif ((groups < 0) | (groups >= n_groups)).any():
        raise InputError(f"With n_groups={n_groups}, groups must be from 0 to {n_groups - 1}.")
    outputs = outputs.to(torch.promote_types(outputs.dtype, torch.float32))
    # Only now do groups move, as whole numbers: the outputs' device may have no float64.
    groups = groups.to(outputs.device)
    return outputs if several else outputs.flatten(), targets.flatten(), groups, n_groups


def _tensor(values: Any) -> Tensor:
    """A tensor stays where it is, whatever the default device."""
    return values if isinstance(values, Tensor) else torch.as_tensor(values, device="cpu")
