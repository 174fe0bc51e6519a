"""The base class of the full-batch optimizers: options, state, and undoing a failed step."""

import copy
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_moo._errors import InputError, check_format, check_non_negative, check_whole, warn
from torch_moo.gradients import Parameters, allow_side_passes
from torch_moo.optim._arguments import check_process_group, parameters_of
from torch_moo.optim.full_batch._hull import Shortest
from torch_moo.optim.full_batch._objectives import Evaluator, Objectives
from torch_moo.optim.full_batch._point import Point
from torch_moo.optim.full_batch._record import SearchRecord

_FORMAT = 1
# torch casts state that is filed under a parameter to that parameter's dtype; ours is float64.
_KEY = "full_batch"
_COUNTS = ("steps", "function_evaluations", "gradient_evaluations", "restarts")


class Outcome(NamedTuple):
    """How a step ended. With a length of 0 the parameters are put back."""

    criticality: float | None
    length: float = 0.0
    converged: bool = False
    stalled: bool = False


class FullBatchOptimizer(torch.optim.Optimizer):
    """An optimizer that moves all its parameters along one line per step.

    Attributes:
        last: The record of the latest step, or ``None`` before the first.
    """

    def __init__(
        self,
        params: ParamsT,
        tolerance: float | None,
        sufficient_decrease: float,
        max_trials: int,
        buffers: Iterable[Tensor],
        process_group: Any,
        **options: Any,
    ) -> None:
        check_non_negative("tolerance", tolerance or 0)
        if not 0 < sufficient_decrease < 1:
            raise InputError(
                "sufficient_decrease must lie strictly between 0 and 1, "
                f"but is {sufficient_decrease!r}."
            )
        options |= {"tolerance": tolerance, "sufficient_decrease": sufficient_decrease}
        options["max_trials"] = check_whole("max_trials", max_trials)
        self._buffers = list(buffers) if isinstance(buffers, Iterable) else [buffers]
        if isinstance(buffers, Tensor) or not all(isinstance(b, Tensor) for b in self._buffers):
            raise TypeError("buffers must be an iterable of tensors, such as model.buffers().")
        # NumPy's scalars would keep a checkpoint from loading with weights_only=True.
        plain = {k: v.item() if isinstance(v, np.generic) else v for k, v in options.items()}
        self._option_names = tuple(options)
        self._use_ranks(process_group)
        self.last: SearchRecord | None = None
        super().__init__(params, plain)
        self.state[_KEY] = {  # type: ignore[index]
            "counts": dict.fromkeys(_COUNTS, 0),
            "noisy": False,
            "setting": None,
            "memory": {},
        }

    def step(self, objectives: Objectives) -> SearchRecord:  # type: ignore[override]
        """Take one step, or report that there is none to take.

        ``.grad`` is neither read nor written. If a callable raises, the parameters and
        ``buffers`` are restored exactly.

        Args:
            objectives: One callable that returns all the losses (a sequence, a mapping from
                names, or a tensor), or a sequence or mapping of callables that return one each.
                They take no arguments, do not call ``backward``, and are run several times.

        Returns:
            The step's record, which is also kept as ``last``.
        """
        state = self._state
        parameters = parameters_of(self)
        trainable = [index for index, value in enumerate(parameters) if value.requires_grad]
        backend = self._ranks.update(self.param_groups)
        if backend.sharded:
            raise InputError(
                f"{type(self).__name__} needs whole parameters, so it does not work under FSDP. "
                "Use DistributedDataParallel."
            )
        point = Point([parameters[index] for index in trainable])
        evaluator = Evaluator(objectives, point, self._buffers, state["counts"], backend)
        try:
            evaluator.begin()
            options = {name: self.param_groups[0][name] for name in self._option_names}
            setting = [trainable, list(evaluator.names), options]
            known = state["memory"] if setting == state["setting"] else {}
            memory = {k: v.to(point.origin) if torch.is_tensor(v) else v for k, v in known.items()}
            outcome = self._advance(evaluator, memory)
        except BaseException:
            evaluator.restore()
            raise
        if outcome.length == 0:
            evaluator.restore()

        state["setting"], state["memory"] = setting, memory
        state["counts"]["steps"] += 1
        losses = [value for _, value in sorted(evaluator.start.items())]
        complete = len(losses) == len(evaluator.names)
        self.last = SearchRecord(
            names=evaluator.names,
            losses=torch.tensor(losses, dtype=torch.float64, device="cpu") if complete else None,
            criticality=outcome.criticality,
            step_length=outcome.length,
            converged=outcome.converged,
            stalled=outcome.stalled,
            **state["counts"],
        )
        return self.last

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. All share one line search, so a group has no options of its own."""
        if isinstance(param_group, dict):
            shared = self.param_groups[0] if self.param_groups else self.defaults
            param_group = {**{name: shared[name] for name in self._option_names}, **param_group}
            own = [name for name in self._option_names if param_group[name] != shared[name]]
            if own or "lr" in param_group:
                raise InputError(
                    f"A parameter group cannot set {(own or ['lr'])[0]!r}: {type(self).__name__} "
                    "chooses one step for all parameters. Give options to the constructor."
                )
        super().add_param_group(param_group)
        if any(value.is_complex() and value.requires_grad for value in parameters_of(self)):
            self.param_groups.pop()
            raise TypeError("Complex parameters are not supported. Use torch.view_as_real.")

    def state_dict(self) -> dict[str, Any]:
        """Return the state, which ``torch.load(weights_only=True)`` can read back."""
        saved = super().state_dict()
        saved["state"][_KEY] = {
            **copy.deepcopy(self._state),
            "format": _FORMAT,
            "method": self._method,
            "sizes": [value.numel() for value in parameters_of(self)],
        }
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue exactly from a saved state, taking its options too."""
        saved = copy.deepcopy(state_dict.get("state", {}).get(_KEY, {}))
        check_format(saved.pop("format", None), _FORMAT, f"This state for {self._method}")
        missing = sorted({"method", "sizes", *self._state} - set(saved))
        if missing or "param_groups" not in state_dict:
            raise InputError(
                f"This optimizer state is damaged: it lacks {(missing or ['param_groups'])[0]!r}. "
                "Restore it from a copy."
            )
        if (method := saved.pop("method")) != self._method:
            raise InputError(f"This state was saved by {method}. Load it into one of those.")
        if saved.pop("sizes") != [value.numel() for value in parameters_of(self)]:
            raise InputError(
                "This state was saved for parameters of other sizes. Build the same model first."
            )
        super().load_state_dict({**state_dict, "state": {_KEY: saved}})
        self.last = None

    def __getstate__(self) -> dict[str, Any]:
        names = "_buffers", "_option_names", "_process_group", "last"
        return {**super().__getstate__(), **{name: getattr(self, name) for name in names}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "_ranks"):  # torch also calls this to load a state.
            self._use_ranks(state.get("_process_group", "auto"))

    def _use_ranks(self, process_group: Any) -> None:
        self._process_group = process_group
        check_process_group(process_group)
        self._ranks = Parameters(process_group, only_ddp=True)
        allow_side_passes(self)

    _method: str

    def _advance(self, evaluator: Evaluator, memory: dict[str, Any]) -> Outcome:
        """Move the parameters, and leave in ``memory`` what the next step needs."""
        raise NotImplementedError

    @property
    def _state(self) -> dict[str, Any]:
        return self.state[_KEY]  # type: ignore[index]

    def _unchanged(
        self, evaluator: Evaluator, indices: Sequence[int], expected: Sequence[float] | None
    ) -> bool:
        """Whether these losses are as the last step left them.

        If not, the caller may have changed the problem, or it may be noisy. A second evaluation
        tells which.
        """
        if expected is not None and evaluator.differing(indices, expected) is None:
            return True
        if not self._state["noisy"]:
            indices = list(evaluator.start)
            again = evaluator.values(indices).tolist()
            if (index := evaluator.differing(indices, again)) is not None:
                warn(
                    f"Objective {evaluator.names[index]!r} gave {evaluator.start[index]:.9g} and "
                    f"then {again[indices.index(index)]:.9g} at the same parameters. A line search "
                    "needs a deterministic callable: turn dropout off and draw samples outside it. "
                    "For minibatches use CentralDescent or MinNorm.",
                    RuntimeWarning,
                )
                self._state["noisy"] = True
        return False

    def _is_critical(self, steepest: Shortest, gram: np.ndarray, epsilon: float) -> bool:
        """Whether the criticality meets the tolerance, or without one is mere rounding error."""
        tolerance = self.param_groups[0]["tolerance"]
        if tolerance is None:
            # Below 1e-7 a direction can fail to descend through the Gram matrix's rounding alone.
            share = 4 * epsilon if (steepest.slopes < 0).all() else max(4 * epsilon, 1e-7)
            tolerance = share * float(steepest.weights @ np.sqrt(gram.diagonal()))
        return steepest.norm <= tolerance

    def _failure(self, criticality: float, lost_in_rounding: bool) -> Outcome:
        """Report a search that found no step although every gradient was fresh."""
        converged = lost_in_rounding and self.param_groups[0]["tolerance"] is None
        return Outcome(criticality, converged=converged, stalled=not converged)
