"""What every front method is: a state made of tensors, and a step that advances it."""

import abc
import dataclasses
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_moo.front.archive import Archive
from torch_moo.front.population._evaluator import Evaluator


@dataclasses.dataclass(frozen=True)
class Options:
    """The options of :func:`trace`, checked and with defaults filled in."""

    method: str
    seed: int
    population: int
    iterations: int
    lr: float | None
    max_points: int
    optimizer: str | None
    memory_mb: float


class Method(abc.ABC):
    """A front method, whose whole state is ``state``, ``archive`` and the evaluator's generator.

    So a checkpoint taken between any two steps resumes to the same result.
    """

    defaults: ClassVar[dict[str, Any]]
    minibatch_defaults: ClassVar[dict[str, Any]] = {}  # They override those, if rows are sampled.

    def __init__(self, evaluator: Evaluator, options: Options) -> None:
        self.evaluator = evaluator
        self.options = options
        self.archive = Archive(evaluator.low, evaluator.objectives)
        self.state: dict[str, Tensor] = {}
        self.steps = options.iterations

    @abc.abstractmethod
    def advance(self, step: int) -> None:
        """Take step number ``step``, counted from 0."""

    def finished(self, step: int) -> bool:
        return step >= self.steps

    def offer(self, points: Tensor) -> Tensor:
        """Evaluate ``points``, add them to the archive, and return their values.

        A value that is not finite is returned as infinity, so that it compares as the worst.
        """
        values = self.evaluator.values(points)
        self.archive.add(points, values)
        return values.nan_to_num(torch.inf, torch.inf, torch.inf)
