"""The options of ``method="adapters"``, with the defaults filled in."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch

from torch_moo._errors import InputError, warn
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
    """peft saves only its own tensors, and uses the others as the reference model."""
    if any(hasattr(part, "peft_config") for part in model.modules()):
        return "trainable"
    if len({p.requires_grad for p in model.parameters() if p.is_floating_point()}) > 1:
        warn(
            "This model is partly frozen, but method='adapters' changes frozen tensors too. Pass "
            "adapt='trainable' to leave them as they are, or adapt='all' to go on without this "
            "warning."
        )
    return "all"


def default_population(objectives: int) -> int:
    """How many preferences are measured: steps of 1/20 for two objectives, and 1/6 for three."""
    return 21 if objectives == 2 else max(28, 3 * objectives)
