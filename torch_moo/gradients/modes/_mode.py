"""What a mode is."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_moo.gradients.algebra import wide
from torch_moo.gradients.calls import Call, SidePasses
from torch_moo.gradients.passes import Temporary


class Found(NamedTuple):
    """What a mode reports about one call.

    Attributes:
        active: For each objective, whether it is to be given a weight.
        gram: Shape (m, m), if the call has measured anything.
        fresh: The objectives that it has measured.
        is_current: Whether all the active rows of ``gram`` are from this step's batches.
        broken: The objectives that were not finite.
        certain: False if ``broken`` only lists the suspects.
        only_measures: Whether ``.grad`` is not fit for a step.
    """

    active: tuple[bool, ...]
    gram: np.ndarray | None = None
    fresh: Sequence[int] = ()
    is_current: bool = False
    broken: Sequence[int] = ()
    certain: bool = True
    only_measures: bool = False

    @classmethod
    def failure(cls, call: Call, broken: Sequence[int], certain: bool = True) -> "Found":
        """For gradients that are not finite. Such a loss is the likelier cause, if there is one."""
        losses = call.broken_losses()
        if not broken and not losses:  # It came from an earlier call, under no_sync().
            broken, certain = range(len(call.names)), False
        certain = certain or bool(losses) or len(broken) < 2
        return cls((False,) * len(call.names), broken=losses or broken, certain=certain)


class Mode:
    """Measures gradients and delivers their weighted sum. It knows nothing of weightings.

    The engine calls `load`, `measure`, `deliver` and `finish`, in that order. None may change
    stored state. They leave changes pending, for `commit` to apply after the optimizer's step, so
    that a skipped or non-finite step leaves no trace.

    A mode that stores something about each objective sees the known ones first, in their old order,
    and any new ones after them.
    """

    name: str
    stateful = False
    """Whether it stores something about each objective from step to step."""
    totals = False
    """Whether one set of weights applies to the totals of accumulated calls."""
    retracts = False
    """Whether that takes its earlier direction out of ``.grad``."""

    def load(self, call: Call) -> None:
        """Evaluate the objectives that this call needs."""
        call.load(range(len(call.names)))

    def measure(self, call: Call, side: SidePasses, wanted: Sequence[int]) -> Found:
        """Make any side passes. ``wanted`` are the objectives that have been asked for."""
        return Found(call.present())

    def deliver(self, call: Call, side: SidePasses, weights: Sequence[float] | None) -> None:
        """Add to ``.grad``. Without weights, something was not finite, which must show there."""
        raise NotImplementedError

    def seeds(
        self, call: Call, weights: Sequence[float], wanted: Sequence[int], scope: Temporary
    ) -> Sequence[float]:
        """In place of `deliver`, as the user's pass begins: the factor on each loss's gradient."""
        return weights

    def finish(self, call: Call, found: Found) -> Found:
        """Look at ``.grad``, and complete the report. It reads."""
        if call.grads_are_finite() and not call.broken_losses():
            return found
        return Found.failure(call, suspects(call), certain=False)

    def commit(self) -> None:
        """Make pending changes permanent."""

    def discard(self) -> None:
        """Drop whatever is pending."""

    def parameters_changed(self) -> None:
        """Parameters were added, frozen or thawed."""
        self.load_state_dict({})

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain Python values, which later steps do not change."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Take over a `state_dict`. Start afresh if it is empty."""


def found_in(call: Call, gram: np.ndarray, broken: list[int]) -> Found:
    """The report on a Gram matrix of all the present objectives."""
    if broken or call.broken_losses():
        return Found.failure(call, broken)
    active = tuple(drop_vanished(gram, call).tolist())
    return Found(active, gram, list(call.counts), is_current=True)


def suspects(call: Call) -> list[int]:
    """The graph is gone, but the broken parameter that fewest objectives reach points back."""
    present, reach = list(call.counts), call.sharing.reach
    broken = np.flatnonzero(~np.isfinite(call.grad_sizes()))
    groups = [[index for index in present if reach[index, position]] for position in broken]
    return min(filter(None, groups), key=len, default=present)


def trusted_dtype(call: Call) -> torch.dtype:
    """The dtype that tells how far to trust a Gram matrix: that of its least precise part."""
    double = all(wide(p.dtype) == torch.float64 for p in call.backend.parameters)
    return torch.float64 if double else torch.float32


def vanishing_square(call: Call) -> float:
    """A gradient whose squared norm is not above this counts as zero."""
    limits = torch.finfo(trusted_dtype(call))
    return limits.tiny / limits.eps


def drop_vanished(gram: np.ndarray, call: Call) -> np.ndarray:
    """Zero the gradients so short that their squares underflow, and return which are left."""
    left = gram.diagonal() > vanishing_square(call)
    if not left.all():
        gram[~left] = gram[:, ~left] = 0
    return left
