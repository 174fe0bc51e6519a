"""For each kind of outcome: a model's loss on each row, and what the groups are compared by.

``outputs`` are (P, width, rows), and ``truth`` is (width, rows): the number, or the chance of each
class but the first. With ``counts_errors``, outputs are margins and the loss is the cost of the
errors themselves, of which a logistic loss would be a poor stand-in.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_moo.fairness.data import Sample
from torch_moo.fairness.metrics import TEMPERATURE, soft_choices, soft_decisions

# A decision turns from no to yes over about this much of a margin, which runs from -1 to 1.
_SOFTNESS = 0.04


@dataclass(frozen=True)
class Classes:
    shares: np.ndarray
    costs: np.ndarray  # Of an error on a row of each class. Their mean over the rows is 1.
    counts_errors: bool = False

    @property
    def start(self) -> list[float]:
        """The outputs of the best constant model."""
        weighted = self.shares * self.costs
        return np.log(weighted[1:] / weighted[0]).tolist()

    @property
    def constant_loss(self) -> float:
        weighted = self.shares * self.costs
        return float(1 - weighted.max() if self.counts_errors else -weighted @ np.log(weighted))

    def terms(self, outputs: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
        """The losses (P, rows), and the soft decisions (P, figures, rows)."""
        if self.counts_errors:
            outputs = outputs * (TEMPERATURE / _SOFTNESS)
        if len(self.shares) == 2:
            return self._of_two(outputs[:, 0], truth[0])
        logits = torch.nn.functional.pad(outputs, (0, 0, 1, 0))
        chances = torch.cat([1 - truth.sum(0, True), truth])
        at_stake = chances * truth.new_tensor(self.costs)[:, None]
        decisions = soft_choices(logits)
        if self.counts_errors:
            return (decisions * (at_stake.sum(0) - at_stake)).sum(1), decisions
        return (logits.log_softmax(1) * -at_stake).sum(1), decisions

    def _of_two(self, logits: Tensor, chances: Tensor) -> tuple[Tensor, Tensor]:
        decisions, costs = soft_decisions(logits), self.costs.tolist()
        if self.counts_errors:
            missed, false_alarm = costs[1] * chances, costs[0] * (1 - chances)
            return torch.addcmul(missed, decisions, false_alarm - missed), decisions[:, None]
        losses = torch.nn.functional.softplus(logits * (1 - 2 * chances))
        if costs != [1, 1]:
            losses = losses * torch.where(chances == 0, costs[0], costs[1])
        return losses, decisions[:, None]


@dataclass(frozen=True)
class Number:
    """The truth has a mean of about 0."""

    constant_loss: float = 1.0
    start = (0.0,)

    def terms(self, outputs: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
        return (outputs[:, 0] - truth).square(), outputs


Task = Classes | Number


def classes_task(
    sample: Sample, metric: str, threshold: float | None = None, counts_errors: bool = False
) -> Classes:
    """Of two classes, a model is to decide for the positive one above a chance of ``threshold``."""
    shares = np.bincount(sample.targets, sample.unit_weights) / len(sample.targets)
    if threshold is not None:
        costs = np.array([threshold, 1 - threshold]) / (threshold + shares[1] * (1 - 2 * threshold))
    else:
        costs = 1 / len(shares) / shares if metric == "balanced_accuracy" else np.ones_like(shares)
    return Classes(shares, costs, counts_errors)


def truth_of(sample: Sample) -> np.ndarray:
    """The targets as a task takes them, but of shape (rows, width)."""
    targets = sample.targets[:, None]
    return targets == np.arange(1, sample.classes) if sample.classes else targets
