"""What every job provides."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, Literal

import torch
from torch import Tensor, nn

Split = Literal["val", "test"]

_ADAM = partial(torch.optim.Adam, fused=True)


@dataclass
class Job:
    """A fresh model with its losses, as their user would first write them.

    Attributes:
        batch: Draws everything that is random in one step.
        losses: The named losses on a batch.
        errors: What the job is judged by, lower being better. The rate is tuned on ``"val"``.
        shared: The shared parameters, if tasks lie side by side in one layer.
        jacobian: If compiled: the losses on a batch, shape (m,), and their gradients, (m, n).
        clip: The norm that the gradient is clipped to, if any.
        decays: Whether the rate falls along a cosine.
    """

    model: nn.Module
    batch: Callable[[], Any]
    losses: Callable[[Any], dict[str, Tensor]]
    errors: Callable[[Split], list[float]]
    steps: int
    shared: list[nn.Parameter] | None = None
    jacobian: Callable[[Any], tuple[Tensor, Tensor]] | None = None
    optimizer: Callable[..., torch.optim.Optimizer] = _ADAM
    clip: float | None = None
    decays: bool = True


def fixed_generator() -> torch.Generator:
    """For draws that belong to the data, and so are the same for every seed."""
    return torch.Generator(torch.get_default_device()).manual_seed(0)


def mlp(*widths: int, activation: type[nn.Module] = nn.ReLU) -> nn.Sequential:
    """Linear layers with an activation between each two."""
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(widths):
        layers += [nn.Linear(inputs, outputs), activation()]
    return nn.Sequential(*layers[:-1])


def trunk(inputs: int) -> nn.Sequential:
    """The shared network of most supervised jobs. It puts out 64 features."""
    return mlp(inputs, 128, 64).append(nn.ReLU())
