"""The scalar that ``combine`` returns."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_moo.gradients.algebra import wide, widest
from torch_moo.gradients.calls import Call
from torch_moo.gradients.losses import Objectives, evaluate, has_gradient

Begin = Callable[[Tensor], Sequence[float]]


def scalar_of(call: Call, weights: Sequence[float], begin: Begin) -> Tensor:
    """The weighted sum of the call's losses. Its pass gives ``begin`` its seed, and gets factors.

    Losses that were not loaded, since it is not their turn, are in the graph too, without a
    gradient. So DDP hears of all the parameters that it waits for.
    """
    entries = enumerate(call.objectives.entries)
    losses = {index: entry for index, entry in entries if has_gradient(entry)}

    def factors(seed: Tensor) -> list[float | None]:
        own = call.own_weights(dict(enumerate(begin(seed))))
        return [own.get(index) for index in losses] or [None]

    anchor = torch.zeros((), device=call.leaves[0].device, requires_grad=True)
    terms = [(weights[index], loss.detach()) for index, loss in call.losses.items()]
    return _Combined.apply(_total(terms, anchor.device), factors, *(losses.values() or [anchor]))


def value_of(objectives: Objectives, weigh: Callable[[list[bool]], Sequence[float]]) -> Tensor:
    """The weighted sum alone, for evaluation."""
    values = list(map(evaluate, objectives.names, objectives.entries))
    weights = weigh([isinstance(value, Tensor) for value in values])
    pairs = zip(weights, values, strict=True)
    terms = [(weight, value.detach()) for weight, value in pairs if isinstance(value, Tensor)]
    return _total(terms, torch.device("cpu"))


def _total(terms: list[tuple[float, Tensor]], device: torch.device) -> Tensor:
    if not terms:
        return torch.zeros((), device=device)
    dtype, device = widest(loss for _, loss in terms), terms[0][1].device
    first, *others = (weight * loss.to(dtype).to(device) for weight, loss in terms)
    return sum(others, first)


class _Combined(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, total: Tensor, factors: Callable[..., Any], *losses: Tensor) -> Tensor:
        ctx.factors, ctx.kinds = factors, [(wide(loss.dtype), loss.device) for loss in losses]
        return total.clone()

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        pairs = zip(ctx.factors(seed), ctx.kinds, strict=True)
        seeds = [
            None if f is None else (f * seed.to(dtype)).to(place) for f, (dtype, place) in pairs
        ]
        return None, None, *seeds
