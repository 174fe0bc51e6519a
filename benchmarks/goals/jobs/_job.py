"""What every job provides, and the rows that it is made from."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import accumulate, pairwise
from typing import TypeVar

import torch
from torch import Tensor, nn

Made = TypeVar("Made")


class Rows:
    """Tensors of one length. Indexing picks rows, and unpacking gives the tensors."""

    def __init__(self, *columns: Tensor) -> None:
        self.columns = columns

    def __len__(self) -> int:
        return len(self.columns[0])

    def __iter__(self) -> Iterator[Tensor]:
        return iter(self.columns)

    def __getitem__(self, index: slice | Tensor) -> "Rows":
        return Rows(*(column[index] for column in self.columns))

    def draw(self, count: int, generator: torch.Generator | None = None) -> "Rows":
        return self[torch.randint(len(self), (count,), generator=generator)]

    def split(self, sizes: Sequence[int]) -> list["Rows"]:
        """Consecutive parts, with no row in two of them."""
        return [self[start:stop] for start, stop in pairwise(accumulate(sizes, initial=0))]


def _generator() -> torch.Generator:
    return torch.Generator(torch.get_default_device()).manual_seed(torch.initial_seed() + 1000)


@dataclass
class Job:
    """A fresh model, its losses with no coefficients, and the one figure that its user wants low.

    Attributes:
        losses: The named losses on a new batch, the main one first. Call it once a step.
        judge: A differentiable loss on the columns of some held-out rows.
        figure: What the user cares about on such columns, if that is not ``judge``.
        rate: Adam's learning rate.
        goal_batch: How many validation rows `goal` uses.
    """

    model: nn.Module
    losses: Callable[[], dict[str, Tensor]]
    judge: Callable[..., Tensor]
    validation: Rows
    test: Rows
    steps: int
    rate: float
    figure: Callable[..., Tensor] | None = None
    goal_batch: int = 128
    # The goal draws from its own stream, so that all methods train on the same batches.
    _draws: torch.Generator = field(default_factory=_generator, repr=False)

    def goal(self) -> Tensor:
        """`judge` on a batch of validation rows. It leaves the model's mode to its caller."""
        order = torch.randperm(len(self.validation), generator=self._draws)
        return self.judge(*self.validation[order[: self.goal_batch]])

    def validation_error(self) -> float:
        return self._measure(self.validation)

    def test_error(self) -> float:
        return self._measure(self.test)

    @torch.no_grad()
    def _measure(self, rows: Rows) -> float:
        was_training = self.model.training
        self.model.eval()
        error = float((self.figure or self.judge)(*rows))
        self.model.train(was_training)
        return error


def once(make: Callable[[], Made]) -> Callable[[], Made]:
    """For data and teachers: made once, the same for every seed, and using none of its draws."""

    @cache
    def made() -> Made:
        with torch.random.fork_rng():
            torch.manual_seed(12345)
            return make()

    return made


def squared_weights(model: nn.Module) -> Tensor:
    return sum(p.square().sum() for p in model.parameters() if p.ndim > 1)
