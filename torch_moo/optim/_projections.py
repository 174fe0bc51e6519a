"""Euclidean projections of the parameters onto simple sets."""

import inspect
import math
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torch_moo._devices import as_float64, as_tensor_like
from torch_moo._errors import InputError
from torch_moo.gradients import is_sharded, joined

Projection = Callable[[list[Tensor]], object] | Callable[[], object]


class Box:
    """Keep every entry of every parameter between ``low`` and ``high``.

    Args:
        low: A number, a tensor that broadcasts to each parameter, or ``None`` for no bound.
        high: Likewise.

    Example:
        >>> import torch
        >>> x = torch.tensor([-1.0, 0.5, 2.0])
        >>> Box(0, 1)([x])
        >>> x
        tensor([0.0000, 0.5000, 1.0000])
    """

    def __init__(self, low: float | Tensor | None, high: float | Tensor | None) -> None:
        self._low = as_float64(-math.inf if low is None else low)
        self._high = as_float64(math.inf if high is None else high)
        if not (self._low <= self._high).all():
            raise InputError(f"A box needs low <= high, but they are {low} and {high}.")

    @torch.no_grad()
    def __call__(self, parameters: Iterable[Tensor]) -> None:
        for parameter in parameters:
            if self._low.ndim == self._high.ndim == 0:
                parameter.clamp_(self._low.item(), self._high.item())
            else:
                low, high = (as_tensor_like(x, parameter) for x in (self._low, self._high))
                parameter.clamp_(low, high)


class Ball:
    """Keep the Euclidean norm of all the parameters together at most ``radius``.

    Example:
        >>> import torch
        >>> x = torch.tensor([3.0, 4.0])
        >>> Ball(1)([x])
        >>> x
        tensor([0.6000, 0.8000])
    """

    def __init__(self, radius: float) -> None:
        if not 0 < radius < math.inf:
            raise InputError(f"radius must be positive and finite, but is {radius}.")
        self._radius = radius

    @torch.no_grad()
    def __call__(self, parameters: Iterable[Tensor]) -> None:
        tensors = list(parameters)
        norms = [p.to(torch.promote_types(p.dtype, torch.float32)).norm() for p in tensors]
        whole = [getattr(norm, "full_tensor", norm.detach)() for norm in norms]
        if (norm := joined(whole).norm().item()) > self._radius:
            for parameter in tensors:
                parameter.mul_(self._radius / norm)


class Simplex:
    """Keep the entries of all the parameters together non-negative, with a sum of 1.

    Example:
        >>> import torch
        >>> x = torch.tensor([1.0, 0.5, -1.0])
        >>> Simplex()([x])
        >>> x
        tensor([0.7500, 0.2500, 0.0000])
    """

    @torch.no_grad()
    def __call__(self, parameters: Iterable[Tensor]) -> None:
        tensors = list(parameters)
        if any(map(is_sharded, tensors)):
            raise InputError("Simplex needs whole parameters. Under FSDP, use Box or Ball.")
        values = joined(tensors)
        values -= values.max()
        ordered = values.sort(descending=True).values
        counts = torch.arange(1, len(values) + 1, device=values.device)
        # The projection subtracts one number and clips. It is the largest of these candidates.
        values = (values - ((ordered.cumsum(0) - 1) / counts).max()).clamp(min=0)
        for tensor, part in zip(tensors, values.split([p.numel() for p in tensors]), strict=True):
            tensor.copy_(part.view(tensor.shape))


class Projector:
    """Calls the ``project`` option, with the trainable parameters if it takes an argument."""

    def __init__(self, project: Projection) -> None:
        if not callable(project) or isinstance(project, type):
            raise TypeError(
                f"project must be Box(low, high), Ball(radius), Simplex() or a callable that "
                f"changes the parameters in place, but is {project!r}."
            )
        self._project: Callable[..., object] = project
        try:
            inspect.signature(project).bind()
            self._takes_parameters = False
        except (TypeError, ValueError):
            self._takes_parameters = True

    @torch.no_grad()
    def __call__(self, parameters: list[Tensor]) -> None:
        if self._takes_parameters:
            self._project([parameter for parameter in parameters if parameter.requires_grad])
        else:
            self._project()
