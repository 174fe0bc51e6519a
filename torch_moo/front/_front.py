"""The result of tracing a front."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torch_moo._errors import InputError
from torch_moo._storage import load_arrays, save_arrays
from torch_moo.front._limits import best_under
from torch_moo.problems import Layout, module_at

MODELS_FILE = "models.npz"

READERS: dict[str, Callable[["Front", dict[str, np.ndarray], Any, str], "Front"]] = {}
"""By an entry of a file's header: what makes a subclass of the plain front in that file."""

SameFront = TypeVar("SameFront", bound="Front")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Front:
    """Points of a Pareto front, as :func:`trace` returns them, sorted by the first objective.

    Attributes:
        names: The names of the m objectives.
        values: The objectives on all rows and without noise: float64, shape (points, m).
        parameters: The variables of each point, shape (points, n).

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

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self)} points, objectives {', '.join(self.names)})"

    def module(self, point: int, template: nn.Module | None = None) -> nn.Module:
        """Return a new module, in evaluation mode, with the parameters of one point.

        Args:
            point: A row of ``values``.
            template: A module built like the trained one, needed after :meth:`load`. It supplies
                the code, the buffers and the frozen parameters, and is left unchanged.
        """
        if not -len(self) <= point < len(self):
            raise IndexError(f"point must be from 0 to {len(self) - 1}, but is {point}.")
        return self._module_at(self.parameters[int(point)], template)

    def _module_at(self, parameters: Tensor, template: nn.Module | None) -> nn.Module:
        if self._layout is None:
            raise InputError("This front's problem has no module. Read front.parameters instead.")
        return module_at(self._code(template), parameters, self._layout)

    def _code(self, template: nn.Module | None) -> nn.Module:
        template = self._template if template is None else template
        if template is None:
            raise InputError("A file holds no code, so pass template=, a module built as before.")
        return template

    def point_under(self, limits: Mapping[str, float], *, minimise: str | None = None) -> int:
        """Return the best row among those whose ``values`` are within the limits.

        Args:
            limits: The highest acceptable value of some objectives, by name, in their own units.
            minimise: The objective to be best in. By default, the sum of those without a limit,
                each divided by its range on the front.

        Example:
            >>> values = torch.tensor([[1.0, 9], [2, 4], [5, 0]])
            >>> Front(("error", "gap"), values, torch.eye(3)).point_under({"gap": 5})
            1
        """
        return best_under(self.names, self.values.numpy(), limits, minimise)

    def module_under(
        self,
        limits: Mapping[str, float],
        template: nn.Module | None = None,
        *,
        minimise: str | None = None,
    ) -> nn.Module:
        """Return the :meth:`module` of the row that :meth:`point_under` chooses."""
        return self.module(self.point_under(limits, minimise=minimise), template)

    def with_points(self: SameFront, parameters: Tensor, values: Tensor) -> SameFront:
        """Return a front of the same problem with other rows, neither filtered nor sorted.

        Args:
            parameters: Shape (points, n).
            values: Shape (points, m), as from :meth:`Problem.evaluate`.
        """
        expected = (len(values), self.parameters.shape[1]), (len(values), len(self.names))
        if (parameters.shape, values.shape) != expected:
            raise InputError(
                f"parameters and values must have shapes {expected[0]} and {expected[1]}, "
                f"but have {tuple(parameters.shape)} and {tuple(values.shape)}."
            )
        values = values.detach().cpu().double()
        return dataclasses.replace(self, parameters=parameters.detach(), values=values)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the front to an ``.npz`` file, which holds no pickles."""
        arrays = {"values": self.values.numpy(), "parameters": self.parameters.cpu().numpy()}
        header = {"kind": "front", "names": self.names, "layout": self._layout}
        save_arrays(Path(path), arrays, header)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Front":
        """Read a file written by :meth:`save`, or the front in a run folder, onto the CPU.

        A front of ``method="adapters"`` comes back as an :class:`AdapterFront`.
        """
        file = Path(path, MODELS_FILE) if Path(path).is_dir() else Path(path)
        arrays, header = load_arrays(file, "front")
        try:
            front = _restored(arrays, header, str(file))
        except KeyError as error:
            raise InputError(f"{file} lacks {error}. Restore it from a copy.") from error
        return front.with_points(front.parameters, front.values)


def _restored(arrays: dict[str, np.ndarray], header: dict[str, Any], file: str) -> Front:
    values, parameters = (torch.from_numpy(arrays[name]) for name in ("values", "parameters"))
    front = Front(tuple(header["names"]), values, parameters)
    for entry in READERS.keys() & header.keys():
        return READERS[entry](front, arrays, header[entry], file)
    return dataclasses.replace(front, _layout=header["layout"])
