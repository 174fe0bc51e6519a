"""Float64 arithmetic beside a device that may lack it, as Apple's MPS does."""

import torch


def float64_device(device: torch.device) -> torch.device:
    """Returns ``device`` if it has float64, and otherwise the CPU."""
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return torch.device("cpu")
    return device
