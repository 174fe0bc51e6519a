"""Projected Adam on a different weighted sum for each point of a population."""

import math

import torch
from torch import Tensor

from torch_moo._devices import as_tensor_like
from torch_moo.front.population._evaluator import Evaluator, Weigh

_BETAS = (0.9, 0.99)
_WARM_UP = 0.03


def adam_state(points: Tensor, weights: Tensor, lr: Tensor | float) -> dict[str, Tensor]:
    """The state for points (P, n), weights (P, m), and one rate or one per point."""
    return {
        "points": points,
        "weights": as_tensor_like(weights, points),
        "lr": torch.as_tensor(lr, dtype=points.dtype, device=points.device).reshape(-1, 1),
        "mean": torch.zeros_like(points),
        "square": torch.zeros_like(points),
    }


def adam_step(
    evaluator: Evaluator,
    state: dict[str, Tensor],
    step: int,
    steps: int,
    weigh: Weigh | None = None,
) -> None:
    """Take step ``step`` of ``steps``, with a rate that warms up and then decays to 0.

    ``torch.optim.Adam`` has one rate for all the rows of a tensor, and a fixed ε that freezes
    points whose gradients are tiny. Here ε is relative, so the scale of a loss does not matter.
    """
    gradient = evaluator.gradients(state["points"], weigh or state["weights"])
    mean = state["mean"].lerp_(gradient, 1 - _BETAS[0])
    square = state["square"].mul_(_BETAS[1]).addcmul_(gradient, gradient, value=1 - _BETAS[1])
    root = square.sqrt()
    root += 1e-8 * root.amax(1, keepdim=True) + math.sqrt(torch.finfo(root.dtype).tiny)
    correction = math.sqrt(1 - _BETAS[1] ** (step + 1)) / (1 - _BETAS[0] ** (step + 1))
    schedule = min(1, (step + 1) / (_WARM_UP * steps)) * (1 + math.cos(math.pi * step / steps)) / 2
    update = torch.div(mean, root, out=root).mul_(state["lr"] * (correction * schedule))
    relative_width = evaluator.width / evaluator.width.mean()
    state["points"] = evaluator.project(state["points"].addcmul(update, relative_width, value=-1))
