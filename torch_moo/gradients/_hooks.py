"""Changes to tensors and modules that last until an ``ExitStack`` closes.

Each function registers the undoing before it makes the change, so an interrupt leaves nothing
behind. Autograd holds on to a tensor's dictionary of hooks, so that is changed in place.
"""

import threading
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_moo.gradients._tensors import as_real


def add_hook(stack: ExitStack, tensor: Tensor, hook: Callable, first: bool = True) -> None:
    """Registers a gradient hook, ``first`` or after the others. It is never passed ``None``."""
    tensor.register_hook(hook).remove()  # which has torch make the dictionary
    hooks: Any = tensor._backward_hooks
    earlier = dict(hooks) if first else {}
    stack.callback(hooks.pop, hook, None)
    hooks[hook] = lambda gradient: None if gradient is None else hook(gradient)
    stack.callback(hooks.update, earlier)
    hooks.update({key: hooks.pop(key) for key in earlier})


def watch(stack: ExitStack, leaves: Iterable[Tensor], see: Callable, drops: bool = False) -> None:
    """Shows ``see`` each gradient as it arrives. If it ``drops`` them, none is held in memory."""

    def hook(position: int, gradient: Tensor) -> Tensor | None:
        see({position: as_real(gradient.detach())})
        keeps = not drops or gradient.is_sparse
        return None if keeps else gradient.new_empty(()).expand_as(gradient)

    for position, leaf in enumerate(leaves):
        if leaf.requires_grad:
            add_hook(stack, leaf, partial(hook, position))


def mute_hooks(stack: ExitStack, tensors: Iterable[Tensor]) -> None:
    """Keeps the tensors' gradient hooks and post-accumulate hooks from running."""
    for tensor in tensors:
        for hooks in filter(None, (tensor._backward_hooks, tensor._post_accumulate_grad_hooks)):
            stack.callback(hooks.update, dict(hooks))
            hooks.clear()


def set_grads_aside(stack: ExitStack, tensors: Iterable[Tensor]) -> None:
    """Sets each ``.grad`` to ``None``."""
    for tensor in tensors:
        stack.callback(setattr, tensor, "grad", tensor.grad)
        tensor.grad = None


def keep_buffers(stack: ExitStack, modules: Iterable[nn.Module] = ()) -> None:
    """Restores the buffers, such as BatchNorm's statistics, of ``modules`` and of any that runs.

    A module counts if this thread calls it, or a backward pass does, as under checkpointing.
    """
    thread, seen = threading.get_ident(), set[nn.Module]()

    def save(module: nn.Module, *_: object) -> None:
        if torch.compiler.is_compiling() or module in seen:
            return
        if threading.get_ident() == thread or torch._C._current_graph_task_id() != -1:
            for part in set(module.modules()) - seen:
                seen.add(part)
                for name, buffer in part.named_buffers(recurse=False) if part.training else ():
                    stack.callback(_restore, part, name, buffer, buffer.clone())

    for module in modules:
        save(module)
    hooks: Any = nn.modules.module._global_forward_pre_hooks
    stack.callback(hooks.pop, id(stack), None)
    hooks[id(stack)] = save


def _restore(module: nn.Module, name: str, buffer: Tensor, values: Tensor) -> None:
    """Writes through ``data``, since a graph that is still to be run may have saved the buffer."""
    if buffer.shape == values.shape and getattr(module, name) is buffer:
        if not torch.equal(buffer, values):
            buffer.data.copy_(values)
    elif getattr(module, name).shape == values.shape:  # Otherwise it is a cache that has grown.
        setattr(module, name, buffer)
