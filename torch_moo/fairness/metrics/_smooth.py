"""Differentiable stand-ins for what the criteria compare, and the penalty on their differences."""

import torch
from torch import Tensor

from torch_moo.fairness.metrics._criteria import COMPARED_RATES

# The sigmoid of a plain logit is a poor stand-in for the decision: its gap can be 0 while the
# decisions' gap is not. A sharper one follows the decisions, and still has a useful gradient.
TEMPERATURE = 0.3
# Beyond this the gradient would be a denormal number, which CPUs multiply very slowly.
_SATURATED = 30.0
_LEVELS = 16
_LOGISTIC_AS_NORMAL = 1.7


def membership(cells: Tensor, count: int) -> Tensor:
    """One column per cell, (rows, count). A row of cell -1 is in none."""
    return cells[:, None] == torch.arange(count, device=cells.device)


def soft_decisions(logits: Tensor, temperature: float = TEMPERATURE) -> Tensor:
    """Of two classes, the share of each decision that goes to the positive one."""
    bounded = torch.nn.functional.hardtanh(logits / temperature, -_SATURATED, _SATURATED)
    return torch.sigmoid(bounded)


def soft_choices(logits: Tensor, temperature: float = TEMPERATURE) -> Tensor:
    """The same for each of several classes, with shape (..., classes, rows)."""
    behind = logits - logits.detach().amax(-2, keepdim=True)
    return torch.softmax(torch.threshold(behind / temperature, -_SATURATED, -_SATURATED), -2)


def soft_levels(predictions: Tensor, typical: Tensor, least_spread: float) -> Tensor:
    """Each prediction's place from 0 to ``_LEVELS``, evenly spread if ``typical`` is normal.

    Both have shape (..., rows). Shrinking all predictions moves no place, so a penalty on places
    does not reward a constant model.
    """
    centre = typical.mean(-1, keepdim=True)
    variance = (typical - centre).square().mean(-1, keepdim=True) + least_spread**2
    slope = _LOGISTIC_AS_NORMAL * variance.rsqrt()
    return _LEVELS * soft_decisions(torch.addcmul(-centre * slope, predictions, slope), 1.0)


def totals_below(levels: Tensor, groups: Tensor, weights: Tensor, count: int) -> Tensor:
    """Each group's weight below each level, (P, levels, groups), from ``levels`` (P, rows).

    A row fades out across its own level, so the cost does not grow with the number of levels.
    """
    whole = levels.detach().floor().clamp_(max=_LEVELS - 1).nan_to_num_()
    index, empty = whole.long() * count + groups, levels.new_zeros(len(levels), _LEVELS * count)
    within = empty.scatter_add(1, index, weights.expand_as(levels)).view(-1, _LEVELS, count)
    faded = empty.scatter_add(1, index, (levels - whole) * weights).view_as(within)
    return within.cumsum(1) - faded


def disparity(criterion: str, totals: Tensor, sizes: Tensor, widest: bool = False) -> Tensor | None:
    """The mean squared difference over pairs of groups, summed over all that is compared.

    ``totals`` (..., figures, conditions, groups) are sums over each cell's rows, and ``sizes``
    (conditions, groups) are their weights. With ``widest``, only the worst figure counts. The
    result is ``None`` if no condition has two groups to compare.
    """
    if totals.shape[-3] > 1 and len(sizes) > 1:
        totals, sizes = _each_class_against_the_rest(criterion, totals, sizes)
    present = sizes > 0
    means = totals / sizes.where(present, 1)
    if criterion == "equal_error":
        means = (means + torch.finfo(means.dtype).tiny).sqrt()
    if (present.sum(-1) < 2).all():
        return None
    if present.all():  # The usual case, in far fewer operations.
        each = 2 * means.var(-1).sum(-1)
    else:
        some = [means[..., c, seen].var(-1) for c, seen in enumerate(present) if seen.sum() > 1]
        each = 2 * torch.stack(some).sum(0)
    return each.amax(-1) if widest else each.sum(-1)


def _each_class_against_the_rest(
    criterion: str, totals: Tensor, sizes: Tensor
) -> tuple[Tensor, Tensor]:
    """From a confusion matrix for each group, to one figure with a condition for each rate."""
    right = totals.diagonal(dim1=-3, dim2=-2).transpose(-1, -2)
    others = 1 - torch.eye(len(sizes), dtype=sizes.dtype, device=sizes.device)
    rates = {
        "true_positive_rate": (right, sizes),
        "false_positive_rate": (totals.sum(-2) - right, (others[..., None] * sizes).sum(1)),
    }
    hits, among = zip(*(rates[name] for name in COMPARED_RATES[criterion]), strict=True)
    return torch.cat(hits, -2).unsqueeze(-3), torch.cat(among)
