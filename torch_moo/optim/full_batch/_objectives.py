"""Evaluates the user's callables and their gradients, and counts the evaluations."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_moo._errors import InputError
from torch_moo.gradients import Backend, check_reusable, evaluate, keep_buffers, parse, to_host
from torch_moo.optim.full_batch._point import Point

Objectives = (
    Callable[[], Tensor | Sequence[Tensor] | Mapping[str, Tensor]]
    | Sequence[Callable[[], Tensor]]
    | Mapping[str, Callable[[], Tensor]]
)


class Evaluator:
    """Evaluates the objectives during one step.

    Gradient mode is always on, since a physics-informed loss differentiates inside its callable.

    Across ranks, every value and gradient is the mean of theirs, so all take the same step.

    Attributes:
        names: One per objective.
        start: The losses at the step's starting point, by position, as far as they are known.
    """

    def __init__(
        self,
        objectives: Objectives,
        point: Point,
        buffers: Sequence[Tensor],
        counts: dict,
        backend: Backend,
    ) -> None:
        self.point = point
        self.names: tuple[str, ...] = ()
        self.start: dict[int, float] = {}
        self._dtypes = {parameter.dtype for parameter in point.parameters}
        self._counts = counts
        self._backend = backend
        self._buffers = buffers
        self._buffers_before = self._buffers_kept = [buffer.clone() for buffer in buffers]
        self._together = objectives if callable(objectives) else None
        self._callables: list[Callable[[], Tensor]] = []
        self._first_losses: list[Tensor] = []
        if self._together is None:
            is_several = isinstance(objectives, (Mapping, Sequence))
            self.names, self._callables, *_ = parse(objectives) if is_several else ((), [], False)
            if not is_several or not all(map(callable, self._callables)):
                raise TypeError(
                    "step() evaluates the objectives at several points, so it needs callables, not "
                    "losses. Pass one callable, `lambda: [a(), b()]`, or one for each, `[a, b]`."
                )

    @property
    def epsilon(self) -> float:
        """The rounding unit of the least precise parameter or loss."""
        return max(torch.finfo(dtype).eps for dtype in self._dtypes)

    def noise(self, losses: np.ndarray, gradients: Tensor) -> np.ndarray:
        """Estimate the error in each loss from rounding it and rounding the parameters."""
        sizes = np.abs(losses) + (gradients.abs() @ self.point.origin.abs()).cpu().numpy()
        return self.epsilon * sizes + max(torch.finfo(dtype).tiny for dtype in self._dtypes)

    def begin(self) -> None:
        """Make the one call that gives every starting loss, if the objectives come that way."""
        if self._together is not None:
            self.names, self._first_losses = self._call_together(self._together)
        if len(set(self._backend.gather(self.names))) > 1:
            raise InputError(
                "The ranks differ in their objectives. Give all the same, in one order."
            )
        self.start = dict(enumerate(self._means(self._first_losses).tolist()))

    def gradients(self, indices: Sequence[int]) -> Tensor:
        """Return the gradients of these objectives at the starting point, shape (indices, n)."""
        rows = self.point.origin.new_empty(len(indices), len(self.point.origin))
        if len(self._first_losses) > 1:
            check_reusable(self._first_losses)
        for row, index in enumerate(indices):
            loss = self._first_losses[index] if self._first_losses else self._call_one(index)
            if not self._first_losses:
                self.start[index] = float(self._means([loss])[0])
            keep_graph = bool(self._first_losses) and row < len(indices) - 1
            rows[row] = self._differentiate(loss, self.names[index], keep_graph)
        rows = self._backend.sum_of_ranks(rows).div_(self._backend.size)
        self._first_losses = []
        self._buffers_kept = [buffer.clone() for buffer in self._buffers]

        norms = torch.linalg.vector_norm(rows, dim=1).tolist()
        for index, norm in zip(indices, norms, strict=True):
            if not (math.isfinite(self.start[index]) and math.isfinite(norm)):
                raise FloatingPointError(
                    f"Objective {self.names[index]!r} is {self.start[index]} with a gradient of "
                    f"norm {norm}, and a line search needs both to be finite where it starts. "
                    "Nothing was changed. Start from another point, or make the loss smooth here."
                )
        return rows

    def values(self, indices: Sequence[int]) -> np.ndarray:
        """Return these losses at the parameters' present values, leaving the buffers unmoved."""
        with ExitStack() as stack:
            keep_buffers(stack)
            if self._together is None:
                values = [self._call_one(index).detach() for index in indices]
            else:
                names, losses = self._call_together(self._together)
                if names != self.names:
                    raise InputError(
                        f"The callable returned the losses {list(self.names)} and then "
                        f"{list(names)} within one step. It must return the same ones, in the same "
                        "order."
                    )
                values = [losses[index].detach() for index in indices]
        self._write_buffers(self._buffers_kept)
        return self._means(values)

    def differing(self, indices: Sequence[int], values: Sequence[float]) -> int | None:
        """Return the first of these objectives whose starting loss is not the given value."""
        for index, value in zip(indices, values, strict=True):
            # Parallel sums on an accelerator differ from run to run in their last digits.
            if not math.isclose(self.start[index], value, rel_tol=100 * self.epsilon):
                return index
        return None

    def restore(self) -> None:
        """Put the parameters and the buffers back as they were before the step."""
        self.point.restore()
        self._write_buffers(self._buffers_before)

    @torch.no_grad()
    def _write_buffers(self, saved: list[Tensor]) -> None:
        for buffer, value in zip(self._buffers, saved, strict=True):
            buffer.copy_(value)

    def _call_together(self, function: Callable[[], Any]) -> tuple[tuple[str, ...], list[Tensor]]:
        with torch.enable_grad():
            losses = function()
        alone = isinstance(losses, Tensor) and losses.ndim != 1
        names, losses, *_ = parse([losses] if alone else losses)
        return names, [self._evaluated(*pair) for pair in zip(losses, names, strict=True)]

    def _call_one(self, index: int) -> Tensor:
        return self._evaluated(self._callables[index], self.names[index])

    def _evaluated(self, entry: object, name: str) -> Tensor:
        """Run ``entry`` if it is a callable, count it, and check that the loss is a tensor."""
        loss = evaluate(name, entry)
        self._counts["function_evaluations"] += 1
        if not isinstance(loss, Tensor) or not loss.is_floating_point():
            found = loss.dtype if isinstance(loss, Tensor) else type(loss).__name__
            raise TypeError(
                f"Objective {name!r} must be a floating-point tensor, but is {found}. "
                "Return the loss itself, without .item()."
            )
        self._dtypes.add(loss.dtype)
        return loss

    def _means(self, losses: list[Tensor]) -> np.ndarray:
        values = to_host(losses)
        return self._backend.sum_numbers(values) / self._backend.size if losses else values

    def _differentiate(self, loss: Tensor, name: str, keep_graph: bool) -> Tensor:
        pieces: Sequence[Tensor | None] = ()
        try:
            if loss.requires_grad:
                pieces = torch.autograd.grad(
                    loss, self.point.parameters, retain_graph=keep_graph, allow_unused=True
                )
        except RuntimeError as error:
            if "backward through the graph a second time" not in str(error):
                raise
            raise InputError(
                f"The graph of objective {name!r} has been used already. The callable must "
                "recompute its losses on every call, and must not call backward()."
            ) from error
        if all(piece is None for piece in pieces):
            raise InputError(
                f"Objective {name!r} does not depend on the optimizer's parameters. Look for "
                "detach() or no_grad() in its callable, or for parameters of another model."
            )
        self._counts["gradient_evaluations"] += 1
        return self.point.flatten(pieces)
