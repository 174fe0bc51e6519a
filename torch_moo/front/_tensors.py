"""Read, check and overwrite a module's parameters and buffers by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_moo._devices import as_tensor_like
from torch_moo._errors import InputError


def tensors_of(model: nn.Module) -> dict[str, Tensor]:
    """Returns the parameters and the persistent buffers. Tied ones appear once."""
    kept = model.state_dict(keep_vars=True).values()
    persistent = {id(tensor) for tensor in kept}
    buffers = {
        name: buffer
        for name, buffer in model.named_buffers()
        if id(buffer) in persistent and buffer.layout == torch.strided
    }
    return {**dict(model.named_parameters()), **buffers}


def check_fits(stored: Mapping[str, Tensor], template: Mapping[str, Tensor]) -> None:
    """Raises unless a front's tensors and a template's have the same names and shapes."""
    for name in {**stored, **template}:
        ours, theirs = (
            f"shape {tuple(side[name].shape)}" if name in side else "none"
            for side in (stored, template)
        )
        if ours != theirs:
            raise InputError(
                f"For {name!r}, the front has {ours}, but the template has {theirs}. "
                "Build the template as the trained module was built."
            )


@torch.no_grad()
def copy_into(targets: Mapping[str, Tensor], values: Mapping[str, Any]) -> None:
    """Overwrites each target with the tensor or array of the same name."""
    for name, target in targets.items():
        target.copy_(as_tensor_like(values[name], target))


def tensors_under(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, Tensor]:
    """Returns the stored arrays whose names start with ``prefix``, by the rest of the name."""
    names = [name for name in arrays if name.startswith(prefix)]
    return {name.removeprefix(prefix): torch.from_numpy(arrays[name]) for name in names}


def to_array(tensor: Tensor) -> np.ndarray:
    """Converts to NumPy, which has no bfloat16. float32 holds that exactly."""
    tensor = tensor.detach().cpu()
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()
