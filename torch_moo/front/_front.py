"""The result of tracing a front."""

import copy
import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torch_moo._devices import as_float64
from torch_moo._errors import InputError, check_choice, require
from torch_moo._storage import Stored, load_arrays, save_arrays
from torch_moo.front._limits import best_under
from torch_moo.front._tensors import check_fits, copy_into, tensors_of, tensors_under, to_array
from torch_moo.front.methods.adapters import AdaptedNetwork
from torch_moo.problems import Layout, unflatten

MODELS_FILE = "models.npz"

SameFront = TypeVar("SameFront", bound="Front")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Front:
    """Points of a Pareto front, as :func:`trace` returns them, sorted by the first objective.

    Attributes:
        names: The names of the m objectives.
        values: The objectives on the whole data set, without noise: float64, shape (points, m).
        parameters: The variables of each point, shape (points, n).
        metrics: Each entry of the losses that has no gradient, such as an accuracy, by name:
            float64, shape (points,).

    Example:
        >>> from torch_moo import problems
        >>> from torch_moo.front import trace
        >>> front = trace(problems.get("MOP1"), iterations=60, max_points=5)
        >>> len(front), front.values.shape, front.parameters.shape
        (5, torch.Size([5, 2]), torch.Size([5, 1]))
    """

    names: tuple[str, ...]
    values: Tensor
    parameters: Tensor
    _layout: Layout | None = None
    _template: nn.Module | None = None
    # The buffers and frozen parameters of a loaded front. Older files and pickles have none.
    _frozen: Mapping[str, Tensor] | None = dataclasses.field(default=None, kw_only=True)
    metrics: dict[str, Tensor] = dataclasses.field(default_factory=dict, kw_only=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"metrics": {}} | state)  # Pickles of formats 1 to 3 have none.

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        names = ", ".join(self.names) + "; metrics " * bool(self.metrics) + ", ".join(self.metrics)
        return f"{type(self).__name__}({len(self)} points, objectives {names})"

    def module(self, point: int, template: nn.Module | None = None) -> nn.Module:
        """Return a new module, in evaluation mode, with the parameters of one point.

        Args:
            point: A row of ``values``.
            template: A module built like the trained one, needed after :meth:`load`. It supplies
                only the code, and is left unchanged. If the file holds no buffers or frozen
                parameters, as older ones do not, those come from the template too.
        """
        if not -len(self) <= point < len(self):
            raise IndexError(f"point must be from 0 to {len(self) - 1}, but is {point}.")
        return self._module_at(self.parameters[int(point)], template)

    def _module_at(self, parameters: Tensor, template: nn.Module | None) -> nn.Module:
        if self._layout is None:
            raise InputError("This front's problem has no module. Read front.parameters instead.")
        module = self._copy_of(template)
        stored = {**unflatten(parameters, self._layout), **(self._frozen or {})}
        own = {name: tensor for name, tensor in tensors_of(module).items() if name in stored}
        check_fits(stored, own)
        copy_into(own, stored)
        return module

    def _copy_of(self, template: nn.Module | None) -> nn.Module:
        template = self._template if template is None else template
        if template is None:
            raise InputError(
                "A saved front has only tensors, so pass template=, a module like the trained one."
            )
        return copy.deepcopy(template).eval()

    def point_under(
        self,
        limits: Mapping[str, float] | None = None,
        *,
        at_least: Mapping[str, float] | None = None,
        minimise: str | None = None,
        maximise: str | None = None,
    ) -> int:
        """Return the index of the best point that meets the constraints on objectives or metrics.

        Args:
            limits: Upper bounds on objectives or metrics, by name, in their own units.
            at_least: Lower bounds, such as on an accuracy.
            minimise: The objective or metric to minimise. By default, the sum of the objectives
                without a limit, each divided by its range on the front.
            maximise: The one to maximise, in place of ``minimise``.

        Example:
            >>> values = torch.tensor([[1.0, 9], [2, 4], [5, 0]])
            >>> metrics = {"accuracy": torch.tensor([0.9, 0.7, 0.8])}
            >>> front = Front(("error", "gap"), values, torch.eye(3), metrics=metrics)
            >>> front.point_under({"gap": 5}), front.point_under({"gap": 5}, maximise="accuracy")
            (1, 2)
        """
        return best_under(self.names, self._columns(), limits, at_least, minimise, maximise)

    def module_under(
        self,
        limits: Mapping[str, float] | None = None,
        template: nn.Module | None = None,
        *,
        at_least: Mapping[str, float] | None = None,
        minimise: str | None = None,
        maximise: str | None = None,
    ) -> nn.Module:
        """Return the :meth:`module` of the row that :meth:`point_under` chooses."""
        point = self.point_under(limits, at_least=at_least, minimise=minimise, maximise=maximise)
        return self.module(point, template)

    def _columns(self) -> dict[str, np.ndarray]:
        columns = dict(zip(self.names, self.values.T, strict=True)) | self.metrics
        return {name: column.numpy() for name, column in columns.items()}

    def plot(
        self, file: str | os.PathLike[str] | None = None, *, names: Sequence[str] | None = None
    ) -> Any:
        """Plot the front: as a 2-D or 3-D scatter plot, or in parallel coordinates beyond three.

        It needs matplotlib, which comes with the ``fair`` extra.

        Args:
            file: Where to save the picture, if anywhere.
            names: Two or more objectives or metrics. By default, all the objectives.

        Returns:
            A matplotlib ``Figure``.
        """
        require("fair", "matplotlib")
        from torch_moo.front.plots import plot_front

        columns, names = self._columns(), self.names if names is None else names
        if isinstance(names, str) or len(names) < 2:
            raise InputError(f"names must list two or more of {list(columns)}, but is {names!r}.")
        for name in names:
            check_choice("Each of names", name, columns)
        values = np.column_stack([columns[name] for name in names])
        values = values[np.isfinite(values).all(1)]
        if not len(values):
            raise InputError(f"No point has a finite value for each of {', '.join(names)}.")
        figure = plot_front(values, names)
        if file is not None:
            figure.savefig(file, dpi=120)
        return figure

    def with_points(
        self: SameFront,
        parameters: Tensor,
        values: Tensor,
        metrics: Mapping[str, Tensor] | None = None,
    ) -> SameFront:
        """Return a front of the same problem with other rows, neither filtered nor sorted.

        Args:
            parameters: Shape (points, n).
            values: Shape (points, m), as from :meth:`Problem.evaluate`.
            metrics: Each of shape (points,), as from :meth:`Problem.evaluate_metrics`. By default
                the new front has none.
        """
        expected = (len(values), self.parameters.shape[1]), (len(values), len(self.names))
        if (parameters.shape, values.shape) != expected:
            raise InputError(
                f"parameters and values must have shapes {expected[0]} and {expected[1]}, "
                f"but have {tuple(parameters.shape)} and {tuple(values.shape)}."
            )
        metrics = {name: as_float64(column) for name, column in (metrics or {}).items()}
        for name, column in metrics.items():
            if column.shape != (len(values),) or name in self.names:
                raise InputError(f"Metric {name!r} needs a name of its own, and a value per point.")
        rows = {"parameters": parameters.detach(), "values": as_float64(values), "metrics": metrics}
        return dataclasses.replace(self, **rows)  # type: ignore[arg-type]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the front to an ``.npz`` file, which holds no pickles."""
        arrays, header = self._stored()
        arrays |= {"values": self.values.numpy(), "parameters": self.parameters.cpu().numpy()}
        if self.metrics:
            arrays["metrics"] = torch.stack(list(self.metrics.values())).numpy()
            header["metrics"] = list(self.metrics)
        save_arrays(Path(path), arrays, {"kind": "front", "names": self.names, **header})

    def _stored(self) -> Stored:
        """Returns the arrays and the header that turn a row into a module."""
        tensors = (self._frozen or {}) if self._template is None else tensors_of(self._template)
        frozen = [name for name in tensors if name not in (self._layout or ())]
        arrays = {f"frozen.{name}": to_array(tensors[name]) for name in frozen}
        return arrays, {"layout": self._layout}

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Front":
        """Read a file written by :meth:`save`, or the front in a run folder, onto the CPU.

        A front of ``method="adapters"`` comes back as an :class:`AdapterFront`.
        """
        file = Path(path, MODELS_FILE) if Path(path).is_dir() else Path(path)
        try:
            return _restored(*load_arrays(file, "front"), str(file))
        except KeyError as error:
            raise InputError(f"{file} lacks {error}. Restore it from a copy.") from error


def _restored(arrays: dict[str, np.ndarray], header: dict[str, Any], file: str) -> Front:
    from torch_moo.front._adapter_front import AdapterFront  # It is a subclass.

    values, parameters = (torch.from_numpy(arrays[name]) for name in ("values", "parameters"))
    front: Front
    if "adapters" in header:
        network = AdaptedNetwork.restored(arrays, header["adapters"], file)
        front = AdapterFront(tuple(header["names"]), values, parameters, _network=network)
    else:
        frozen = tensors_under("frozen.", arrays)
        front = Front(tuple(header["names"]), values, parameters, header["layout"], _frozen=frozen)
    metrics = {name: arrays["metrics"][row] for row, name in enumerate(header.get("metrics", ()))}
    return front.with_points(parameters, values, metrics)  # type: ignore[arg-type]
