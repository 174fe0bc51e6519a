"""Let losses see all the rows at once, while their model sees a few at a time."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torch_moo._trees import tree_map


@contextlib.contextmanager
def in_blocks(model: nn.Module, counts: set[int], block: int) -> Iterator[None]:
    """Meanwhile, inputs with one of these ``counts`` of rows go through the model in blocks."""
    forward, was_replaced = model.forward, "forward" in vars(model)

    def blocked(*args: Any, **kwargs: Any) -> Any:
        found = {len(arg) if isinstance(arg, Tensor) and arg.ndim else -1 for arg in args}
        if kwargs or len(found) != 1 or not found <= counts:
            return forward(*args, **kwargs)
        blocks = zip(*(arg.split(block) for arg in args), strict=True)
        return tree_map(_concatenate, *(forward(*parts) for parts in blocks))

    model.forward = blocked
    try:
        yield
    finally:
        if was_replaced:
            model.forward = forward
        else:
            del model.forward


def same_in_blocks(model: nn.Module, counts: set[int], values: Callable[[], Tensor]) -> bool:
    """Whether ``values()`` stays the same if the model sees its input a few rows at a time."""
    whole = values()
    try:
        with in_blocks(model, counts, max(min(counts) // 3, 1)):
            return torch.allclose(values(), whole, rtol=1e-4, atol=0)
    except (RuntimeError, ValueError, IndexError):
        return False


def _concatenate(*parts: Any) -> Any:
    return torch.cat(parts) if isinstance(parts[0], Tensor) and parts[0].ndim else parts[0]
