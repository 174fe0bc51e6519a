"""The step that is being made: from its first call until it is taken, or ``.grad`` is cleared."""

import math
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.hooks import unserializable_hook

from torch_moo._errors import NonFiniteError, listed, warn
from torch_moo.gradients._backend import Backend
from torch_moo.gradients._call import Call, Weights
from torch_moo.gradients._record import StepRecord
from torch_moo.gradients._state import State
from torch_moo.gradients._tensors import are_finite_on_cpu, least_precise, local, norms, to_host
from torch_moo.weightings import GoalReading, Measurement, Step


class PendingStep:
    """Accumulates losses and weights over one step's backward calls.

    Attributes:
        state: The engine's, with what this step has changed.
        calls: The loss values of each.
        record: That of the latest call. ``None`` while one is running, or if it has raised.
        measurement: The latest, in which all that the step has measured counts as fresh.
        is_taken: False if the step only measures.
        has_totals: Whether one set of weights applies to the totals of all its calls.
        knows_scale: Whether the latest call knew of any loss scale.
        culprit: What was not finite, in words.
        has_raised: Whether `check_finite` has, for these gradients.
        squares: The squared norms of ``.grad`` after the latest call, if they were needed.
    """

    calls: list[list[float]]
    record: StepRecord | None = None
    measurement: Measurement | None = None
    reading: GoalReading | None = None
    turn: Any = None
    clipped_to: float | None = None
    squares: np.ndarray | None = None
    is_taken, has_totals, knows_scale, has_raised, culprit = True, False, False, False, ""
    _weights: Weights = ()
    _placeholder: Tensor | None = None

    def __init__(self, state: State) -> None:
        self.state, self.calls = State(**vars(state)), []

    def note_measurement(self, call: Call) -> None:
        earlier = self.measurement
        if call.gram is not None:
            fresh = call.fresh if earlier is None else sorted({*earlier.fresh, *call.fresh})
            dtype = least_precise(call.backend.parameters)
            heads = {index for index, norm in call.state.head_norms.items() if norm}
            self.measurement = Measurement(call.gram, fresh, dtype, heads)
        elif earlier is not None and (new := len(call.names) - len(earlier.gram)):
            self.measurement = earlier._replace(gram=np.pad(earlier.gram, (0, new)))

    def look_at_grads(self, call: Call, needs_norms: bool) -> None:
        """Checks ``.grad`` for NaN and inf. Synchronizes with the device."""
        grads = [g for parameter in call.backend.parameters if (g := parameter.grad) is not None]
        is_quick = not needs_norms and not call.backend.sharded
        is_done = not grads or (is_quick and are_finite_on_cpu(grads))
        self.squares = None if is_done else _grad_squares(call.backend, call.read)

    def add(self, call: Call, weights: Weights, metrics: set[str]) -> StepRecord:
        """Counts a call that has ended, and returns the record of the step so far."""
        names, values, active, options = call.names, call.values, call.active, call.options
        if call.constants:
            _tell_metrics_from_absent(call, values, metrics)
        earlier = [*self._weights, *[0.0] * (len(weights) - len(self._weights))]
        is_news = np.array(active) | ~np.isnan(values) if self.calls else None
        self._weights = weights if is_news is None else np.where(is_news, weights, earlier).tolist()
        self.calls.append(values)
        self._seed = call.scale if options.combines else math.inf
        self.knows_scale, self.has_raised = options.combines or options.scaler is not None, False
        self.culprit = self.culprit or _culprit(call, self.squares)
        gram = call.gram if call.is_current else None
        if gram is not None and len(call.fresh) < len(gram):
            gram = gram * np.outer(active, active)
        losses = self._losses(1.0 if options.combines else None)
        self.record = StepRecord(names, losses, None if self.culprit else weights, active, gram)
        # A GradScaler raises if it finds no gradient at all, so give it one of zeros.
        parameters = call.backend.parameters if call.scale > 1 and call.backend.is_synced else []
        if parameters and all(parameter.grad is None for parameter in parameters):
            self._placeholder = parameters[0]
            parameters[0].grad = torch.zeros_like(parameters[0])
        return self.record

    def check_finite(self, backend: Backend, is_untouched: bool) -> None:
        """Raises if ``.grad`` is not finite, or something was and the user has not changed it."""
        if (self.culprit and is_untouched) or not np.isfinite(_grad_squares(backend)).all():
            self.has_raised = True
            raise NonFiniteError(
                f"The {self.culprit or 'gradient of an objective'} is not finite, so no step was "
                "taken. Call zero_grad() to skip this batch, and check that objective's inputs and "
                "the learning rate."
            )

    def note_clipping(self, backend: Backend, before: float) -> None:
        """``.grad`` was changed from this norm. Clipping leaves one norm, by whatever factor."""
        if 0 < (after := math.sqrt(_grad_squares(backend).sum())) < 0.98 * before:
            (first, second), self.state.clipping = self.state.clipping, (before, after)
            if abs(second / after - 1) < 0.02 and abs(first / before - 1) > 0.05:
                self.clipped_to = after

    def drop_placeholder(self) -> None:
        parameter, self._placeholder = self._placeholder, None
        if parameter is not None and parameter.grad is not None and not parameter.grad.any():
            parameter.grad = None

    def finish(self, needs_means: bool, loss_scale: Callable[[], float]) -> Step:
        """Returns what the weighting is told.

        Args:
            needs_means: Whether each loss has to be in its true unit. Losses are taken to be
                divided by the number of calls, unless the result of ``combine`` was.
            loss_scale: Returns that of the ``GradScaler``.
        """
        assert self.record is not None
        calls, state = len(self.calls), self.state
        # Nothing tells what the losses of an epoch's short last step were divided by.
        factor: float | None = calls if calls >= state.calls else math.nan
        factor = 1 if max(calls, state.calls) > 1 and self._seed < loss_scale() else factor
        factor = factor if needs_means else None
        presence = None if calls == 1 or self.has_totals else 1 - np.isnan(self._table()).mean(0)
        state.names, state.calls = self.record.names, calls
        state.steps, state.skipped = state.steps + 1, state.skipped + (not self.is_taken)
        if not state.waiting and state.sketches.keys() >= set(filter(state.norms.get, state.norms)):
            state.sketches = {}  # Their round is complete.
        seen = self.measurement, self.reading, presence, self.is_taken, self.clipped_to
        return Step(state.names, self._losses(factor), self._weights, *seen)

    def _losses(self, factor: float | None) -> list[float]:
        """Each loss's sum, or with a ``factor`` its mean over the calls that had it, times that."""
        if len(self.calls) == 1 and factor in (None, 1):
            return self.calls[0]
        counts = (~np.isnan(table := self._table())).sum(0)
        sums = np.where(counts > 0, np.nansum(table, 0), np.nan)
        return (sums if factor is None else sums * (factor / counts.clip(1))).tolist()

    def _table(self) -> np.ndarray:
        """Shape (calls, m), with NaN where a call lacked a loss."""
        return np.array([row + [math.nan] * (len(self.calls[-1]) - len(row)) for row in self.calls])


def _grad_squares(backend: Backend, read: Callable = lambda x: to_host([x])) -> np.ndarray:
    """Returns the squared norm of each parameter's ``.grad``."""
    grads = {k: local(p.grad) for k, p in enumerate(backend.parameters) if p.grad is not None}
    squares = read(backend.sum_of_ranks(norms(grads.values()).square(), backend.shard_groups))
    return np.bincount(np.array(list(grads), int), squares, len(backend.parameters))


def _culprit(call: Call, squares: np.ndarray | None) -> str:
    """After one pass for all, a gradient that is not finite may be that of any loss."""
    values = call.values
    if losses := [index for index in call.counts if not math.isfinite(values[index])]:
        return f"loss of objective {listed([call.names[index] for index in losses])}"
    if not call.non_finite and (squares is None or np.isfinite(squares).all()):
        return ""
    names = listed([call.names[index] for index in call.non_finite or call.counts] or call.names)
    if call.non_finite or len(call.counts) == 1:
        return f"gradient of objective {names}"
    return f"gradient of one of the objectives {names} (mode='exact' tells which)"


def _tell_metrics_from_absent(call: Call, values: list[float], metrics: set[str]) -> None:
    """A constant zero stands for an absent loss. Any other constant joins the ``metrics``."""
    unknown = [index for index in call.constants if call.names[index] not in metrics]
    if new := [call.names[index] for index in unknown if values[index]]:
        metrics.update(new)
        warn(
            f"No gradient comes with {listed(new)}, so it is recorded as a metric and left out of "
            "training. If it is a loss, look for .item(), .detach() or torch.no_grad()."
        )
    for index in unknown:
        values[index] = values[index] or math.nan


class GradWatcher:
    """Watches the gradient of one parameter, since users clear them all together.

    A tensor counts its in-place changes. A hook counts those made by an ordinary ``backward``,
    which only adds. Any other change means that the gradient was cleared, clipped or unscaled.

    Args:
        by_value: Also catch ``.grad.data.zero_()``, which the count misses. It costs a read, and
            matters only where a call subtracts an earlier direction.

    Attributes:
        version: The count that is expected. ``None`` while there is nothing to watch.
    """

    def __init__(self, parameter: Tensor, by_value: bool) -> None:
        self.parameter, self._by_value, reference = parameter, by_value, weakref.ref(self)
        self.version: int | None = None

        def before_adding(_: Tensor) -> None:
            if (watcher := reference()) is not None and not watcher.is_intact():
                watcher.version = None

        def after_adding(_: Tensor) -> None:
            if (watcher := reference()) is not None and watcher.version is not None:
                watcher.version += 1

        handle = parameter.register_post_accumulate_grad_hook(unserializable_hook(after_adding))
        weakref.finalize(self, handle.remove)
        if by_value:
            handle = parameter.register_hook(unserializable_hook(before_adding))
            weakref.finalize(self, handle.remove)

    def watch(self) -> None:
        """Notes the parameter's gradient as it is now."""
        gradient: Any = self.parameter.grad
        self._gradient, self.version = weakref.ref(gradient), gradient._version
        self._norm = norms([local(gradient)]) if self._by_value else None

    def is_intact(self) -> bool:
        """Returns whether nothing but backward passes has changed ``.grad``."""
        gradient: Any = self.parameter.grad
        is_same = gradient is not None and gradient is self._gradient()
        is_same = is_same and gradient._version == self.version
        return is_same and (not self._norm or bool(norms([local(gradient)])))
