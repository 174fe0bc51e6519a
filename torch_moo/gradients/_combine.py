"""The scalar that ``combine`` returns."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torch_moo.gradients._call import Call, Weights
from torch_moo.gradients._tensors import widest
from torch_moo.gradients.losses import Objectives, evaluate
from torch_moo.weightings import Weighting


def combined(call: Call, weights: Weights, begin: Callable[[], tuple[Any, Any]]) -> Tensor:
    """Returns the weighted sum, with a backward pass that the caller runs.

    Args:
        begin: Is called as that pass begins. Returns each loss's factor, and what to call after it.
    """
    anchors = call.backend.before_backward()
    queue: Any = torch.autograd.Variable._execution_engine.queue_callback

    def seeds(seed: Tensor) -> list[Tensor | None]:
        call.set_scale(seed)
        factors, ends = begin()
        queue(lambda: list(map(queue, ends)))  # which then come after those of DDP and FSDP
        own = {index: factors[index] for index in call.losses}
        return [*call.weighted(own, True).seeds, *map(torch.zeros_like, anchors)] or [None]

    roots = [*call.losses.values(), *anchors] or [torch.zeros((), requires_grad=True)]
    return _Combined.apply(_weighted_sum(call.losses, weights, call.backend.device), seeds, *roots)


def value_of(objectives: Objectives, weighting: Weighting) -> Tensor:
    """Returns the weighted sum alone, for evaluation."""
    values = list(map(evaluate, objectives.names, objectives.entries))
    weights = weighting.weights(objectives.names, list(map(torch.is_tensor, values)), None)
    return _weighted_sum({k: x for k, x in enumerate(values) if torch.is_tensor(x)}, weights, "cpu")


def _weighted_sum(losses: Mapping[int, Tensor], weights: Weights, device: Any) -> Tensor:
    """Returns the weighted sum, detached. Without losses it is a zero on ``device``."""
    dtype, device = widest(losses.values()), next((x.device for x in losses.values()), device)
    terms = (weights[index] * loss.detach().to(dtype).to(device) for index, loss in losses.items())
    return sum(terms, torch.zeros((), device=device))


class _Combined(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, total: Tensor, seeds: Callable[..., Any], *roots: Tensor) -> Tensor:
        ctx.seeds = seeds
        return total.clone()

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *ctx.seeds(seed)
