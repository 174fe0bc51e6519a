"""The two changes to torch that a wrapper needs if it has to run every graph several times.

A compiled backward pass may overwrite the activations that it reads: they are *donated* to it.
Turning donation off is not enough, because Inductor's disk cache leaves that option out of its
keys, and returns a kernel of an earlier run. So these kernels are cached under a tag of their own.

Autograd adds to the ``.grad`` of an activation with ``retain_grad()`` in every pass, and offers no
way from a graph to those tensors. So ``Tensor.retain_grad`` is wrapped, to note them.

Both changes are undone when the last such wrapper is garbage collected.
"""

import functools
import gc
import importlib
import sys
import weakref
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor

from torch_moo._errors import InputError
from torch_moo.gradients._graph import Graph

_TAG = "torch_moo-keeps-activations"
_RETAIN_GRAD = Tensor.retain_grad
_holders: set[int] = set()
_changes = ExitStack()
_retaining: "weakref.WeakValueDictionary[int, Tensor]" = weakref.WeakValueDictionary()


def allow_side_passes(holder: object) -> None:
    """Makes the changes, for as long as ``holder`` lives. Call it before the forward pass."""
    if id(holder) in _holders:
        return
    _holders.add(id(holder))
    weakref.finalize(holder, _release, id(holder)).atexit = False
    if not _is_donation_off():
        _turn_donation_off()
    if Tensor.retain_grad is _RETAIN_GRAD:
        _changes.callback(delattr, Tensor, "retain_grad")  # It is inherited.
        Tensor.retain_grad = _retain_grad  # type: ignore[method-assign, assignment]
        tensors = (each for each in gc.get_objects() if type(each) is Tensor)
        _retaining.update({id(tensor): tensor for tensor in tensors if tensor.retains_grad})


def retaining(graph: Graph) -> list[Tensor]:
    """Returns the activations of a graph on which ``retain_grad()`` was called."""
    tensors = [reference() for reference in _retaining.valuerefs()]
    return [tensor for tensor in tensors if tensor is not None and tensor.grad_fn in graph.nodes]


def check_reusable(losses: Iterable[Tensor]) -> None:
    """`check_compiled`, for losses whose graph has not been walked."""
    if _has_compiled():
        check_compiled(Graph(losses))


def check_compiled(graph: Graph) -> None:
    """Raises unless the graph's compiled nodes are sure to survive a backward pass."""
    metadata = [getattr(node._forward_cls, "metadata", None) for node in graph.compiled]
    has_donated = any(getattr(data, "bw_donated_idxs", None) for data in metadata)
    if metadata and (has_donated or not _is_donation_off()):
        _turn_donation_off()
        raise InputError(
            "This step needs several passes, but the losses come from a compiled graph that may "
            "overwrite its activations. Build the wrapper before the forward pass, and then leave "
            "donated_buffer and cache_key_tag alone. Both are set, so compute the losses anew."
        )


def _release(holder: int) -> None:
    _holders.discard(holder)
    if not _holders:
        _changes.close()


@functools.wraps(_RETAIN_GRAD)
def _retain_grad(self: Tensor) -> None:
    _RETAIN_GRAD(self)
    # A leaf retains its gradient anyway, and a weak reference would keep it from being swapped.
    if not torch.compiler.is_compiling() and self.grad_fn is not None:
        _retaining[id(self)] = self


def _settings() -> list[tuple[Any, str, object]]:
    """The options to set. A torch without the cache's tag has its cache turned off."""
    functorch = importlib.import_module("torch._functorch.config")
    if not hasattr(functorch, "donated_buffer"):  # before torch 2.5
        return []
    settings: list[tuple[Any, str, object]] = [(functorch, "donated_buffer", False)]
    if (tag := getattr(getattr(torch.compiler, "config", None), "cache_key_tag", None)) is not None:
        tag = tag if _TAG in tag else tag + _TAG
        return [*settings, (torch.compiler.config, "cache_key_tag", tag)]
    inductor = importlib.import_module("torch._inductor.config")
    caches = "fx_graph_cache", "fx_graph_remote_cache"
    return settings + [(inductor, option, False) for option in caches]


def _is_donation_off() -> bool:
    return all(getattr(config, option) == value for config, option, value in _settings())


def _turn_donation_off() -> None:
    for config, option, value in _settings():
        _set(config, option, value)
        # In newer torch that holds for this thread only. The others read a default.
        if hasattr(entry := config._config[option], "user_override"):
            _set(entry, "default", value)
            _set(entry, "env_value_default", value)
    # A graph that was traced earlier may compile its backward pass later, and so under our tag.
    importlib.import_module("torch._inductor.utils")
    for name in ("torch._inductor.utils", "torch._inductor.graph"):
        if original := getattr(sys.modules.get(name), "get_donated_idxs", None):
            _set(sys.modules[name], "get_donated_idxs", functools.partial(_donated, original))
    if _has_compiled():
        torch.compiler.reset()


def _donated(original: Callable[[], Any]) -> Any:
    """Stands in for Inductor's function, also later on in a module that has imported it."""
    return None if _holders else original()


def _has_compiled() -> bool:
    frames = sys.modules.get("torch._dynamo.convert_frame")
    return frames is not None and bool(frames.input_codes.seen)


def _set(owner: Any, name: str, value: object) -> None:
    _changes.callback(setattr, owner, name, getattr(owner, name))
    setattr(owner, name, value)
