"""Call the user's goal, and sketch gradients in the geometry of the optimizer's own step."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_moo._errors import InputError
from torch_moo.gradients.algebra import Sketcher, as_real, real_size, to_host, wide, widest
from torch_moo.gradients.backends import Backend
from torch_moo.gradients.calls import Call
from torch_moo.gradients.passes import Graph, Pass, Temporary, real_pass, side_pass
from torch_moo.weightings import GoalReading

_LENGTH = 4093
_SAMPLE = 2**14  # entries of one parameter, at most. A sketch's own error is the larger one.
_SECOND_MOMENTS = ("exp_avg_sq", "square_avg", "sum")  # of Adam, RMSprop and Adagrad
_FLOOR = 1e-6  # of a second moment, over their mean


class GoalProbe:
    """Adam divides a gradient by the root of its second moment.

    So each sketch is of a gradient times that moment to the power -1/4. The inner product of the
    goal's with a loss's is then how much a step along that loss's gradient lowers the goal.
    """

    def __init__(self, goal: Callable[[], Tensor], optimizer: Optimizer) -> None:
        if not callable(goal) or isinstance(goal, Tensor):
            raise TypeError(
                "goal must be a function without arguments that returns a loss on a held-out "
                f"batch, but is {type(goal).__name__}. Pass the function, and do not call it."
            )
        self._goal, self._optimizer = goal, optimizer
        self._sketcher: tuple[object, Sketcher] | None = None
        self.discard()

    def discard(self) -> None:
        self._factors: dict[int, Tensor] | None = None
        self._rows: dict[int, Tensor] = {}
        self._sketches: dict[str, np.ndarray] = {}
        self._scale = 1.0

    def begin(self, call: Call, wanted: Sequence[int]) -> None:
        """Sketch the gradients of these objectives as the mode comes across them."""
        if self._factors is None:
            self._prepare(call.backend, call.sharing.not_heads(call.backend.parameters))
        self._rows = {}
        # As `Call.whole`, but a tap that held its call would keep the graph alive in a cycle.
        whole = (lambda _, gradient: gradient) if call.options.combines else call.backend.whole
        call.tap = partial(self._see, set(wanted), whole)

    def end(self, call: Call, weight: float) -> None:
        """``weight`` is a factor that the gradients carried besides the loss scale."""
        self._scale, rows, self._rows = call.scale, self._rows, {}
        if rows:
            means = _mean_of_ranks(call.backend, list(rows.values())) / (call.scale * weight)
            self._sketches.update(zip([call.names[index] for index in rows], means, strict=True))

    def reading(self, backend: Backend, calls_goal: bool) -> GoalReading | None:
        """Just before the update, while the parameters are those of the measurement."""
        if not self._sketches:
            return None
        goal, value = self._sketch_goal(backend) if calls_goal else (None, None)
        rate = max(float(group.get("lr") or 0) for group in self._optimizer.param_groups)
        return GoalReading(self._sketches, goal, value, rate)

    def _see(
        self,
        wanted: set[int],
        whole: Callable[..., Tensor],
        index: int,
        found: Mapping[int, Tensor],
    ) -> None:
        assert self._sketcher is not None and self._factors is not None
        if index not in wanted:
            return
        if index not in self._rows:
            self._rows[index] = self._sketcher[1].zeros(1)[0]
        for position, gradient in found.items():
            if position in self._factors:
                self._add(self._rows[index], position, whole(position, gradient))

    def _add(self, row: Tensor, position: int, gradient: Tensor) -> None:
        assert self._sketcher is not None and self._factors is not None
        if position in self._factors:
            sample = _sample(gradient.to_dense())
            self._sketcher[1].add(row, position, sample * self._factors[position])

    def _prepare(self, backend: Backend, mask: np.ndarray) -> None:
        parameters, groups = backend.parameters, self._optimizer.param_groups
        sizes = {k: -(-real_size(p) // _stride(real_size(p))) for k, p in enumerate(parameters)}
        form = sizes, min(sum(sizes.values()), _LENGTH), widest(parameters), parameters[0].device
        if self._sketcher is None or self._sketcher[0] != form:
            self._sketcher = form, Sketcher(*form)
        positions, state = np.flatnonzero(mask).tolist(), self._optimizer.state
        moments = {k: _second_moment(state, parameters[k]) for k in positions}
        known = [moment.mean().to(form[-1]) for moment in moments.values() if moment is not None]
        typical = torch.stack(known).mean().clamp(min=1e-37) if known else None
        rates = {p: float(group.get("lr") or 0) for group in groups for p in group["params"]}
        highest = max(rates.values())
        self._factors = {}
        for position, moment in moments.items():
            parameter = parameters[position]
            share = rates[parameter] / highest if highest else 1.0
            factor = torch.tensor(math.sqrt(share * _stride(real_size(parameter))), device="cpu")
            if moment is not None and typical is not None:
                factor = factor * (moment / typical.to(moment.device) + _FLOOR) ** -0.25
            self._factors[position] = factor

    def _sketch_goal(self, backend: Backend) -> tuple[np.ndarray | None, float]:
        assert self._sketcher is not None
        row = self._sketcher[1].zeros(1)[0]
        with torch.enable_grad(), Temporary() as scope, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Using `torch.compile.module.` when there are global")
            backend.hide_pass(scope)
            scope.keep_buffers()
            value = _checked(self._goal())
            _stream_gradient(backend, value, self._scale, scope, partial(self._add, row))
        *sketch, mean = _mean_of_ranks(backend, [torch.cat([row, value.detach()[None].to(row)])])[0]
        is_finite = np.isfinite(sketch).all()
        if not math.isfinite(mean) or (not is_finite and self._scale <= 1):
            raise InputError(
                f"The goal or its gradient is not finite (its value is {mean}), so no step was "
                "taken. Check the held-out batch, and that the goal does not divide by zero."
            )
        # Under a loss scale it may simply have overflowed.
        return np.array(sketch) / self._scale if is_finite else None, float(mean)


def _checked(value: Any) -> Tensor:
    if not isinstance(value, Tensor) or value.numel() != 1 or not value.requires_grad:
        is_several = isinstance(value, Tensor) and value.numel() != 1
        found = f"a tensor of shape {tuple(value.shape)}" if is_several else "one without a graph"
        raise InputError(
            f"The goal must return a scalar tensor with a graph, but returned {found}. Return a "
            "differentiable loss on a held-out batch, such as a mean cross-entropy and not an "
            "accuracy, without .item(), .detach() or torch.no_grad()."
        )
    return value.reshape(())


def _stream_gradient(
    backend: Backend,
    value: Tensor,
    scale: float,
    scope: Temporary,
    see: Callable[[int, Tensor], None],
) -> None:
    """Show the goal's gradient to ``see`` alone, a parameter at a time. It is never held whole."""
    graph, parameters, reached = Graph(), backend.parameters, set()

    def take(position: int, gradient: Tensor | None) -> Tensor | None:
        if gradient is None:
            return None
        reached.add(position)
        see(position, as_real(gradient.detach()))
        return None if gradient.is_sparse else gradient.new_zeros(()).expand_as(gradient)

    graph.add(0, value)
    every = dict.fromkeys([*parameters, *graph.owners, *graph.abandoned])
    scope.mute(every)
    backend.watch(scope, take)
    run = Pass((value,), (torch.full_like(value, scale, dtype=wide(value.dtype)),))
    if graph.opaque or backend.sharded:  # which hide parameters from any pass but a real one
        scope.set_grads_aside(every)
        real_pass(run)
    else:
        side_pass(run, parameters)
    if not reached:
        raise InputError(
            "The goal reaches none of the parameters that the optimizer trains. Compute it with "
            "the model that is being trained, and not with a copy or an average of it."
        )


def _mean_of_ranks(backend: Backend, rows: list[Tensor]) -> np.ndarray:
    total = backend.sum_of_ranks(torch.stack(rows))
    return to_host([total]).reshape(len(rows), -1) / backend.size


def _second_moment(state: Mapping[Tensor, Any], parameter: Tensor) -> Tensor | None:
    own = state.get(parameter, {})
    moment = next((own[key] for key in _SECOND_MOMENTS if key in own), None)
    if not isinstance(moment, Tensor) or moment.shape != parameter.shape:
        return None
    moment = as_real(getattr(moment, "full_tensor", moment.detach)())
    return _sample(moment) if moment.is_floating_point() else None


def _sample(tensor: Tensor) -> Tensor:
    return tensor.reshape(-1)[:: _stride(tensor.numel())].to(wide(tensor.dtype))


def _stride(size: int) -> int:
    """One that shares no factor with the size, and so visits every row and column alike."""
    stride = -(-size // _SAMPLE) or 1
    while math.gcd(stride, size) > 1 and size:
        stride += 1
    return stride
