"""Measure the memory that one more point of a population costs."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


class _Counter(TorchFunctionMode):
    total = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        for item in result if isinstance(result, tuple) else (result,):
            # Results that need no gradient depend on the data alone, so all points share them.
            if isinstance(item, Tensor) and item.requires_grad and not item._is_view():
                self.total += item.numel() * item.element_size()
        return result


def activation_bytes(function: Callable[[Tensor], object], point: Tensor) -> int:
    """The total size of the tensors that ``function`` computes from ``point``."""
    point = point.detach().clone().requires_grad_()
    with torch.enable_grad(), _Counter() as counter:
        function(point)
    return counter.total
