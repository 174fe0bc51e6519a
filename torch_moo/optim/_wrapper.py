"""What every wrapper shares: it stands in for an optimizer, and adds ``backward``."""

import contextlib
import copy
import functools
import inspect
import weakref
from collections.abc import Callable, Iterable, Sequence
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_pre_hook

from torch_moo._errors import InputError, warn
from torch_moo.gradients import (
    Engine,
    Losses,
    Options,
    Parameters,
    Shared,
    StepRecord,
    allow_side_passes,
    parse,
)
from torch_moo.optim._arguments import (
    Features,
    check_model,
    check_process_group,
    checked_features,
    checked_sharing,
)
from torch_moo.optim._chain import members_of, parameters_of
from torch_moo.optim._loop import (
    guard_against_direct_steps,
    has_plain_gradients,
    loss_scale_of_caller,
)
from torch_moo.optim._projections import Projection, Projector
from torch_moo.optim._stored import FORMAT, Pickled, joined_state, packed, split_state
from torch_moo.optim.legacy import rescale_heads
from torch_moo.optim.summary import Monitor, Summary
from torch_moo.weightings import Weighting

Wrapped = Optimizer | Sequence[Optimizer]
Closure = Callable[[], Any]


class _OnlyMeasured(Exception):
    """Takes a step back from a wrapped optimizer that has just run its closure."""


class Wrapper(Optimizer):
    """An optimizer that has the wrapped one's groups, state and methods, and adds `backward`.

    Attributes:
        wrapped: The optimizer that takes the steps.
    """

    # Whatever changes lives in other objects: Lightning's proxy copies an optimizer's class, and
    # only forwards reads. A pickle leaves these attributes out, and `_rebuild` makes them again.
    _rebuilt: tuple[str, ...] = ("wrapped", "_engine", "_project", "_flags", "_options", "_monitor")

    def __init__(
        self,
        optimizer: Optimizer,
        mode: str,
        weighting: Weighting,
        *,
        shared: Shared,
        project: Projection | None,
        process_group: Any,
        model: nn.Module | None,
    ) -> None:
        if any(isinstance(member, Wrapper) for member in members_of(optimizer)):
            raise InputError("This optimizer is already wrapped. Pass its .wrapped instead.")
        check_process_group(process_group)
        check_model(model, parameters_of(optimizer))
        sharing = checked_sharing(shared, parameters_of(optimizer))
        self.wrapped = optimizer
        self._engine = Engine(mode, weighting, sharing, Parameters(process_group, model))
        if mode in ("exact", "incremental", "tracked"):
            allow_side_passes(self._engine)
        self._project = None if project is None else Projector(project)
        self._options = {
            "shared": sharing.option,
            "project": project,
            "process_group": process_group,
        }
        self._monitor = Monitor()
        self._flags: set[str] = set()
        Optimizer.__setstate__(self, {})
        is_bypassed = functools.partial(_is_bypassed, weakref.ref(self))
        guard_against_direct_steps(self, members_of(optimizer), is_bypassed)

    # Training:

    @property
    def last(self) -> StepRecord | None:
        """The record of the latest `backward`."""
        return self._engine.last

    def backward(
        self,
        losses: Losses,
        *,
        features: Features | None = None,
        scaler: Any = None,
        retain_graph: bool = False,
        create_graph: bool = False,
    ) -> StepRecord:
        """Weigh ``losses``, and accumulate the gradient of their weighted sum in ``.grad``.

        `Balanced` and `WeightedSum` weight every tensor's gradient. The published rules weight the
        shared parameters', and give a task's head its plain gradient. If a loss or gradient is not
        finite, so is some ``.grad``, and a loss scaler skips the step. Otherwise `step` raises.

        Args:
            losses: A sequence, a mapping from names, or a 1-D tensor, with at most 4,096 entries.
                An entry is a scalar tensor, a list of them to be summed, or a callable without
                arguments that returns either and is run only if this step needs it. ``None``, a
                constant zero or a missing key means that this batch lacks the objective. Any other
                entry without a gradient is a metric, which is only recorded.
            features: The trunk's output, or a list of them. The rule is then applied to the
                gradients there, and the trunk is differentiated once. `Alternating` and
                `WeightedSum` make one pass anyway, and do not need it.
            scaler: A ``torch.amp.GradScaler``. Pass the losses unscaled.
            retain_graph: Keep the graph for another backward pass.
            create_graph: Make ``.grad`` differentiable, with the weights as constants. Incremental
                mode, ``features`` and training on several ranks refuse it.

        Returns:
            The step's record, which is also kept as ``last``.
        """
        options = Options(self._checked_features(features), scaler, retain_graph, create_graph)
        return self._engine.backward(self.param_groups, self._parsed(losses, features), options)

    def combine(self, losses: Losses) -> Tensor:
        """Return the weighted sum of ``losses``, whose backward pass you or your framework run.

        No graph is run twice, so any kernel works. To measure, `Balanced` gives up to 15% of the
        steps one loss each, and `step` skips those. Scale or divide the result as you like, but
        pass every term here rather than adding one to it. Under ``torch.no_grad()`` it only returns
        the value.

        It is for `Balanced` in its default mode, `WeightedSum` and `Alternating`.

        Args:
            losses: As for `backward`.
        """
        if not self._can_combine():
            raise InputError(
                f"{type(self).__name__} in this mode needs each loss's gradient apart, which one "
                "backward pass cannot give. Call opt.backward(losses), or use torch_moo.Balanced "
                "in its default mode."
            )
        combine = self._engine.combine
        if torch.compiler.is_compiling():
            combine = torch.compiler.disable(combine)
        return combine(self.param_groups, self._parsed(losses, None))

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Step the wrapped optimizer, and project.

        Args:
            closure: Handed to the wrapped optimizer, which runs it as often as it needs. It should
                call `backward`. Its first result is returned.

        Raises:
            NonFiniteError: If a loss or gradient was not finite. Nothing has changed.
        """
        # torch's own wrapper costs as much as the rest of a small step, so it runs only for hooks.
        if self._optimizer_step_pre_hooks or self._optimizer_step_post_hooks:
            hooked = Optimizer.profile_hook_step(Wrapper._step)  # type: ignore[arg-type]
            return hooked(self) if closure is None else hooked(self, closure)
        return self._step(closure)

    step.hooked = True  # type: ignore[attr-defined]

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clear the gradients, and forget the calls of `backward` that made them."""
        self._engine.clear()
        self.wrapped.zero_grad(set_to_none)

    def summary(self) -> Summary:
        """Each loss's first and recent value, its weight and share of the step, and its conflicts.

        Print the result, or call its ``plot``. Keeping these figures costs no backward pass and no
        read from the device, and their memory does not grow during the run.
        """
        engine = self._engine
        return Summary(self._monitor.history, engine.weighting.remarks(), engine.state.skipped)

    # Standing in for the wrapped optimizer:

    def __getattr__(self, name: str) -> Any:
        """The wrapped optimizer's own attributes and methods, such as ``train`` and ``eval``."""
        if name.startswith("_") or name == "wrapped":
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        found = getattr(self.wrapped, name)
        return self._watching_for_steps(found) if inspect.ismethod(found) else found

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        """The wrapped optimizer's own."""
        return self.wrapped.param_groups

    @param_groups.setter
    def param_groups(self, groups: list[dict[str, Any]]) -> None:
        self.wrapped.param_groups = groups

    @property
    def state(self) -> Any:
        """The wrapped optimizer's own."""
        return self.wrapped.state

    @state.setter
    def state(self, state: Any) -> None:
        self.wrapped.state = state

    @property
    def defaults(self) -> dict[str, Any]:  # type: ignore[override]
        """The wrapped optimizer's own."""
        return self.wrapped.defaults

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add the group to the wrapped optimizer."""
        self.wrapped.add_param_group(param_group)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.wrapped!r})"

    # Saving:

    def state_dict(self) -> dict[str, Any]:
        """The wrapped optimizer's state with ours added. It loads with ``weights_only=True``."""
        for before in self._optimizer_state_dict_pre_hooks.values():
            before(self)
        saved = joined_state(self.wrapped.state_dict(), packed(self._own_state()))
        for after in self._optimizer_state_dict_post_hooks.values():
            saved = after(self, saved) or saved
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from `state_dict`, or from the state of an optimizer that was not wrapped."""
        state_dict = copy.copy(state_dict)
        for before in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = before(self, state_dict) or state_dict
        undo = self._engine.state_dict()
        try:
            theirs, ours = split_state(state_dict)
            self._check_state(ours)
            self._engine.load_state_dict(ours or {})
            monitor = Monitor(ours and ours.get("monitor"))
            self.wrapped.load_state_dict(theirs)
            self._after_loading(ours)
        except Exception as error:
            self._engine.load_state_dict(undo)
            if isinstance(error, (LookupError, TypeError, AttributeError)):
                raise InputError(
                    f"This optimizer state is damaged ({type(error).__name__}: {error}). Pass what "
                    "state_dict() returned, or restore it from a copy."
                ) from error
            raise
        self._monitor.adopt(monitor)
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)

    def __getstate__(self) -> dict[str, Any]:
        # A scheduler patches `step` on the instance. As in torch, neither that nor hooks are kept.
        others = {
            key: value
            for key, value in vars(self).items()
            if key not in self._rebuilt and key != "step" and not key.startswith("_optimizer_")
        }
        members = members_of(self.wrapped)
        return Pickled(
            members if members[1:] else self.wrapped,
            self._options,
            packed(self._own_state()),
            self.last,
            others,
        ).as_dict()

    def __setstate__(self, state: dict[str, Any]) -> None:
        pickled = Pickled.from_dict(state)
        self._rebuild(pickled.wrapped, pickled.options)
        self._engine.load_state_dict(pickled.state)
        self._after_loading(pickled.state)
        self._monitor = Monitor(pickled.state.get("monitor"))
        self._engine.last = pickled.last
        vars(self).update(pickled.attributes)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Wrapper":
        group = self._options["process_group"]
        memo[id(group)] = group  # which cannot be copied
        twin = memo[id(self)] = type(self).__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return twin

    # What a kind of wrapper may override:

    def _rebuild(self, wrapped: Optimizer, options: dict[str, Any]) -> None:
        """Run the constructor of our own class. That of a user's subclass may take anything."""
        raise NotImplementedError

    def _can_combine(self) -> bool:
        """Whether this mode can do with one backward pass, as `combine` needs."""
        return self._engine.mode in ("auto", "weighted_sum", "alternating")

    def _needs_scaler(self) -> bool:
        """Whether the direction is wrong for losses that were scaled beforehand."""
        return False

    def _hands_on_closures(self) -> bool:
        return "ignores closures" not in self._flags and _takes_an_argument(self.wrapped.step)

    def _value_for_optimizer(self, result: Any) -> Any:
        """What the wrapped optimizer gets from a closure that has returned ``result``."""
        return result

    def _update(self) -> None:
        self.wrapped.step()

    def _ends_round(self) -> bool:
        """Whether to project after the update that was just made."""
        return True

    def _own_state(self) -> dict[str, Any]:
        common = {
            "format": FORMAT,
            "mode": self._engine.mode,
            "monitor": self._monitor.state_dict(),
        }
        return common | {"plain_heads": "plain heads" in self._flags} | self._engine.state_dict()

    def _check_state(self, ours: dict[str, Any] | None) -> None:
        """Raise before anything is loaded."""
        if ours and ours["engine"]["names"] is not None and ours["mode"] != self._engine.mode:
            raise InputError(
                f"This state was saved in {ours['mode']} mode, and cannot continue in "
                f"{self._engine.mode} mode. Build the same wrapper, or load it into opt.wrapped to "
                "keep only the wrapped optimizer's part."
            )

    def _after_loading(self, ours: dict[str, Any] | None) -> None:
        """Called when the wrapped optimizer has its state."""
        self._flags.discard("plain heads")
        if ours and ours["plain_heads"] and ours["weighting"] == self._engine.weighting.name:
            self._flags.add("plain heads")

    # The parts of a call and of a step:

    def _seeded_backward(
        self, seed: Tensor, losses: Losses, features: Features | None, is_undivided: bool
    ) -> None:
        """`backward` for the mixins, with all gradients multiplied by ``seed``.

        Args:
            is_undivided: Whether ``seed`` holds the division for accumulation, as under `combine`.
        """
        scaler = SimpleNamespace(scale=lambda one: seed.to(one))
        options = Options(self._checked_features(features), scaler, combines=is_undivided)
        self._engine.backward(self.param_groups, self._parsed(losses, features), options)

    def _parsed(self, losses: Losses, features: Features | None) -> Any:
        objectives = parse(losses)
        if "plain heads" in self._flags:
            self._flags.discard("plain heads")
            by_name = dict(zip(objectives.names, objectives.entries, strict=True))
            rescale_heads(self.wrapped, self._engine, by_name, features)
        return objectives

    def _only_measures(self) -> bool:
        """Whether the pending step is not to be taken."""
        return self._engine.pending is not None and not self._engine.pending.is_taken

    def _checked_features(self, features: Features | None) -> list[Tensor] | None:
        if features is None or "mode" not in self._options:
            return None
        if self._engine.mode not in ("auto", "exact") or self._options["shared"] != "auto":
            raise InputError(
                "features= is a mode of its own, and decides what is shared. Leave mode and shared "
                "at their defaults, or leave features out."
            )
        return checked_features(features)

    def _step(self, closure: Closure | None = None) -> Any:
        if closure is not None and self._hands_on_closures():
            if results := self._step_with(closure):
                return results[0]
            self._flags.add("ignores closures")
        result = self._checked(closure)
        if not self._only_measures():
            self._stepping(self._update)
        self._after_update()
        return result

    def _step_with(self, closure: Closure) -> list[Any]:
        """Let the wrapped optimizer run the closure, and return what each run gave."""
        if self._engine.pending is not None and not self._engine.pending.has_raised:
            self._engine.check()  # SAM first uses the gradients that are there.
        results: list[Any] = []

        def run() -> Any:
            results.append(self._checked(closure))
            if self._only_measures():
                raise _OnlyMeasured
            return self._value_for_optimizer(results[-1])

        with contextlib.suppress(_OnlyMeasured):
            run() if self._only_measures() else self._stepping(self.wrapped.step, run)
        if results:
            self._after_update()
        return results

    def _checked(self, closure: Closure | None) -> Any:
        """Run the closure, if any, and raise unless the gradients are fit for an update."""
        result = None
        if closure is not None:
            with torch.enable_grad():
                result = closure()
        self._engine.check(_loss_scale)
        if (step := self._engine.pending) is None:
            self._warn_of_plain_gradients()
        elif self._is_scaled_unawares(step):
            raise InputError(
                "A GradScaler is taking this step, but backward was not told of it, and this "
                "method does not work on scaled losses. Pass them unscaled: "
                "opt.backward(losses, scaler=scaler)."
            )
        return result

    def _is_scaled_unawares(self, step: Any) -> bool:
        """Searching the callers is slow, so most steps that have not measured leave it out."""
        is_doubtful = not step.knows_scale and (step.measurement or self._engine.one_pass)
        return bool(is_doubtful) and self._needs_scaler() and loss_scale_of_caller() is not None

    def _stepping(self, step: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        """Call something that may step the wrapped optimizer, past the guard against that."""
        try:
            self._flags.add("stepping")
            return step(*arguments, **keywords)
        finally:
            self._flags.discard("stepping")

    def _after_update(self) -> None:
        is_taken = not self._only_measures()
        project = self._project if is_taken and self._ends_round() else None
        step = self._engine.commit(_loss_scale)
        if project is not None:
            project(parameters_of(self.wrapped))
        if not is_taken:  # so that a scheduler does not take this for a wrong order of calls
            self.wrapped._opt_called = True  # type: ignore[attr-defined]
        if step is not None:
            if step.presence is not None and not self._engine.weighting.compares_calls:
                _warn_if_apart(step.presence)
            self._monitor.after_step(step, self._engine.mode == "tracked", self._engine.weighting)

    def _watching_for_steps(self, method: Callable[..., Any]) -> Callable[..., Any]:
        """A method such as SAM's ``second_step`` steps an inner optimizer. That is our step."""

        @functools.wraps(method)
        def watched(*arguments: Any, **keywords: Any) -> Any:
            steps: list[None] = []

            def before_step(*_: object) -> None:
                if not steps or not self._only_measures():
                    steps.append(self._checked(None))
                for parameter in parameters_of(self.wrapped) if self._only_measures() else ():
                    parameter.grad = None

            with register_optimizer_step_pre_hook(before_step):
                result = self._stepping(method, *arguments, **keywords)
            if steps:
                self._after_update()
            return result

        return watched

    def _warn_of_plain_gradients(self) -> None:
        if self._engine.last is not None or "warned" in self._flags:
            return
        if has_plain_gradients(parameters_of(self.wrapped)):
            self._flags.add("warned")
            warn(
                f"{type(self).__name__} is stepping on the gradients of a plain backward pass, so "
                "it combines nothing. Replace loss.backward() with opt.backward(losses)."
            )


def _loss_scale() -> float:
    return loss_scale_of_caller() or 1.0


def _warn_if_apart(presence: Iterable[float]) -> None:
    """``presence`` is the share of a step's calls that had each loss."""
    rarest = sorted(filter(None, presence))[:2]
    if len(rarest) == 2 and sum(rarest) <= 1:
        warn(
            "Two accumulated calls have no objective in common, so this mode simply adds them. "
            "Pass them in one call, or use mode='exact' or torch_moo.Balanced."
        )


def _takes_an_argument(step: Callable[..., Any]) -> bool:
    try:
        inspect.signature(step).bind(None)
    except TypeError:
        return False
    return True


def _is_bypassed(reference: "weakref.ref[Wrapper]") -> bool:
    wrapper = reference()
    is_outside = wrapper is not None and "stepping" not in wrapper._flags
    return is_outside and wrapper._engine.open_step() is not None  # type: ignore[union-attr]
