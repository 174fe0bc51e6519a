"""What the front methods need from a problem."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_moo._devices import as_tensor_like
from torch_moo._errors import InputError, listed, warn
from torch_moo.gradients import parse

MEMORY_MB = 256


class Draws(torch.Generator):
    """A random generator that also knows how many minibatches came before this one."""

    turn = 0
    # This minibatch is to be so many times its usual size.
    growth = 1.0


class Problem:
    """Two or more objectives to minimise over one flat vector of variables.

    This is the type that all problems share, and it is not for subclassing. Make a problem with
    :class:`FunctionProblem`, :class:`ModuleProblem`, :func:`group_logistic` or :func:`get`.

    Attributes:
        names: The name of each of the m objectives.
        bounds: The lower and upper bound of each of the n variables, shape (2, n), or ``None``.
        metric_names: The names of the entries that have no gradient, and are only measured.
    """

    names: tuple[str, ...]
    metric_names: tuple[str, ...] = ()
    bounds: Tensor | None = None

    # The box that starting points come from, shape (2, n). Its width sets the scale of steps.
    _region: Tensor
    # The length of the interval of uniform noise on the variables, as a share of that width.
    _noise: float = 0.0
    # How many minibatches cost as much as all the rows.
    _batches: float = 1.0
    # The model whose parameters are the variables. They lie at the centre of the region.
    _template: nn.Module | None = None

    @property
    def size(self) -> int:
        """The number of variables, n."""
        return self._region.shape[1]

    def evaluate(self, parameters: Tensor, *, memory_mb: float = MEMORY_MB) -> Tensor:
        """Return the objectives on all rows and without noise.

        Args:
            parameters: Shape (points, n), or (n,) for one point.
            memory_mb: Points are evaluated in chunks that need about this much memory.

        Returns:
            A float64 tensor on the CPU, of shape (points, m) or (m,).
        """
        points = self._as_points(parameters)
        if points.ndim == 1:
            return self.evaluate(points[None], memory_mb=memory_mb)[0]
        memory = memory_mb * 2**20
        chunk = self._chunk(memory, sampled=False)
        values = torch.empty(len(points), len(self.names), dtype=torch.float64, device="cpu")
        with torch.no_grad():
            for start in range(0, len(points), chunk):
                losses = self._losses(points[start : start + chunk], None, memory)
                for index, loss in enumerate(losses):
                    values[start : start + chunk, index] = torch.nan if loss is None else loss.cpu()
        return values

    @torch.no_grad()
    def evaluate_metrics(self, parameters: Tensor) -> dict[str, Tensor]:
        """Return each metric on all rows, by name.

        Args:
            parameters: Shape (points, n), or (n,) for one point.

        Returns:
            Float64 tensors on the CPU, of shape (points,) or (). An absent metric is NaN.
        """
        if not self.metric_names:
            return {}
        points = self._as_points(parameters)
        # One point at a time, since a metric may use NumPy or item(), which vmap cannot.
        rows = np.array([self._metrics(point) for point in torch.atleast_2d(points)], dtype=float)
        table = torch.from_numpy(rows).reshape(*points.shape[:-1], len(self.metric_names))
        return dict(zip(self.metric_names, table.unbind(-1), strict=True))

    def _as_points(self, parameters: Tensor) -> Tensor:
        self._prepare()
        points = as_tensor_like(parameters, self._region)
        if points.ndim not in (1, 2) or points.shape[-1] != self.size:
            raise InputError(
                f"parameters must have shape (points, {self.size}), but has {tuple(points.shape)}."
            )
        return points

    def _metrics(self, point: Tensor) -> list[float | None]:
        """Each of ``metric_names`` at one point (n,), on all rows."""
        raise NotImplementedError

    def _prepare(self) -> None:
        """Does the set-up that only population methods need, after which the members are set."""
        if type(self)._losses is Problem._losses:
            raise TypeError(
                "Problem is only the type that problems share. Give your objectives to "
                "FunctionProblem(function, bounds=...) or ModuleProblem(module, losses, data)."
            )

    def _losses(self, points: Tensor, batch: Any, memory: float) -> list[Tensor | None]:
        """Map points (P, n) to m tensors (P,), each ``None`` if absent from the batch.

        ``batch`` comes from ``_draw``, and ``None`` means all rows. ``memory`` is in bytes.
        """
        raise NotImplementedError

    def _activation_bytes(self, sampled: bool) -> float:
        """The bytes of intermediate results for one point, on a minibatch or on all rows."""
        raise NotImplementedError

    def _draw(self, generator: Draws) -> Any:
        """Draw a minibatch for all the points to share."""
        return None

    def _chunk(self, memory: float, sampled: bool) -> int:
        """How many points fit in ``memory`` bytes, with their gradients."""
        copies = 3 * len(self.names) + 2
        needed = 2 * self._activation_bytes(sampled) + copies * self._region[0].nbytes
        return max(1, int(memory // needed))


def name_losses(losses: Any) -> dict[str, Any]:
    """Returns the losses by name, from any form that the optimizers take, or a single loss."""
    if isinstance(losses, Mapping | list | tuple) and not losses:
        return {}
    single = not isinstance(losses, Iterable) or (isinstance(losses, Tensor) and not losses.ndim)
    found = parse([losses] if single else losses)
    return dict(zip(found.names, found.entries, strict=True))


def objectives_and_metrics(values: Mapping[str, Any]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Returns the objectives' names (values with a gradient, or ``None``), and the metrics'."""
    names = [n for n, v in values.items() if v is None or getattr(v, "requires_grad", False)]
    metrics = [name for name in values if name not in names]
    detached = (
        f"No gradient comes with {listed(metrics)}, so it is recorded as a metric and left out of "
        "training. If it is a loss, look for .item(), .detach() or torch.no_grad()."
    )
    if len(names) < 2:
        apart = "Return the losses separately, as a dictionary or a list, not their sum."
        raise InputError(
            f"A front needs two or more objectives, but got {len(names)}. "
            + (detached if metrics else apart)
        )
    if metrics:
        warn(detached)
    return tuple(names), tuple(metrics)
