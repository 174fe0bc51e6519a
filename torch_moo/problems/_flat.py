"""Between a module's trainable parameters and one flat vector."""

import copy
import math
from collections.abc import Mapping, Sequence

from torch import Tensor, nn

Layout = Mapping[str, Sequence[int]]


def trainable(module: nn.Module) -> dict[str, nn.Parameter]:
    return {name: p for name, p in module.named_parameters() if p.requires_grad}


def with_all_gradients(module: nn.Module) -> nn.Module:
    """A copy in which frozen parameters get gradients too."""
    module = copy.deepcopy(module)
    for parameter in module.parameters():
        parameter.requires_grad_(parameter.is_floating_point() or parameter.requires_grad)
    return module


def layout_of(module: nn.Module) -> dict[str, list[int]]:
    return {name: list(p.shape) for name, p in trainable(module).items()}


def unflatten(points: Tensor, layout: Layout) -> dict[str, Tensor]:
    """Split the last dimension of ``points`` into named parameters."""
    parts = points.split([math.prod(shape) for shape in layout.values()], dim=-1)
    return {
        name: part.reshape((*points.shape[:-1], *shape))
        for (name, shape), part in zip(layout.items(), parts, strict=True)
    }
