"""Run autograd's engine."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_moo.gradients.algebra import plus


class Pass(NamedTuple):
    """A backward pass over the sum of ``seeds[i] * losses[i]``."""

    losses: tuple[Tensor, ...]
    seeds: tuple[Tensor, ...]
    retain_graph: bool = False
    create_graph: bool = False

    def including(self, root: Tensor) -> "Pass":
        """The same pass, from one more scalar."""
        seed = torch.ones_like(root)
        return self._replace(losses=(*self.losses, root), seeds=(*self.seeds, seed))


def side_pass(run: Pass, inputs: Sequence[Any]) -> Sequence[Tensor | None]:
    """The gradients at ``inputs``, as from ``torch.autograd.grad``.

    They must not be changed or kept. Autograd may return one tensor for two inputs, or an expanded
    scalar, and a CUDA graph overwrites its outputs when it runs again.
    """
    losses, seeds, retain, create = run
    if not losses or not inputs:
        return [None] * len(inputs)
    found = torch.autograd.grad(losses, inputs, seeds, retain, create, allow_unused=True)
    # TorchScript can return gradients with a graph that nobody asked for.
    return [g.detach() if g is not None and g.requires_grad and not create else g for g in found]


def real_pass(run: Pass) -> None:
    """``torch.autograd.backward``."""
    if run.losses:
        torch.autograd.backward(*run)


def after_this_pass(callback: Callable[[], None]) -> None:
    """From inside a backward pass: call back when it has ended, after DDP and FSDP are done."""
    queue = torch.autograd.Variable._execution_engine.queue_callback
    queue(lambda: queue(callback))


def carrier(gradients: dict[Tensor, Tensor]) -> Tensor:
    """A scalar whose real pass hands each leaf the given gradient. It empties ``gradients``.

    So a gradient that was put together elsewhere meets hooks, ``grad_dtype`` and accumulation as
    any other does. Nothing else refers to it by then, and autograd need not copy it.
    """
    leaves, cargo = list(gradients), list(gradients.values())
    gradients.clear()
    with torch.enable_grad():
        return _Carry.apply(cargo, *leaves)


class _Carry(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, cargo: list[Tensor], *leaves: Tensor) -> Tensor:
        ctx.cargo = cargo
        return torch.empty((), dtype=torch.float32, device=leaves[0].device)

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> tuple[Tensor | None, ...]:
        cargo, ctx.cargo = ctx.cargo, None
        return None, *cargo


@torch.no_grad()
def accumulate_by_hand(leaf: Tensor, gradient: Tensor) -> None:
    """Do to a leaf what a real pass does, but unseen by the hooks of DDP, which sit on its node."""
    dtype = getattr(leaf, "grad_dtype", leaf.dtype) or gradient.dtype
    gradient = gradient.to(dtype)
    for hook in list((leaf._backward_hooks or {}).values()):
        changed = hook(gradient)
        gradient = gradient if changed is None else changed
    if leaf.grad is not None:
        leaf.grad = plus(leaf.grad, gradient)
    elif gradient.is_sparse:
        leaf.grad = gradient.clone()
    else:
        leaf.grad = torch.empty_like(leaf, dtype=dtype).copy_(gradient)
    for hook in list((leaf._post_accumulate_grad_hooks or {}).values()):
        hook(leaf)
