"""A problem given by a formula."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_moo._devices import as_tensor_like, float64_device
from torch_moo._errors import InputError, check_non_negative
from torch_moo.problems._memory import activation_bytes
from torch_moo.problems._problem import Problem, name_losses, objectives_and_metrics


class FunctionProblem(Problem):
    """Objectives given by a differentiable function of a vector.

    Args:
        function: Maps points of shape (points, n) to a dictionary or a list of m tensors of shape
            (points,), or to one tensor of shape (points, m). One without a gradient is a metric.
        bounds: ``(low, high)``, which every point stays within. One of the two may be a number.
            Entries may be infinite if ``start`` is given.
        start: ``(low, high)`` of the box that starting points come from. By default, ``bounds``.
            Variables are float64, unless this box is given as tensors of another floating type,
            or torch's default device lacks float64.
        noise: Gradients are taken at x + w, where w is uniform around 0 on an interval of this
            fraction of the starting box's width. Reported values have no noise.

    Example:
        >>> problem = FunctionProblem(
        ...     lambda x: {"near": x.square().sum(-1), "far": (x - 2).square().sum(-1)},
        ...     bounds=([-5, -5], [5, 5]),
        ... )
        >>> problem.evaluate(torch.tensor([[0.0, 1.0]])).tolist()
        [[1.0, 5.0]]
    """

    def __init__(
        self,
        function: Callable[[Tensor], Any],
        *,
        bounds: tuple[Any, Any] | None = None,
        start: tuple[Any, Any] | None = None,
        noise: float = 0.0,
    ) -> None:
        if bounds is None and start is None:
            raise InputError("Give bounds=(low, high), or start=(low, high) if there are none.")
        check_non_negative("noise", noise)
        self._function = function
        self._noise = float(noise)
        self._region = _box("bounds", bounds) if start is None else _box("start", start)
        if not self._region.isfinite().all():
            raise InputError("Starting points need a finite box. Give start=(low, high).")
        if bounds is not None:
            self.bounds = _box("bounds", bounds, like=self._region)
            if not torch.equal(self._region.clamp(*self.bounds), self._region):
                raise InputError("The box in start must lie within bounds.")
        self._inspect()

    def _inspect(self) -> None:
        low, high = self._region
        count = 7 if self.size != 7 else 8
        shares = torch.linspace(0.2, 0.8, count, dtype=low.dtype, device=low.device)
        points = torch.lerp(low, high, shares[:, None]).requires_grad_()
        with torch.enable_grad():
            named = self._named(points)
        self.names, self.metric_names = objectives_and_metrics(named)
        for name, loss in named.items():
            if not isinstance(loss, Tensor) or loss.shape != (count,):
                found = tuple(loss.shape) if isinstance(loss, Tensor) else type(loss).__name__
                raise InputError(
                    f"For {count} points, objective {name!r} must be a tensor of shape ({count},), "
                    f"but is {found}. Index variables as x[:, i], and reduce with dim=-1."
                )
        self._bytes = activation_bytes(self._named, points[:1])
        together, alone = self.evaluate(points)[0], self.evaluate(points[0])
        if not torch.allclose(together, alone, rtol=1e-3, atol=1e-6, equal_nan=True):
            raise InputError(
                "The objectives of one point depend on the other points in the batch. Reduce with "
                "dim=-1, and leave randomness to the noise argument."
            )

    def _named(self, points: Tensor) -> dict[str, Tensor]:
        losses = self._function(points)
        if isinstance(losses, Tensor):
            losses = losses.unbind(-1) if losses.ndim == 2 else [losses]
        return name_losses(losses)

    def _losses(self, points: Tensor, batch: Any, memory: float) -> list[Tensor | None]:
        return [v for name, v in self._named(points).items() if name not in self.metric_names]

    def _metrics(self, point: Tensor) -> list[float | None]:
        named = self._named(point[None])
        return [named[name].item() for name in self.metric_names]

    def _activation_bytes(self, sampled: bool) -> float:
        return self._bytes


def _box(name: str, pair: Any, like: Tensor | None = None) -> Tensor:
    try:
        low, high = pair
        tensors = [s for s in (like, low, high) if torch.is_tensor(s) and s.is_floating_point()]
        device = torch.get_default_device()
        widest = torch.float64 if float64_device(device) == device else torch.float32
        model = tensors[0] if tensors else torch.empty(0, dtype=widest)
        sides = [as_tensor_like(side, model) for side in (low, high)]
        box = torch.stack(torch.broadcast_tensors(*torch.atleast_1d(sides))).detach()
        box = box if like is None else box.expand_as(like)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{name} must be (low, high), each with one number per variable ({error})."
        ) from error
    if box.ndim != 2 or box.shape[1] == 0 or not (box[0] < box[1]).all():
        raise InputError(f"{name} must be (low, high), with low < high for every variable.")
    return box
