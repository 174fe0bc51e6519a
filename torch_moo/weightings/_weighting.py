"""What a weighting is, and what it is told. Each sequence has one entry for each of ``names``."""

import math
from collections.abc import Container, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

Names = tuple[str, ...]


class Measurement(NamedTuple):
    """Inner products of the gradients on the shared parameters.

    Attributes:
        gram: Shape (m, m), float64. A loss without a gradient there has a row of zeros.
        fresh: The losses that were measured in this step. Any other row is of a recent step.
        dtype: That of the least precise gradient, which tells how far to trust ``gram``.
        heads: The losses that also have a gradient on a head.
    """

    gram: np.ndarray
    fresh: Sequence[int]
    dtype: torch.dtype
    heads: Container[int] = ()

    def norms(self, names: Names) -> dict[str, float]:
        """By name, the fresh gradients' lengths, but for those that are zero."""
        lengths = np.sqrt(self.gram.diagonal()).tolist()
        return {names[index]: lengths[index] for index in self.fresh if lengths[index]}

    def is_fresh(self) -> np.ndarray:
        """Returns ``fresh`` as a mask of shape (m,)."""
        return np.bincount(self.fresh, minlength=len(self.gram)) > 0


class GoalReading(NamedTuple):
    """Sketches of gradients, whose inner products are those of the optimizer's own step.

    Attributes:
        losses: By name, those that this step has measured.
        goal: The goal's, if this step has called it.
        value: The goal's value then.
        rate: The learning rate.
    """

    losses: dict[str, np.ndarray]
    goal: np.ndarray | None
    value: float | None
    rate: float


class Step(NamedTuple):
    """What the calls of one step have shown.

    Attributes:
        losses: Each loss's own mean value. NaN if the step lacked it.
        weights: Those that were given. Zero for a loss that took no part.
        presence: The share of the step's calls that had each loss, if not all had all.
        taken: False if the step only measured, and left the parameters as they were.
        clipped_to: The norm to which the user has clipped the gradient. It is looked for only in
            steps that lack a loss.
    """

    names: Names
    losses: Sequence[float]
    weights: Sequence[float]
    measurement: Measurement | None = None
    reading: GoalReading | None = None
    presence: Sequence[float] | None = None
    taken: bool = True
    clipped_to: float | None = None

    def values(self) -> dict[str, float]:
        """By name, the losses that the step had."""
        return {name: x for name, x in zip(self.names, self.losses, strict=True) if x == x}

    def has_one_loss_per_call(self) -> bool:
        """As in a mixture, where each batch is from one data set."""
        per_call = len(self.values()) if self.presence is None else sum(self.presence)
        return math.isclose(per_call, 1)


class Remarks(NamedTuple):
    """What a weighting has to say in a summary, by the name of the loss.

    Attributes:
        priority: The user's.
        limits: The user's.
        verdicts: With a goal, how many times more weight it has given the loss than at first.
        held: By pair of opposed losses: how far, from 0 to 1, their weights have gone back to the
            ratio of the user's coefficients.
        kept: The signed losses that keep the user's coefficient, since they have not fallen.
    """

    priority: Mapping[str, float] = {}
    limits: Mapping[str, float] = {}
    verdicts: Mapping[str, float] | None = None
    held: Mapping[tuple[str, str], float] = {}
    kept: Sequence[str] = ()


class Weighting:
    """Turns what is known into weights. It knows nothing of how gradients are measured.

    Only `observe` may change what is stored, so that a step that is skipped leaves no trace.
    """

    name = ""
    """A stored state is taken over only by a weighting of the same name."""
    stateful = False
    """Whether it stores something about each loss. Those then keep their places in ``names``."""
    repeatable = True
    """Whether equal inputs give equal weights, so that ranks need not compare theirs."""
    compares_calls = True
    """Whether it can weigh losses against each other that never come in one call."""

    def check(self, names: Names) -> None:
        """Raise if the options do not fit these losses. No gradient has been made yet."""

    def wanted(self, names: Names, present: Sequence[int]) -> Sequence[int]:
        """Which of the ``present`` losses to measure. A mode may also measure unasked."""
        return present

    def wants_goal(self) -> bool:
        """Whether the step that is ending has to call the goal."""
        return False

    def preview(self, values: Mapping[str, float]) -> None:
        """The losses' values in a call whose `weights` come next, while one is still unmeasured."""

    def weights(
        self, names: Names, active: Sequence[bool], measurement: Measurement | None
    ) -> Sequence[float]:
        """One for each name, and zero unless it is ``active``, given this step's measurement."""
        raise NotImplementedError

    def observe(self, step: Step) -> None:
        """Learn from a step that has ended."""

    def remarks(self) -> Remarks:
        return Remarks()

    def parameters_changed(self) -> None:
        """Parameters were added, frozen or thawed, so that gradients have other lengths now."""

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain Python values, which later steps do not change."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Take over a `state_dict`. Start afresh if it is empty."""
