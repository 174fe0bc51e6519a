"""What every wrapper shares: ``backward``, and a state that can be saved."""

import copy
import gc
from collections.abc import Sequence
from typing import Any

import torch
from torch.optim import Optimizer

from torch_moo._errors import InputError
from torch_moo.gradients import Engine, Features, Losses, Mode, Options, Run, StepRecord
from torch_moo.optim._chain import Chain
from torch_moo.optim._pickles import pack, unpack
from torch_moo.optim._projections import Projection
from torch_moo.optim._stepper import Stepper
from torch_moo.optim._stored import FORMAT, current, joined_state, split_state
from torch_moo.optim.full_batch import FullBatchOptimizer
from torch_moo.optim.summary import Monitor

Wrapped = Optimizer | Sequence[Optimizer]


def as_one(optimizer: Wrapped) -> Optimizer:
    """Check the ``optimizer`` argument, and join several into one."""
    members = list(optimizer) if isinstance(optimizer, (list, tuple)) else [optimizer]
    if not members or not all(isinstance(member, Optimizer) for member in members):
        raise TypeError(
            "optimizer must be a torch.optim.Optimizer or a list of them, such as "
            f"torch.optim.Adam(model.parameters()), but is {type(optimizer).__name__}."
        )
    for member in members:
        if isinstance(member, Wrapper):
            raise InputError("This optimizer is already wrapped. Pass its .wrapped instead.")
        if isinstance(member, (torch.optim.LBFGS, FullBatchOptimizer)):
            raise InputError(
                f"{type(member).__name__} cannot be wrapped: it runs a line search of its own, and "
                "a combined gradient is not the gradient of any one loss. For full batches, use "
                "torch_moo.ConjugateGradient on the parameters."
            )
    return members[0] if len(members) == 1 else Chain(members)  # type: ignore[return-value]


class Wrapper(Stepper):
    """An optimizer that has the wrapped one's groups, state and methods, and adds `backward`.

    Attributes:
        wrapped: The optimizer that takes the steps.
    """

    # A pickle leaves these attributes out, and `_rebuild` makes them again from `_options`.
    _rebuilt: tuple[str, ...] = ("wrapped", "_engine", "_project", "_flags", "_options", "_monitor")

    def __init__(
        self, optimizer: Optimizer, mode: Mode, project: Projection | None, process_group: Any
    ) -> None:
        super().__init__(optimizer, Engine(mode, process_group), project)
        self._options: dict[str, Any] = {"project": project, "process_group": process_group}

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
        """Add the combined gradient of ``losses`` to each shared parameter's ``.grad``.

        Every other leaf tensor gets what ``backward()`` on the sum would give it. If a loss or
        gradient is not finite, so is some ``.grad``, and a loss scaler skips the step. Otherwise
        `step` raises.

        Args:
            losses: A sequence, a mapping from names, or a 1-D tensor. An entry is a scalar tensor,
                a list of them to be summed, or a callable without arguments that returns either
                and is run only if this step needs it. ``None``, a constant zero or a missing key
                means that this batch lacks the objective. Any other entry without a gradient is a
                metric, which is only recorded.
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
        run = None if features is None else self._at_features(features)
        options = Options(scaler, retain_graph, create_graph)
        # The walk over the graph holds an object for each node until the call ends. With hundreds
        # of heads, those would set off a collection of the whole heap every few dozen steps.
        collects = gc.isenabled()
        gc.disable()
        try:
            return self._engine.backward(self.wrapped.param_groups, losses, run, options)
        finally:
            if collects:
                gc.enable()

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clear the gradients, and forget the calls of `backward` that made them."""
        self._engine.clear()
        self.wrapped.zero_grad(set_to_none)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add the group to the wrapped optimizer."""
        self.wrapped.add_param_group(param_group)

    def state_dict(self) -> dict[str, Any]:
        """The wrapped optimizer's state with ours added. It loads with ``weights_only=True``."""
        for before in self._optimizer_state_dict_pre_hooks.values():
            before(self)
        saved = joined_state(self.wrapped.state_dict(), self._own_state())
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
            self._engine.load_state_dict(ours)
            self._check_extra_state(ours)
            monitor = Monitor(ours and ours.get("monitor"))
            self.wrapped.load_state_dict(theirs)
            self._load_extra_state(ours)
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
        return pack(vars(self), self._rebuilt, self._own_state(), self.last)

    def __setstate__(self, state: dict[str, Any]) -> None:
        stored = unpack(state)
        self._rebuild(stored.wrapped, stored.options)
        ours = current(stored.state)
        self._engine.load_state_dict(ours)
        self._load_extra_state(ours)
        self._monitor = Monitor(ours.get("monitor"))
        self._engine.last = stored.last
        vars(self).update(stored.attributes)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Wrapper":
        group = self._options["process_group"]
        memo[id(group)] = group  # which cannot be copied
        twin = memo[id(self)] = type(self).__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return twin

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.wrapped!r})"

    # What a kind of wrapper may override:

    def _rebuild(self, wrapped: Optimizer, options: dict[str, Any]) -> None:
        """Run the constructor of our own class. That of a user's subclass may take anything."""
        raise NotImplementedError

    def _at_features(self, features: Features) -> Run | None:
        return None

    def _extra_state(self) -> dict[str, Any]:
        return {}

    def _check_extra_state(self, ours: dict[str, Any] | None) -> None:
        """Raise before anything is loaded."""

    def _load_extra_state(self, ours: dict[str, Any] | None) -> None:
        """Called after the wrapped optimizer has its state."""

    def _own_state(self) -> dict[str, Any]:
        common = {"format": FORMAT, "monitor": self._monitor.state_dict()}
        return {**common, **self._engine.state_dict(), **self._extra_state()}
