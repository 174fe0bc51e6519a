"""Calls that leave no sound gradient: not finite, cut short, or empty."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torch_moo._errors import listed
from torch_moo.gradients._watcher import GradWatcher
from torch_moo.gradients.algebra import as_real
from torch_moo.gradients.backends import Backend
from torch_moo.gradients.calls import Call
from torch_moo.gradients.modes import Found
from torch_moo.gradients.passes import ODD_SEED, SEVERAL, Graph

_REMEDY = (
    "so no step was taken. Call zero_grad() to skip this batch, and check that objective's inputs "
    "and the learning rate."
)


class NonFiniteError(FloatingPointError, RuntimeError):
    """``step`` was called on a loss or gradient that is NaN or infinite. Nothing was changed."""


class Faults:
    """What is wrong with the pending step.

    Attributes:
        message: That of the error which ``step`` will raise.
        has_raised: Whether it has done so already for these gradients.
    """

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.message: str | None = None
        self.has_raised = False
        self._placeholder: Tensor | None = None

    def note(self, call: Call, found: Found) -> None:
        """Look at a call that has ended."""
        self.has_raised = False
        if found.broken:
            _make_visible(call, found.broken)
            self.message = self.message or _describe(call, found)
        elif (not call.counts or found.only_measures) and call.scale > 1:
            self._hold_place(call.backend)

    def suspect_unsynced(self) -> None:
        """No rank has looked at the gradients that were made under ``no_sync()``."""
        self.message = self.message or f"The gradient of an objective is not finite, {_REMEDY}"

    def raise_if_still_there(self, backend: Backend, watcher: GradWatcher) -> None:
        """Without ``zero_grad``, only the values tell whether the user has dealt with it."""
        if _any_grad_is_broken(backend) or (backend.sharded and watcher.intact()):
            self.has_raised = True
            raise NonFiniteError(self.message)
        self.message = None

    def drop_placeholder(self) -> None:
        parameter, self._placeholder = self._placeholder, None
        if parameter is not None and parameter.grad is not None and not parameter.grad.any():
            parameter.grad = None

    def _hold_place(self, backend: Backend) -> None:
        """A ``GradScaler`` raises if it finds no gradient at all, so give it one of zeros."""
        if backend.is_synced and all(parameter.grad is None for parameter in backend.parameters):
            self._placeholder = backend.parameters[0]
            self._placeholder.grad = torch.zeros_like(self._placeholder)


def deliver_first_pass(
    call: Call, first: Mapping[Tensor, Tensor | None] | None
) -> tuple[Found, list[float]]:
    """For a graph that a check has used up: the plain sum's gradient, if that was kept."""
    active = call.present() if first is not None else (False,) * len(call.names)
    kept = {leaf: as_real(g) / ODD_SEED for leaf, g in (first or {}).items() if g is not None}
    call.backend.deliver(kept)
    return Found(active, only_measures=True), list(map(float, active))


def _describe(call: Call, found: Found) -> str:
    names = listed([call.names[index] for index in found.broken])
    what = "loss" if call.broken_losses() else "gradient"
    whose = f"objective {names}"
    if not found.certain:
        whose = f"one of the objectives {names} (mode='exact' tells which)"
    return f"The {what} of {whose} is not finite, {_REMEDY}"


def _make_visible(call: Call, broken: Sequence[int]) -> None:
    """An infinite loss may have a finite gradient. Spoil one, so that a scaler skips the step."""
    if not call.grads_are_finite():
        return
    graph = Graph()
    for index in broken:
        if index in call.losses:
            graph.add(index, call.losses[index])
    linked = call.backend.owners(graph)
    # Other ranks may hold the loss, or it may lead to none of the optimizer's parameters.
    candidates = [
        (leaf not in linked, owner != SEVERAL and owner not in broken, position)
        for position, (leaf, owner) in enumerate(
            zip(call.backend.parameters, call.owners, strict=False)
        )
        if leaf.grad is not None
    ]
    if candidates:
        leaf = call.leaves[min(candidates)[-1]]
        assert leaf.grad is not None
        leaf.grad = leaf.grad * math.nan


def _any_grad_is_broken(backend: Backend) -> bool:
    """Look at this rank's own values."""
    grads = (backend.local(p.grad) for p in backend.parameters if p.grad is not None)
    return any(not _values(gradient).isfinite().all() for gradient in grads)


def _values(gradient: Tensor) -> Tensor:
    return gradient._values() if gradient.is_sparse else gradient
