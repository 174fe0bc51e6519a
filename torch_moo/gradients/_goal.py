"""Call the user's goal, and sketch gradients in the geometry of the optimizer's own step."""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_moo._errors import InputError, warn
from torch_moo.gradients._backend import Backend, Pass
from torch_moo.gradients._call import Call
from torch_moo.gradients._graph import Graph
from torch_moo.gradients._hooks import keep_buffers, mute_hooks, set_grads_aside, watch
from torch_moo.gradients._parameters import Parameters
from torch_moo.gradients._sketches import CountSketch
from torch_moo.gradients._tensors import Gradients, real_size, to_host, wide, widest
from torch_moo.weightings import GoalReading

_LENGTH = 4093
_SAMPLE = 2**14  # entries of one parameter, at most. A sketch's own error is the larger one.


class GoalProbe:
    """Each sketch is of a gradient times the factors that ``geometry`` gives for the optimizer.

    The inner product of the goal's with a loss's is then how much a step along that loss's gradient
    lowers the goal.
    """

    def __init__(self, goal: Callable[[], Tensor], geometry: Any) -> None:
        self._goal, self._geometry = goal, geometry
        self._modules: tuple[object, list[nn.Module]] = None, []
        self.discard()

    def discard(self) -> None:
        """The step has ended."""
        self._factors: dict[int, Tensor | float] = {}
        self._rows: dict[int, Tensor] = {}
        self._sketches: dict[str, np.ndarray] = {}
        self._scale, self._reuses_memory = 1.0, False

    def begin(self, call: Call, wanted: Sequence[int]) -> None:
        """Sketches these losses' gradients, as the call comes across them."""
        if not self._factors:
            self._prepare(call.backend, call.layout.not_heads)
        graph, self._rows = Graph(call.losses.values()), defaultdict(self._zeros.clone)
        self._reuses_memory = bool(graph.custom or graph.compiled)
        call.tap = partial(self._see, set(wanted))

    def end(self, call: Call, weights: Sequence[float]) -> None:
        """The call has ended."""
        rows, self._rows = self._rows, {}
        if rows:
            self._scale, values = call.scale, call.values
            self._loss = sum(abs(weights[index] * values[index]) for index in call.counts)
            for k, mean in zip(rows, _mean_of_ranks(call.backend, [*rows.values()]), strict=True):
                self._sketches[call.names[k]] = mean / (call.scale * call.factors.get(k, 1.0))

    def reading(self, parameters: Parameters, calls_goal: bool) -> GoalReading | None:
        """Just before the update, while the parameters are those of the measurement."""
        if not self._sketches:
            return None
        goal, value = self._measure_goal(parameters) if calls_goal else (None, None)
        return GoalReading(self._sketches, goal, value, self._geometry.rate())

    def _see(self, wanted: set[int], index: int, gradients: Gradients) -> None:
        if index in wanted:
            self._add(self._rows[index], gradients)

    def _add(self, row: Tensor, gradients: Gradients) -> None:
        for position in (position for position in gradients if position in self._factors):
            gradient = gradients[position].to_dense()
            sample = _sample(gradient, row.device) * math.sqrt(_stride(gradient.numel()))
            self._sketch.add(row, position, sample.mul_(self._factors[position]))

    def _prepare(self, backend: Backend, mask: np.ndarray) -> None:
        parameters = backend.parameters
        sizes = {k: -(-real_size(p) // _stride(real_size(p))) for k, p in enumerate(parameters)}
        length, device = min(sum(sizes.values()), _LENGTH), backend.device
        self._zeros = torch.zeros(length, dtype=widest(parameters), device=device)
        self._sketch = CountSketch(sizes, self._zeros)
        shared = {position: parameters[position] for position in np.flatnonzero(mask).tolist()}
        self._factors = self._geometry.factors(shared, device, partial(_sample, device=device))

    def _measure_goal(self, parameters: Parameters) -> tuple[np.ndarray | None, float | None]:
        """Under a loss scale, a gradient that overflows is tried again on a smaller one."""
        backend = parameters.backend
        if self._modules[0] is not backend:
            self._modules = backend, parameters.modules(backend.parameters)
        for gradient in (p.grad for p in backend.parameters if self._reuses_memory):
            if type(gradient) is Tensor:  # A replayed CUDA graph would overwrite it.
                gradient.data = gradient.data.clone()
        for shrink in (1.0, 2.0**-8, 2.0**-16) if self._scale > 1 else (1.0,):
            *sketch, value = self._call_goal(backend, shrink)
            if np.isfinite(sketch).all() and math.isfinite(value):
                return np.array(sketch), float(value)
        warn("The goal or its gradient is not finite, so that held-out batch is passed over.")
        return None, None

    def _call_goal(self, backend: Backend, shrink: float) -> np.ndarray:
        """Returns the sketch of the goal's gradient, followed by its value."""
        row, reached = torch.zeros_like(self._zeros), list[bool]()

        def see(gradients: Gradients) -> None:
            reached.append(True)
            self._add(row, gradients)

        with torch.enable_grad(), ExitStack() as stack, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Using `torch.compile.module.` when there are global")
            backend.no_sync(stack)
            keep_buffers(stack, self._modules[1])
            value = self._goal()
            graph, seed = Graph([value]), torch.ones_like(value, dtype=wide(value.dtype))
            if self._scale > 1:  # The scale suits the training loss, whatever the goal's unit.
                ratio = (self._loss or 1.0) / value.detach().to(seed).abs()
                seed = shrink * self._scale * ratio.log2().round().clamp(-40, 40).exp2()
            every = dict.fromkeys([*backend.leaves(), *graph.leaves])
            mute_hooks(stack, every)
            watch(stack, backend.leaves(), see, drops=True)
            if graph.custom and not backend.sharded:  # which may hide parameters from other passes
                set_grads_aside(stack, every)
                value.backward(seed)
            else:
                backend.gradients(Pass([value], [seed]), backend.leaves(), None)
        if not reached:
            raise InputError(
                "The goal reaches none of the parameters that the optimizer trains. Compute it "
                "with the model that is being trained, and not with a copy or an average of it."
            )
        return _mean_of_ranks(backend, [torch.cat([row / seed, value.detach()[None].to(row)])])[0]


def _mean_of_ranks(backend: Backend, rows: list[Tensor]) -> np.ndarray:
    total = backend.sum_of_ranks(torch.stack(rows))
    return to_host([total]).reshape(len(rows), -1) / backend.size


def _sample(tensor: Tensor, device: torch.device) -> Tensor:
    return tensor.reshape(-1)[:: _stride(tensor.numel())].to(wide(tensor.dtype)).to(device)


def _stride(size: int) -> int:
    """Returns one that shares no factor with the size, and so visits every row and column alike."""
    stride = -(-size // _SAMPLE) or 1
    while math.gcd(stride, size) > 1 and size:
        stride += 1
    return stride
