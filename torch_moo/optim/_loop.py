"""Inspects the training loop: its loss scale, and steps that bypass the wrapper."""

import sys
import weakref
from collections.abc import Callable, Iterable

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_moo._errors import InputError


def has_plain_gradients(parameters: Iterable[Tensor]) -> bool:
    """Returns whether any ``.grad`` is non-zero. Checkpointing code steps on zeros."""
    gradients = (parameter.grad for parameter in parameters if parameter.grad is not None)
    return any(getattr(g, "to_local", g.detach)().abs().sum() != 0 for g in gradients)


def loss_scale_of_caller() -> float | None:
    """Look for ``GradScaler.step`` among the callers, and read its scale.

    A scaler leaves a mark only on an optimizer that offers to unscale gradients itself, and
    Lightning refuses to clip the gradients of such an optimizer.
    """
    frame = sys._getframe().f_back
    while frame is not None:
        is_step = frame.f_code.co_name == "step"
        if is_step and isinstance(scaler := frame.f_locals.get("self"), torch.amp.GradScaler):
            return scaler.get_scale() if scaler.is_enabled() else None
        frame = frame.f_back
    return None


def guard_against_direct_steps(
    wrapper: Optimizer, members: Iterable[Optimizer], is_bypassed: Callable[[], bool]
) -> None:
    """Makes a direct ``step`` of a wrapped optimizer raise, for as long as ``wrapper`` lives.

    ``is_bypassed`` must not keep the wrapper alive.
    """
    kind = type(wrapper).__name__

    def guard(*_: object) -> None:
        if is_bypassed():
            raise InputError(
                "The wrapped optimizer was stepped directly, which skips checks, schedules and "
                f"projection. Call step() on the {kind}, and give that to any GradScaler or "
                "framework."
            )

    for member in members:
        if hasattr(member, "_optimizer_step_pre_hooks"):  # Some skip Optimizer.__init__.
            weakref.finalize(wrapper, member.register_step_pre_hook(guard).remove)
