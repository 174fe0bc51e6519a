"""Find the activations on which ``retain_grad()`` was called, to keep side passes out of them.

Autograd adds to such a ``.grad`` in every pass, even in ``torch.autograd.grad``, and offers no way
from a graph to these tensors. So ``Tensor.retain_grad`` is wrapped, to note them as they come.
"""

import functools
import gc
import weakref
from collections.abc import Container
from typing import Any

import torch
from torch import Tensor

_retaining: "dict[int, weakref.ref[Tensor]]" = {}
_original = Tensor.retain_grad
_has_searched = False


@functools.wraps(_original)
def _retain_grad(self: Tensor) -> None:
    _original(self)
    # A leaf retains its gradient anyway, and a weak reference would keep it from being swapped.
    if not torch.compiler.is_compiling() and self.grad_fn is not None:
        _note(self)


def watch_retain_grad() -> None:
    """Start noting the tensors that retain their gradient, and find those that do already."""
    global _has_searched
    if Tensor.retain_grad is _original:
        Tensor.retain_grad = _retain_grad  # type: ignore[method-assign, assignment]
    if not _has_searched:
        _has_searched = True
        for found in gc.get_objects():
            if type(found) is Tensor and found.retains_grad:
                _note(found)


def stop_watching_retain_grad() -> None:
    if Tensor.retain_grad is _retain_grad:
        Tensor.retain_grad = _original  # type: ignore[method-assign]


def retaining(nodes: Container[Any]) -> list[Tensor]:
    """The activations of one graph that retain their gradient."""
    # A copy is made in one go, whatever other threads add meanwhile.
    tensors = [reference() for reference in _retaining.copy().values()]
    return [tensor for tensor in tensors if tensor is not None and tensor.grad_fn in nodes]


def _note(tensor: Tensor) -> None:
    key = id(tensor)
    _retaining[key] = weakref.ref(tensor, lambda _: _retaining.pop(key, None))
