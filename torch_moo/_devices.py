"""Move numbers between devices, one of which may lack float64, as Apple's MPS does."""

from typing import Any

import torch
from torch import Tensor


def float64_device(device: torch.device) -> torch.device:
    """Returns ``device`` if it has float64, and otherwise the CPU."""
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return torch.device("cpu")
    return device


def as_tensor_like(data: Any, like: Tensor) -> Tensor:
    """Converts to the dtype and device of ``like``. If both change, the cast is on the CPU."""
    if isinstance(data, Tensor) and data.device != like.device and data.dtype != like.dtype:
        data = data.cpu()
    where = data.device if isinstance(data, Tensor) else "cpu"
    return torch.as_tensor(data, dtype=like.dtype, device=where).to(like.device)


def as_float64(data: Any) -> Tensor:
    """Converts to a detached float64 tensor on the CPU."""
    return as_tensor_like(data, torch.empty(0, dtype=torch.float64, device="cpu")).detach()
