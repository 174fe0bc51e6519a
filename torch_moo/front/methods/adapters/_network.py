"""One trained network and its adapters: every point of a front."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_moo._devices import as_tensor_like
from torch_moo._errors import InputError, check_format
from torch_moo._storage import Stored
from torch_moo.front._tensors import check_fits, copy_into, tensors_of, tensors_under, to_array
from torch_moo.front.methods.adapters._adapters import HIGHEST_RANK, Adapters
from torch_moo.front.methods.adapters._statistics import Statistics

_FORMAT = 1


@dataclasses.dataclass(frozen=True)
class AdaptedNetwork:
    """Trained tensors and adapters, which `setter` loads into a user's model at any preference.

    Attributes:
        tensors: The parameters and buffers that all preferences share, frozen ones included.
        calibration: How many minibatches, from which seed, the statistics are measured on.
    """

    tensors: Mapping[str, Tensor]
    adapters: Adapters
    statistics: Statistics
    calibration: tuple[int, int]

    def setter(self, model: nn.Module) -> Callable[[np.ndarray], None]:
        """A function that sets ``model``, which is changed for good, to any preference."""
        own = tensors_of(model)
        check_fits(self.tensors, own)
        copy_into(own, self.tensors)
        shared = {
            name: as_tensor_like(self.tensors[name], own[name]) for name in self.adapters.shapes
        }
        adapters = self.adapters.moved_to(own[next(iter(self.adapters.shapes))])
        known: dict[bytes, dict[str, Tensor]] = {}

        @torch.no_grad()
        def set_to(preference: np.ndarray) -> None:
            if (key := preference.tobytes()) not in known:
                buffers = self.statistics.at(preference).items()
                known[key] = {name: as_tensor_like(values, own[name]) for name, values in buffers}
            for name, tensor in (shared | known[key]).items():
                own[name].copy_(tensor)
            adapters.merge(own, preference)

        return set_to

    def stored(self) -> Stored:
        """The arrays and the header that :meth:`restored` takes."""
        arrays = {f"network.{name}": to_array(tensor) for name, tensor in self.tensors.items()}
        arrays["adapters"] = to_array(self.adapters.values)
        arrays["calibrated"] = self.statistics.preferences
        arrays["statistics"] = self.statistics.table
        return arrays, {
            "format": _FORMAT,
            "rank": self.adapters.rank,
            "adapted": list(self.adapters.shapes),
            "channels": self.statistics.channels,
            "calibration": self.calibration,
        }

    @classmethod
    def restored(
        cls, arrays: Mapping[str, np.ndarray], header: Mapping[str, Any], what: str
    ) -> "AdaptedNetwork":
        check_format(header.get("format"), _FORMAT, what)
        tensors = tensors_under("network.", arrays)
        statistics = Statistics(header["channels"], arrays["calibrated"], arrays["statistics"])
        shapes = {name: list(tensors[name].shape) for name in header["adapted"]}
        values = torch.from_numpy(arrays["adapters"])
        objectives = statistics.preferences.shape[1]
        rank = header["rank"]
        adapters = Adapters(shapes, objectives, rank, values) if 0 < rank <= HIGHEST_RANK else None
        if adapters is None or adapters.values.shape != values.shape:
            raise InputError(
                f"The adapters in {what} do not fit its network. Restore it from a copy."
            )
        adapters.values.copy_(values)
        return cls(tensors, adapters, statistics, tuple(header["calibration"]))
