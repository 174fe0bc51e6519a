"""The parameters seen as one float64 vector that can be moved along a line and put back."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_moo._devices import float64_device


class Point:
    """The values of some parameters when a step began.

    Attributes:
        origin: Shape (n,), float64, which holds every other floating dtype exactly.
    """

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self.parameters = parameters
        self._device = float64_device(parameters[0].device)
        self._sizes = [parameter.numel() for parameter in parameters]
        self.origin = self.flatten(parameters)

    def flatten(self, tensors: Sequence[Tensor | None]) -> Tensor:
        """Join one tensor per parameter into a new vector, with zeros for each ``None``."""
        pieces = [
            torch.zeros(size, dtype=torch.float64, device=self._device)
            if tensor is None
            else tensor.detach().to_dense().reshape(-1).to(self._device).double()
            for tensor, size in zip(tensors, self._sizes, strict=True)
        ]
        return torch.cat(pieces)

    def move(self, direction: Tensor, length: float) -> None:
        """Set the parameters to ``origin + length * direction``."""
        self._write(self.origin.add(direction, alpha=length))

    def restore(self) -> None:
        """Set the parameters back to ``origin``, bit for bit."""
        self._write(self.origin)

    @torch.no_grad()
    def _write(self, vector: Tensor) -> None:
        for parameter, piece in zip(self.parameters, vector.split(self._sizes), strict=True):
            parameter.copy_(piece.view(parameter.shape).to(parameter.dtype))
