"""Let losses see all the rows at once, while their model sees a few at a time."""

from contextlib import AbstractContextManager
from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn

from torch_moo._trees import tree_map


def in_blocks(model: nn.Module, counts: set[int], block: int) -> AbstractContextManager[Any]:
    """Returns a context in which the model runs in chunks on inputs with ``counts`` rows."""
    forward = model.forward

    def blocked(*args: Any, **kwargs: Any) -> Any:
        found = {len(arg) if isinstance(arg, Tensor) and arg.ndim else -1 for arg in args}
        if kwargs or len(found) != 1 or not found <= counts:
            return forward(*args, **kwargs)
        blocks = zip(*(arg.split(block) for arg in args), strict=True)
        return tree_map(_concatenate, *(forward(*parts) for parts in blocks))

    return mock.patch.object(model, "forward", blocked)


def _concatenate(*parts: Any) -> Any:
    return torch.cat(parts) if isinstance(parts[0], Tensor) and parts[0].ndim else parts[0]
