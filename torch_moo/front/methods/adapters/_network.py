"""One trained network and its adapters: every point of a front."""

import copy
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_moo._errors import InputError, check_format
from torch_moo._storage import Stored
from torch_moo.front.methods.adapters._adapters import HIGHEST_RANK, Adapters
from torch_moo.front.methods.adapters._statistics import Statistics
from torch_moo.problems import as_tensor_like

_FORMAT = 1


@dataclasses.dataclass(frozen=True)
class AdaptedNetwork:
    """Holds no code: a model of the user's is set to a preference by filling its tensors.

    Attributes:
        tensors: The parameters and buffers that all preferences share, frozen ones included.
        calibration: How many minibatches, from which seed, the statistics are measured on.
    """

    tensors: Mapping[str, Tensor]
    adapters: Adapters
    statistics: Statistics
    calibration: tuple[int, int]

    def module(self, template: nn.Module, preference: np.ndarray) -> nn.Module:
        """A copy of ``template``, in evaluation mode, at ``preference``."""
        model = copy.deepcopy(template).eval()
        self.setter(model)(preference)
        return model

    def setter(self, model: nn.Module) -> Callable[[np.ndarray], None]:
        """A function that sets ``model``, which is changed for good, to any preference."""
        own = tensors_of(model)
        self.check_fits(own)
        with torch.no_grad():
            for name, tensor in own.items():
                tensor.copy_(as_tensor_like(self.tensors[name], tensor))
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

    def check_fits(self, own: Mapping[str, Tensor]) -> None:
        for name in {**self.tensors, **own}:
            ours, theirs = (
                f"shape {tuple(side[name].shape)}" if name in side else "none"
                for side in (self.tensors, own)
            )
            if ours != theirs:
                raise InputError(
                    f"For {name!r}, the front has {ours}, but the template has {theirs}. "
                    "Build the template as the trained module was built."
                )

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
        tensors = {
            name.removeprefix("network."): torch.from_numpy(array)
            for name, array in arrays.items()
            if name.startswith("network.")
        }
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


def tensors_of(model: nn.Module) -> dict[str, Tensor]:
    """The parameters and the buffers that ``state_dict`` would hold. Tied ones appear once."""
    kept = model.state_dict(keep_vars=True).values()
    persistent = {id(tensor) for tensor in kept}
    buffers = {
        name: buffer
        for name, buffer in model.named_buffers()
        if id(buffer) in persistent and buffer.layout == torch.strided
    }
    return {**dict(model.named_parameters()), **buffers}


def to_array(tensor: Tensor) -> np.ndarray:
    """NumPy has no bfloat16, and float32 holds it exactly."""
    tensor = tensor.detach().cpu()
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()
