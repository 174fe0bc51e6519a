"""Changes to tensors and modules that last only for a pass, and are undone whatever happens.

torch keeps a tensor's hooks in dictionaries that autograd reads at every pass, in the order of
insertion. So the dictionaries are changed in place.
"""

import threading
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils.hooks import unserializable_hook

Hook = TypeVar("Hook", bound=Callable[..., Any])


class _Undoings(threading.local):
    def __init__(self) -> None:
        self.stack: list[Callable[[], object]] = []


_undoings = _Undoings()


class Temporary:
    """A context whose changes are undone when it ends.

    Each undoing is noted before its change is made, forgotten only after it has run, and may run
    twice. So if an interrupt cuts one context's exit short, the context around it finishes the job.
    """

    _stack: list[Callable[[], object]]
    _depth = 0
    _pass: int | None = None

    @classmethod
    def detached(cls) -> "Temporary":
        """One for changes that begin inside a backward pass, and last until `undo` is called."""
        scope = cls()
        scope._stack, scope._pass = [], torch._C._current_graph_task_id()
        return scope

    def __enter__(self) -> "Temporary":
        self._stack = _undoings.stack
        self._depth = len(self._stack)
        return self

    def __exit__(self, *_: object) -> None:
        self.undo()

    def undo(self) -> None:
        while len(self._stack) > self._depth:
            self._stack[-1]()
            self._stack.pop()

    def is_in_this_pass(self) -> bool:
        """Whether it was `detached` in the backward pass that is running."""
        return self._pass == torch._C._current_graph_task_id()

    def undo_by(self, undoing: Callable[[], object]) -> None:
        self._stack.append(undoing)

    def hook(self, tensor: Tensor, hook: Callable[[Tensor], Any], first: bool = True) -> None:
        """Register a hook, which runs ``first``, or after those that the tensor has already."""
        earlier = dict(tensor._backward_hooks or {})
        self.undo_by(partial(_reset_hooks, tensor, earlier))
        tensor.register_hook(hook)
        hooks: Any = tensor._backward_hooks
        for key in earlier if first else ():
            hooks[key] = hooks.pop(key)

    def mute(self, tensors: Iterable[Tensor]) -> None:
        """Keep these tensors' hooks, and their post-accumulate hooks, from running."""
        for tensor in tensors:
            for hooks in (tensor._backward_hooks, tensor._post_accumulate_grad_hooks):
                if hooks:
                    self.undo_by(partial(hooks.update, dict(hooks)))
                    hooks.clear()

    def set_grads_aside(self, tensors: Iterable[Tensor]) -> None:
        for tensor in tensors:
            self.undo_by(partial(setattr, tensor, "grad", tensor.grad))
            tensor.grad = None

    def keep_buffers(self) -> None:
        """Put back the buffers, such as BatchNorm's statistics, of any module that runs.

        A module counts if this thread calls it, or a backward pass does, as under checkpointing.
        """
        thread, seen = threading.get_ident(), set[nn.Module]()

        def note(module: nn.Module, _: object) -> None:
            if torch.compiler.is_compiling() or module in seen:
                return
            if threading.get_ident() == thread or torch._C._current_graph_task_id() != -1:
                for part in set(module.modules()) - seen:
                    seen.add(part)
                    for name, buffer in part.named_buffers(recurse=False) if part.training else ():
                        self.undo_by(partial(_put_back, part, name, buffer, buffer.clone()))

        self.undo_by(partial(_remove, nn.modules.module._global_forward_pre_hooks, note))
        nn.modules.module.register_module_forward_pre_hook(note)


def our_hook(hook: Hook) -> Hook:
    """Mark a hook that only watches, so that `has_user_hooks` overlooks it."""
    hook.only_watches = True  # type: ignore[attr-defined]
    return unserializable_hook(hook)


def has_user_hooks(leaf: Tensor) -> bool:
    """Whether something may see or change this leaf's gradient on its way into ``.grad``."""
    before, after = leaf._backward_hooks, leaf._post_accumulate_grad_hooks
    if not before and not after:
        return False
    hooks = [*(before or {}).values(), *(after or {}).values()]
    return not all(hasattr(hook, "only_watches") for hook in hooks)


def _reset_hooks(tensor: Tensor, earlier: dict[Any, Any]) -> None:
    if (hooks := tensor._backward_hooks) is not None:
        hooks.clear()
        hooks.update(earlier)


def _remove(hooks: dict[Any, Any], hook: object) -> None:
    for key in [key for key, value in hooks.copy().items() if value is hook]:
        del hooks[key]


def _put_back(module: nn.Module, name: str, buffer: Tensor, values: Tensor) -> None:
    """Through ``data``, since a graph that is still to be run may hold the buffer."""
    if buffer.shape == values.shape and getattr(module, name) is buffer:
        if not torch.equal(buffer, values):
            buffer.data.copy_(values)
    elif getattr(module, name).shape == values.shape:  # Otherwise it is a cache that has grown.
        setattr(module, name, buffer)
