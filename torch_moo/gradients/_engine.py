"""The order of a call (evaluate, measure, weigh, backward), and the state between steps."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_moo._errors import InputError, listed, warn
from torch_moo.gradients import _sketches as sketches
from torch_moo.gradients._backend import Agreement, NamesChanged
from torch_moo.gradients._call import Call, Options, Weights
from torch_moo.gradients._combine import combined, value_of
from torch_moo.gradients._exact_mode import WholeGradients, sum_with_idle_heads
from torch_moo.gradients._features import AtFeatures
from torch_moo.gradients._goal import GoalProbe
from torch_moo.gradients._graph import CannotRerun
from torch_moo.gradients._parameters import Groups, Parameters
from torch_moo.gradients._pending import GradWatcher, PendingStep
from torch_moo.gradients._process import allow_side_passes
from torch_moo.gradients._record import StepRecord
from torch_moo.gradients._side_passes import SidePasses, correct_heads, with_idle_heads
from torch_moo.gradients._state import Sharing, State
from torch_moo.gradients.losses import Objectives
from torch_moo.weightings import Measurement, Step, Weighting

_BUDGET = 0.06  # the share of a long run's steps that may only measure, if there is no goal
_TRACKED, _WHOLE = ("auto", "tracked"), ("exact", "incremental")

Plan = tuple[Mapping[int, float], Mapping[Tensor, Tensor], Callable[[], StepRecord]]
"""A real pass: each loss's factor, constants for some leaves, and what to call afterwards."""


class Engine:
    """Joins a mode, which measures gradients, with a weighting, which knows nothing of it.

    Args:
        mode: ``"auto"``, ``"tracked"``, ``"exact"``, ``"incremental"``, ``"weighted_sum"`` or
            ``"alternating"``. The first is tracked mode that leaves torch as it is, and goes over
            to one pass if a graph cannot be run twice.

    Attributes:
        weighs_heads: Whether heads get their loss's weight too, and not its plain gradient.
        turns: In alternating mode, the schedule that says which loss a call evaluates.
        state: As the latest step left it.
        pending: The step whose gradients are in ``.grad``, if any.
        one_pass: Whether ``backward`` has gone over to one pass.
    """

    weighs_heads = one_pass = False
    goal: GoalProbe | None = None
    turns: Any = None
    pending: PendingStep | None = None
    last: StepRecord | None = None
    _watcher: GradWatcher | None = None
    _signature: object = None  # of the parameters that the state is about
    _task = _agreed = None  # the latest pass of combine, and the weights that the ranks agreed on

    def __init__(self, mode: str, weighting: Weighting, sharing: Sharing, parameters: Parameters):
        self.mode, self.weighting, self.sharing = mode, weighting, sharing
        self.parameters, self.state = parameters, State()
        self._whole, self._agreement, self._hooks = WholeGradients(), Agreement(), ExitStack()
        self._metrics, self._trusted = set[str](), set[type]()
        self._is_stateful = weighting.stateful or mode in ("incremental", "alternating")

    # A call:

    def backward(self, groups: Groups, objectives: Objectives, options: Options) -> StepRecord:
        """Makes one call, with all its passes."""
        step = self._begin(call := self._evaluate(groups, objectives, options))
        with self._hooks:
            try:
                plan = None if self.one_pass else self._measure_and_weigh(call, step)
            except CannotRerun as error:
                plan = self._fall_back(call, step, error)
            factors, constants, end = plan or self._one_pass(call, step, *self._weigh_so_far(call))
            call.backend.backward(call.weighted(factors, True, options.create_graph), constants)
        return end()

    def combine(self, groups: Groups, objectives: Objectives) -> Tensor:
        """Returns the weighted sum. The call begins and ends with its backward pass."""
        if not torch.is_grad_enabled():
            return value_of(objectives, self.weighting)
        call = self._evaluate(groups, objectives, Options(combines=True))
        weights, heads = self._weigh_so_far(call)
        if call.backend.size > 1 or all(loss.is_cpu for loss in call.losses.values()):
            self.last = StepRecord(call.names, call.values, weights, call.active)
        return combined(call, weights, partial(self._begin_users_pass, call, weights, heads))

    def _evaluate(self, groups: Groups, objectives: Objectives, options: Options) -> Call:
        """Across ranks, it starts again once if they have to agree on the losses."""
        backend, agreement = self.parameters.update(groups), self._agreement
        if self.parameters.signature is not self._signature:
            self._follow_parameters()
        earlier, known, why = self._earlier_calls()
        objectives = objectives if known is None else objectives.joined_with(known, why)
        try:
            if backend.size > 1:
                objectives = agreement.align(backend, objectives, self._signature)
            return self._load(objectives, options, earlier)
        except NamesChanged:
            objectives = agreement.renew(backend, objectives, self._signature)
            return self._load(objectives, options, earlier)

    def _load(self, objectives: Objectives, options: Options, earlier: PendingStep | None) -> Call:
        call = Call(objectives, options, self.parameters.backend, self._agreement)
        call.sharing, call.hooks = self.sharing, self._hooks
        call.first, call.state = earlier is None, (earlier or self).state
        if call.backend.size > 1:
            call.refuse_create_graph("across ranks", "Use it in one process.")
        self.weighting.check(call.names)
        if self.mode in ("incremental", "alternating"):
            (self.turns or self._whole).load_turn(call, earlier.turn if earlier else None)
        else:
            call.load(range(len(call.names)))
        if call.constants and not call.counts and set(call.offered()[0]) <= call.loaded:
            names = listed([call.names[index] for index in call.constants])
            raise InputError(
                f"None of the losses has a gradient: {names} are detached. Compute them outside "
                "no_grad(), without .item() or .detach(). For a batch that lacks one, pass None."
            )
        return call

    def _begin(self, call: Call) -> PendingStep:
        if call.first or self.pending is None:
            self.clear()
            self.pending = PendingStep(self.state)
        step = self.pending
        # Without a record, the next call starts afresh. So it does if this one raises.
        call.state, step.turn, step.record, step.squares = step.state, call.turn, None, None
        step.has_totals = self.mode not in _TRACKED and call.options.features is None
        return step

    def _measure_and_weigh(self, call: Call, step: PendingStep) -> Plan:
        """Makes any side passes, and sets the hooks of the real pass."""
        side = SidePasses(call, self._trusted, is_prepared=self.mode != "auto")
        if (wanted := self._wanted(call, step)) and self.goal is not None:
            self.goal.begin(call, wanted)
        features = None if call.options.features is None else AtFeatures(call, side, wanted)
        if features is None:
            self._measure(call, side, wanted)
        step.note_measurement(call)
        weights, heads = self._weigh(call, step.measurement)
        factors, sums = {index: heads[index] for index in call.counts}, {}
        if features is not None:
            features.swap_in(call, weights)
        elif self.mode in _WHOLE and not call.options.create_graph:
            factors, sums = {}, self._whole.constants(call, side, weights, heads)
        elif heads is not weights and self.mode == "weighted_sum":
            allow_side_passes(self)
            factors, sums = {}, sum_with_idle_heads(call, side, weights)
        elif heads is not weights:
            factors = correct_heads(call, weights, heads, side)
        side.finish()
        constants = {side.leaves[position]: gradient for position, gradient in sums.items()}
        return factors, constants, partial(self._end, call, step, weights)

    def _measure(self, call: Call, side: SidePasses, wanted: Sequence[int]) -> None:
        ones = [1.0] * len(call.names)
        if self.mode in _WHOLE:
            heads = (lambda: self._weigh(call, None)[1]) if self.weighs_heads else ones.copy
            self._whole.measure(call, side, heads)
        elif self.mode not in _TRACKED:
            call.activate(call.counts)
        else:
            if due := sketches.due_losses(call, wanted):
                weights = self._weigh_so_far(call)[0] if self.mode == "auto" else ones
                sketches.measure_in_side_passes(call, side, due, weights)
            call.activate({index for index in call.counts if call.state.norms.get(index)})

    def _wanted(self, call: Call, step: PendingStep) -> Sequence[int]:
        wanted = self.weighting.wanted(call.names, list(call.counts))
        done = () if step.measurement is None else set(step.measurement.fresh)
        return wanted and [index for index in wanted if index not in done]

    def _weigh(self, call: Call, measurement: Measurement | None) -> tuple[Weights, Weights]:
        """Returns the weights of the shared parameters, and those of the heads."""
        heads: Weights = [1.0] * len(call.names)
        if call.non_finite:  # It has to show in .grad, so that a GradScaler skips the step.
            return [math.nan if k in call.non_finite else 1.0 for k in range(len(heads))], heads
        if self.weighs_heads and call.turn is not None:
            measurement = None  # The heads' pass came before it, and needed the weights.
        weights: Any = self.weighting.weights(call.names, call.active, measurement)
        # A message for each step is worth saving: DDP's mean hides a difference in rounding.
        is_new = weights is not self._agreed and (measurement or not self.weighting.repeatable)
        if call.backend.size > 1 and is_new:
            weights[:], self._agreed = call.backend.first_rank(weights), weights
        if self.weighs_heads:
            is_idle = not all(map(weights.__getitem__, call.counts))
            heads = with_idle_heads(call, weights) if is_idle else weights
        if heads is not weights and (self.weighs_heads or self.mode == "tracked"):
            # A loss without a shared gradient needs no weight apart from that of its head.
            is_head = (k in call.counts and not on for k, on in enumerate(call.active))
            weights = [(heads if only else weights)[k] for k, only in enumerate(is_head)]
        return weights, heads

    def _weigh_so_far(self, call: Call) -> tuple[Weights, Weights]:
        """`_weigh`, before any pass. Until a gradient is known, its loss's value has to serve."""
        norms, heads = call.state.norms, call.state.head_norms
        if self.weighting.stateful and not norms.keys() >= call.counts.keys():
            values = zip(call.names, call.values, strict=True)
            self.weighting.preview({name: value for name, value in values if math.isfinite(value)})
        call.activate({k for k in call.counts if norms.get(k) or not heads.get(k)})
        return self._weigh(call, None)

    def _end(self, call: Call, step: PendingStep, weights: Weights, one: Any = None) -> StepRecord:
        """After the real pass, which may have measured ``one`` loss."""
        parameters = call.backend.parameters
        if one is not None:
            one.finish(call)
            step.note_measurement(call)
        if self.goal is not None:
            self.goal.end(call, weights)
        takes_turns = self.turns is not None and len(self.turns.steps) > 1
        if call.backend.is_synced and not (self.mode == "exact" and step.has_totals):
            is_mixture = self.weighs_heads and not call.state.norms.keys() <= call.counts.keys()
            step.look_at_grads(call, needs_norms=takes_turns or is_mixture)
        if takes_turns and step.squares is not None:  # Momentum would move the other heads.
            for position in np.flatnonzero(step.squares == 0):
                parameters[position].grad = None
        self.last = step.add(call, weights, self._metrics)
        is_new = self.mode == "auto" and not call.state.steps and not self.one_pass
        if self._watcher is None or self._watcher.parameter.grad is None:
            held = (parameter for parameter in parameters if parameter.grad is not None)
            self._watcher = next((GradWatcher(p, self.mode in _WHOLE) for p in held), None)
        if self._watcher is not None:
            self._watcher.watch()
        elif call.options.combines and call.counts and call.backend.is_synced and is_new:
            raise InputError("The backward pass reached none of the optimizer's parameters.")
        return self.last

    # A call with only one pass:

    def _fall_back(self, call: Call, step: PendingStep, error: CannotRerun) -> Plan | None:
        """Goes over to one pass. Returns an empty pass if the graph may have been spoilt."""
        if self.mode != "auto" or (call.backend.size > 1 and not error.is_agreed):
            raise error
        self.one_pass = True
        if not error.cause:
            return None
        warn(f"Since {error.cause}, this step is skipped. Later ones go as combine does.")
        step.is_taken, call.tap = False, None
        call.activate(())
        return {}, {}, partial(self._end, call, step, [0.0] * len(call.names))

    def _one_pass(self, call: Call, step: PendingStep, weights: Weights, heads: Weights) -> Plan:
        wanted, budget = self._wanted(call, step), sketches.MOST_SKIPPED if self.goal else _BUDGET
        due = sketches.due_losses(call, wanted) if self.mode == "auto" else []
        if not due or not (one := sketches.OneLoss(call, weights, due, budget)).left:
            factors = correct_heads(call, weights, heads, None)
            return factors, {}, partial(self._end, call, step, weights)
        if wanted and self.goal is not None:
            self.goal.begin(call, wanted)
        step.is_taken &= one.is_free
        return one.start(call, weights), {}, partial(self._end, call, step, weights, one)

    def _begin_users_pass(self, call: Call, weights: Weights, heads: Weights) -> tuple[Any, Any]:
        """The pass over a result of `combine` has begun. Gradients may have been cleared since."""
        earlier, known, _ = self._earlier_calls()
        task, self._task = self._task, torch._C._current_graph_task_id()
        if task == self._task or (known and call.names[: len(known)] != known):
            raise InputError(
                "One backward pass goes through two results of combine, or new losses came between "
                "combine and its pass. Pass all the losses to one call, and run its pass at once."
            )
        self._hooks.close()  # which a pass that raised has left behind
        call.first = earlier is None
        factors, _, end = self._one_pass(call, self._begin(call), weights, heads)
        return factors, (self._hooks.close, call.backend.after_backward, end)

    # A step:

    def open_step(self) -> PendingStep | None:
        """Returns the step whose calls have filled ``.grad``, unless that was set to ``None``."""
        is_cleared = self._watcher is not None and self._watcher.parameter.grad is None
        return self.pending if self.pending and self.pending.record and not is_cleared else None

    def check(self, loss_scale: Callable[[], float] | None = None) -> None:
        """Raises if a gradient is not finite. With a ``loss_scale``, the update comes next.

        Until then more calls may come, so gradients under ``no_sync()`` stay where they are.
        """
        if (step := self.open_step()) is None:
            return self.clear()
        backend = self.parameters.backend
        if must_sync := loss_scale is not None and not backend.is_synced:
            backend.average_grads()
        if step.culprit or must_sync:
            step.check_finite(backend, self._is_intact())
        if step.culprit:  # The user has mended .grad. The step is taken, but teaches nothing.
            return self.clear()
        if loss_scale is not None:
            if self.weighting.stateful and step.squares is not None and not self._is_intact():
                step.note_clipping(backend, math.sqrt(step.squares.sum()) / loss_scale())
            step.drop_placeholder()
            if self.goal is not None and step.reading is None:
                step.reading = self.goal.reading(self.parameters, self.weighting.wants_goal())
        return None

    def commit(self, loss_scale: Callable[[], float]) -> Step | None:
        """The optimizer has stepped. Returns on what, if it was on finite gradients of ours."""
        step, seen = self.pending, None
        if step is not None and step.record is not None:
            seen = step.finish(self.weighting.compares_calls, loss_scale)
            self.weighting.observe(seen)
            if self.mode == "incremental":
                self._whole.commit()
            elif self.turns is not None and step.turn is not None:
                self.turns.position = step.turn + 1
            self.state = step.state if self._is_stateful else self.state
        self.clear()
        return seen

    def clear(self) -> None:
        """The gradients were used or cleared."""
        if self.pending is not None:
            self.pending = None
            self._hooks.close()
            if self.mode in _WHOLE:
                self._whole.discard()
            if self.goal is not None:
                self.goal.discard()

    def _is_intact(self) -> bool:
        return self._watcher is not None and self._watcher.is_intact()

    def _earlier_calls(self) -> tuple[PendingStep | None, tuple[str, ...] | None, str]:
        """Returns the step that a call would add to, the names that it has to keep to, and why."""
        step, backend = self.pending, self.parameters.backend
        # With its sync off, FSDP keeps the gradients to itself.
        is_hidden = backend.sharded and not backend.is_synced
        if step and step.record and (is_hidden or self._is_intact()):
            return step, step.record.names, "their gradients are being accumulated"
        return None, self.state.names, "this optimizer keeps state on each"

    def _follow_parameters(self) -> None:
        """If parameters were added, frozen or thawed, all gradients have to be measured afresh."""
        if self.parameters.signature != self._signature:
            self.clear()
            old, self._whole = self.state, WholeGradients()
            self.state = State(old.names, steps=old.steps, skipped=old.skipped, calls=old.calls)
            self.weighting.parameters_changed()
        self._signature, self._watcher = self.parameters.signature, None

    # Stored state:

    def state_dict(self) -> dict[str, Any]:
        """Returns arrays, tensors and plain Python values, which later steps do not change."""
        return {
            "engine": dict(vars(self.state)),
            "parameters": self.state.names and self._signature,
            "store": self._whole.state_dict(),
            "one_pass": self.one_pass,
            "weighting": self.weighting.name,
            "state": self.weighting.state_dict(),
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """Takes over a `state_dict`, or starts afresh. Another weighting's state is left out."""
        self.clear()
        is_ours = saved and saved["weighting"] == self.weighting.name
        self.weighting.load_state_dict(saved["state"] if is_ours else {})
        is_kept = saved and self._is_stateful
        self.state = State(**saved["engine"]) if is_kept else State()
        self._whole.load_state_dict(saved["store"] if is_kept else {})
        self._signature = saved["parameters"] if is_kept else None
        self.one_pass = bool(saved and saved["one_pass"] and self.mode == "auto")
        self.last = self._agreement.signature = None
