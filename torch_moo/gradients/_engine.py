"""Join a mode and a weighting, and follow their calls from ``backward`` to ``step``."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_moo._errors import InputError, warn
from torch_moo.gradients._faults import Faults, deliver_first_pass
from torch_moo.gradients._goal import GoalProbe
from torch_moo.gradients._parameters import Parameters
from torch_moo.gradients._record import StepRecord
from torch_moo.gradients._scalar import scalar_of, value_of
from torch_moo.gradients._tally import Tally, check_some_gradient
from torch_moo.gradients._watcher import GradWatcher
from torch_moo.gradients.backends import NamesChanged, Roster
from torch_moo.gradients.calls import NO_REACH, Call, Options, Sharing, SidePasses
from torch_moo.gradients.losses import Objectives
from torch_moo.gradients.modes import Found, Mode
from torch_moo.gradients.passes import CannotRerun, Temporary, after_this_pass
from torch_moo.weightings import GoalReading, Names, Step, Weighting

Groups = Sequence[dict[str, Any]]


class Engine:
    """A call goes: the mode loads and measures, the weighting weighs, and the mode delivers.

    Args:
        modes: By the way in which the losses come: ``"backward"``, and perhaps ``"features"`` and
            ``"combine"``.
        falls_back: Whether ``backward`` goes on as ``combine`` once a graph cannot be run twice.

    Attributes:
        pending: The latest record, until the step is taken or the gradients are cleared.
        scaled: Whether that call knew of any loss scale.
        has_fallen_back: Whether ``backward`` now makes one pass.
    """

    def __init__(
        self,
        modes: dict[str, Mode],
        weighting: Weighting,
        sharing: Sharing,
        parameters: Parameters,
        goal: GoalProbe | None = None,
        falls_back: bool = False,
    ) -> None:
        self.modes, self.weighting, self.parameters = modes, weighting, parameters
        self._sharing, self._goal, self._falls_back = sharing, goal, falls_back
        self.last: StepRecord | None = None
        self.pending: StepRecord | None = None
        self.scaled = self.has_fallen_back = False
        self.faults = Faults()
        self.tally = Tally()
        self._watcher = GradWatcher(by_value=modes["backward"].retracts)
        self._roster = Roster()
        self._used: list[Mode] = []  # the modes that have something pending
        self._agreed: Sequence[float] = ()
        self._reading: GoalReading | None = None
        self._users_pass: Temporary | None = None
        self._names: Names | None = None  # those that the stored state is about
        self._signature: list[list[int]] | None = None

    # A call:

    def backward(self, groups: Groups, objectives: Objectives, options: Options) -> StepRecord:
        """Make one call, with all its passes."""
        if self.has_fallen_back and options.features is None:
            return self._backward_in_one_pass(groups, objectives, options)
        mode = self.modes["backward" if options.features is None else "features"]
        with Temporary():
            first = self._begins_step(groups)
            objectives = self._aligned(objectives, first)
            self._begin(mode, first)
            call = self._load(mode, objectives, first, options)
            call.backend.check_passes()
            side = SidePasses(call)
            side.can_recover = self._falls_back and options.features is None
            try:
                found, weights = self._make_passes(mode, call, side)
            except CannotRerun as refusal:
                if not side.can_recover or (call.backend.size > 1 and not refusal.is_agreed):
                    raise
                return self._fall_back(groups, call, refusal)
            return self._end(mode, call, found, weights)

    def combine(
        self, groups: Groups, objectives: Objectives, options: Options, shows_seeds: bool = False
    ) -> Tensor:
        """Return the weighted sum. The call begins and ends with its backward pass."""
        if not torch.is_grad_enabled():
            return value_of(
                objectives, partial(self.weighting.weights, objectives.names, measurement=None)
            )
        mode, first = self.modes["combine"], self._begins_step(groups)
        call = self._load(
            mode, self._aligned(objectives, first), first, options._replace(combines=True)
        )
        found = mode.measure(call, SidePasses(call), ())
        weights = self.weighting.weights(call.names, found.active, None)
        if call.backend.size > 1 or all(loss.is_cpu for loss in call.losses.values()):
            self.last = StepRecord(call.names, call.values, weights, found.active)
        begin = partial(self._begin_users_pass, mode, call, found, weights, shows_seeds)
        return scalar_of(call, weights, begin)

    def _begins_step(self, groups: Groups) -> bool:
        """Whether ``.grad`` holds no earlier call that this one adds to."""
        self.parameters.update(groups)
        signature = self.parameters.signature
        if signature is not self._signature:
            if signature != self._signature:
                self.clear()
                self._sharing.reach = self._sharing.known = NO_REACH
                self.weighting.parameters_changed()
                for mode in self.modes.values():
                    mode.parameters_changed()
            self._watcher.follow(None)
            self._signature = signature
        return not self._is_accumulating()

    def _is_accumulating(self) -> bool:
        backend = self.parameters.backend
        if self.pending is None or backend is None:
            return False
        # With its sync off, FSDP keeps the gradients to itself.
        return (backend.sharded and not backend.is_synced) or self._watcher.intact()

    def _aligned(self, objectives: Objectives, first: bool) -> Objectives:
        if not first and self.pending is not None:
            return objectives.joined_with(
                self.pending.names, "their gradients are being accumulated"
            )
        if self._names is not None:
            return objectives.joined_with(self._names, "this optimizer keeps state on each")
        return objectives

    def _begin(self, mode: Mode, first: bool) -> None:
        if first and self._used:
            self.clear()
        if mode not in self._used:
            self._used.append(mode)
        self.pending = None  # If the call raises, the next starts afresh.
        self._watcher.rest()

    def _load(self, mode: Mode, objectives: Objectives, first: bool, options: Options) -> Call:
        """Across ranks, a call starts again once if they have to agree on the objectives."""
        backend = self.parameters.backend
        assert backend is not None

        def attempt(objectives: Objectives) -> Call:
            call = Call(objectives, backend, self._roster, self._sharing, first, options)
            if backend.size > 1:
                call.refuse_create_graph("across ranks", "Use it in one process.")
            self.weighting.check(call.names)
            mode.load(call)
            check_some_gradient(call)
            return call

        if backend.size == 1:
            return attempt(objectives)
        signature = self._signature, len(backend.common)
        try:
            objectives = self._roster.arranged(backend, objectives, signature)
            return attempt(objectives)
        except NamesChanged:
            return attempt(self._roster.agree(backend, objectives, signature))

    def _wanted(self, call: Call) -> Sequence[int]:
        self._sharing.fit(len(call.names), call.inside)
        wanted = self.weighting.wanted(call.names, list(call.counts))
        if wanted and self.tally.measurement is not None:
            measured = set(self.tally.measurement.fresh)
            wanted = [index for index in wanted if index not in measured]
        if wanted and self._goal is not None:
            self._goal.begin(call, wanted)
        return wanted

    def _make_passes(
        self, mode: Mode, call: Call, side: SidePasses
    ) -> tuple[Found, Sequence[float] | None]:
        found = mode.measure(call, side, self._wanted(call))
        if found.broken:
            mode.deliver(call, side, None)
            return found, None
        self.tally.note_measurement(call, found)
        weights = self.weighting.weights(call.names, found.active, self.tally.measurement)
        # A message for each step is worth saving: DDP's mean hides a difference in rounding.
        is_doubtful = not self.weighting.repeatable and weights is not self._agreed
        if call.backend.size > 1 and (found.gram is not None or is_doubtful):
            self._agreed = weights
            weights[:] = call.backend.first_rank(np.array(weights)).tolist()  # type: ignore[index]
        mode.deliver(call, side, weights)
        return mode.finish(call, found), weights

    def _end(
        self,
        mode: Mode,
        call: Call,
        found: Found,
        weights: Sequence[float] | None,
        seed: float = 1.0,
    ) -> StepRecord:
        if self._goal is not None:
            self._goal.end(call, seed)
        apart = not (mode.totals or self.weighting.compares_calls or self.faults.message)
        record = self.tally.add(call, found, None if found.broken else weights, apart)
        self.faults.note(call, found)
        self._watcher.watch(call.backend)
        self.scaled = call.options.scaler is not None or call.options.combines
        self.last = self.pending = record
        return record

    # A call whose pass the user makes:

    def _begin_users_pass(
        self,
        mode: Mode,
        call: Call,
        found: Found,
        weights: Sequence[float],
        shows_seeds: bool,
        seed: Tensor,
    ) -> Sequence[float]:
        if self._users_pass is not None and self._users_pass.is_in_this_pass():
            raise InputError(
                "One backward pass goes through two results of combine, so neither can be "
                "measured. Pass all the losses to one call, or run each result's pass on its own."
            )
        self._end_users_pass()
        call.first = not self._is_accumulating()
        known = self._names if call.first or self.pending is None else self.pending.names
        if known is not None and call.names[: len(known)] != known:
            raise InputError(
                "New losses came between combine and its backward pass. Run it sooner."
            )
        self._begin(mode, call.first)
        call.set_scale(seed)
        was_synced = call.backend.wants_sync()
        self._users_pass = scope = Temporary.detached()
        seeds = mode.seeds(call, weights, self._wanted(call), scope)

        def end() -> None:
            self._end_users_pass()
            call.backend.after_users_pass(was_synced)
            finished = mode.finish(call, found)
            self.tally.note_measurement(call, finished)
            record = self._end(mode, call, finished, weights, max(seeds, key=abs) or 1.0)
            if shows_seeds and not finished.broken:
                record._weights = seeds

        after_this_pass(end)
        return seeds

    def _end_users_pass(self) -> None:
        """Also if it has raised, and so left its hooks behind."""
        if self._users_pass is not None:
            self._users_pass.undo()
            self._users_pass = None

    def _backward_in_one_pass(
        self, groups: Groups, objectives: Objectives, options: Options
    ) -> StepRecord:
        with torch.enable_grad():
            total = self.combine(groups, objectives, Options(), shows_seeds=True)
            total = total if options.scaler is None else options.scaler.scale(total)
        try:
            total.backward(None, options.retain_graph or None, options.create_graph)
        finally:
            self._end_users_pass()
        self.tally.seed = None
        assert self.last is not None
        return self.last

    def _fall_back(self, groups: Groups, call: Call, refusal: CannotRerun) -> StepRecord:
        first = call.first
        self.clear()
        if refusal.is_intact:
            record = self._backward_in_one_pass(groups, call.objectives, call.options)
        else:
            mode = self.modes["combine"]
            self._begin(mode, True)
            record = self._end(mode, call, *deliver_first_pass(call, refusal.first))
        self.tally.is_taken &= first  # The step's earlier calls were weighted in another way.
        self.has_fallen_back = True
        warn(
            f"Measuring needs several backward passes, but {refusal.cause}. From here on, "
            "backward makes one pass, as combine does: a few steps only measure, and heads get "
            "their loss's weight. Call loss = opt.combine(losses) to choose that from the start."
        )
        return record

    # A step:

    def check(self) -> None:
        """Just before the update: raise if a gradient is not finite, and call any goal."""
        backend = self.parameters.backend
        if backend is not None and self.pending is not None and not backend.is_synced:
            backend.sync()
            self.faults.suspect_unsynced()
        self.check_so_far()
        if backend is not None and self.pending is not None:
            self.faults.drop_placeholder()
            if self._goal is not None and self._reading is None:
                self._reading = self._goal.reading(backend, self.weighting.wants_goal())

    def check_so_far(self) -> None:
        """`check`, while more calls may come. Gradients under ``no_sync()`` stay where they are."""
        backend = self.parameters.backend
        if backend is not None and self.faults.message is not None:
            self.faults.raise_if_still_there(backend, self._watcher)
            if self.pending is not None and self.pending.weights is None:
                self.clear()
        if self.pending is not None and self._watcher.cleared():
            self.clear()

    def only_measures(self) -> bool:
        """Whether the pending step is not to be taken."""
        return self.pending is not None and not self.tally.is_taken

    def commit(self, loss_scale: Callable[[], float]) -> Step | None:
        """The optimizer has stepped. Return on what, if it was on finite gradients of ours."""
        step = None
        if self.pending is not None:
            step = self._whole_step(loss_scale)
            self.weighting.observe(step)
            for mode in self._used:
                mode.commit()
            if self.weighting.stateful or self._used[0].stateful:
                self._names, self._sharing.known = step.names, self._sharing.reach
        self.clear()
        return step

    def _whole_step(self, loss_scale: Callable[[], float]) -> Step:
        """Losses are taken to be divided by the number of calls, unless their scalar was."""
        tally = self.tally
        factor: float | None = None
        if self.weighting.compares_calls:
            seed = tally.seed
            accumulates = max(tally.calls, tally.usual_calls) > 1
            if seed is not None and accumulates and seed < loss_scale():
                factor = 1
            else:
                # Nothing tells what the losses of an epoch's short last step were divided by.
                factor = tally.calls if tally.calls >= tally.usual_calls else np.nan
            tally.usual_calls = tally.calls
        return tally.step(factor, self._used[0].totals, self._reading)

    def clear(self) -> None:
        """The gradients were used or cleared."""
        if self._used:
            self._end_users_pass()
            while self._used:
                self._used.pop().discard()
            if self._goal is not None:
                self._goal.discard()
            self._sharing.reach = self._sharing.known
            self.tally.start()
            self.faults.clear()
            self.pending = self._reading = None
            self._watcher.rest()

    def is_open(self) -> bool:
        """Whether ``.grad`` holds the result of a call that no step has used."""
        return self.pending is not None and not self._watcher.cleared()

    # Stored state:

    def state_dict(self) -> dict[str, Any]:
        return {
            "names": None if self._names is None else list(self._names),
            "parameters": None if self._names is None else self._signature,
            "reach": torch.from_numpy(self._sharing.known.copy()),
            "modes": {mode.name: mode.state_dict() for mode in self.modes.values()},
            "weighting": self.weighting.name,
            "state": self.weighting.state_dict(),
            "calls": self.tally.usual_calls,
            "one_pass": self.has_fallen_back,
        }

    def load_state_dict(self, saved: dict[str, Any] | None) -> None:
        """Take over a `state_dict`, or start afresh. Another weighting's state is left out."""
        self.clear()
        for mode in self.modes.values():
            mode.load_state_dict(saved["modes"].get(mode.name, {}) if saved else {})
        is_ours = saved and saved["weighting"] == self.weighting.name
        self.weighting.load_state_dict(saved["state"] if saved and is_ours else {})
        self._names = self._signature = None
        self._sharing.reach = self._sharing.known = NO_REACH
        keeps_names = self.weighting.stateful or self.modes["backward"].stateful
        if saved and saved["names"] is not None and keeps_names:
            self._names, self._signature = tuple(saved["names"]), saved["parameters"]
            self._sharing.reach = self._sharing.known = saved["reach"].cpu().numpy().copy()
        self.tally.usual_calls = saved["calls"] if saved else 1
        self.has_fallen_back = bool(saved and saved["one_pass"] and self._falls_back)
        self.last = None
        self._roster.forget()
