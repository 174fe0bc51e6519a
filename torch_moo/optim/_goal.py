"""The ``goal`` argument: from whatever the user's function returns to one scalar."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_moo._errors import InputError

GoalFunction = Callable[[], Tensor | Mapping[str, Tensor]]


def as_scalar(goal: GoalFunction) -> Callable[[], Tensor]:
    """Returns a function that calls ``goal`` and checks its result."""
    if not callable(goal) or isinstance(goal, Tensor):
        raise TypeError(
            "goal must be a function without arguments that returns a loss on a held-out batch, "
            f"but is {type(goal).__name__}. Pass the function, and do not call it."
        )
    return partial(_evaluate, goal)


def _evaluate(goal: GoalFunction) -> Tensor:
    """Several losses become their geometric mean, which lowers each relative to its size."""
    try:
        result = goal()
    except StopIteration as error:  # which a training loop would take for the end of its data
        raise InputError(
            "The goal has run out of held-out batches. Have it start its loader again."
        ) from error
    if not isinstance(result, Mapping):
        return _checked(result)
    losses = [_checked(loss) for loss in result.values() if getattr(loss, "requires_grad", False)]
    stacked = torch.stack(losses or [_checked(None)])
    stacked = stacked.to(torch.promote_types(stacked.dtype, torch.float32))
    sizes = stacked.detach().abs()
    is_left = sizes > 0
    sizes = sizes.where(is_left, 1.0)
    relative = ((stacked - stacked.detach()) / sizes * is_left).mean()
    return sizes.log().mean().exp() * (1 + relative)


def _checked(value: Any) -> Tensor:
    if not isinstance(value, Tensor) or value.numel() != 1 or not value.requires_grad:
        is_several = isinstance(value, Tensor) and value.numel() != 1
        found = f"a tensor of shape {tuple(value.shape)}" if is_several else "one without a graph"
        raise InputError(
            "The goal must return a scalar tensor with a graph, or a mapping of them, but returned "
            f"{found}. Return a differentiable loss on a held-out batch, such as a mean "
            "cross-entropy and not an accuracy, without .item(), .detach() or torch.no_grad()."
        )
    return value.reshape(())
