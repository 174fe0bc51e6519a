"""The options of ``method="adapters"``, with the defaults filled in."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch

from torch_moo._errors import InputError
from torch_moo.front.methods.adapters._ranks import Ranks
from torch_moo.problems import Job

_EPOCHS = 10
_FEWEST_DEFAULT_STEPS = 1000


@dataclasses.dataclass(frozen=True)
class AdapterOptions:
    """What decides the trained network."""

    steps: int
    seed: int = 0
    lr: float | None = None
    rank: int = 8
    optimizer: str | Callable[[Any], torch.optim.Optimizer] = "adam"
    adapt: str = "all"


def steps_for(job: Job, ranks: Ranks, iterations: int | None, epochs: int | None) -> int:
    if iterations is not None and epochs is not None:
        raise InputError("iterations and epochs both give the training's length. Leave one out.")
    if iterations is not None:
        return iterations
    lengths = ranks.gather(job.length(ranks.size))
    if None in lengths:
        raise InputError("The data has no length, so give the number of steps as iterations=.")
    if epochs is not None:
        return max(epochs * max(lengths), 1)
    return max(_EPOCHS * max(lengths), _FEWEST_DEFAULT_STEPS)


def default_adapt(model: torch.nn.Module) -> str:
    """Frozen parameters are left alone, unless the model has no others and is not a peft model.

    peft saves only its own tensors, and uses the others as the reference model.
    """
    is_peft = any(hasattr(part, "peft_config") for part in model.modules())
    flags = {p.requires_grad for p in model.parameters() if p.is_floating_point()}
    return "trainable" if is_peft or flags == {True, False} else "all"
