"""Data parallelism: every rank holds all the parameters, and its own rows of the batch.

DDP averages the real pass, with its buckets, overlap, hooks and ``no_sync()``. We average the
gradients of side passes, and whatever DDP cannot.
"""

import weakref
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torch_moo._errors import InputError
from torch_moo.gradients._backend import Backend, Observer, Pass
from torch_moo.gradients._tensors import Gradients, as_gradient_of, by_position, norms, widest

_SYNC_FLAGS = ("require_backward_grad_sync", "require_forward_param_sync")


class Replicas(Backend):
    """Averages over ``group``, or not at all if it is ``None``.

    Args:
        modules: The ``DistributedDataParallel`` modules that hold some of the parameters.
    """

    def __init__(self, parameters: list[Tensor], group: Any, modules: Sequence[Any] = ()) -> None:
        super().__init__(parameters, [] if group is None else [group])
        self._modules = [weakref.proxy(m, self._outdate) for m in modules]
        managed = [parameter for module in modules for parameter in _managed_by(module)]
        self._common = super().leaves(managed)
        self._by_ddp = managed if all(_can_average(module, group) for module in modules) else []
        self._by_us = list(dict.fromkeys([*self._by_ddp, *self._common]))[len(self._by_ddp) :]

    def leaves(self, others: Sequence[Tensor] = ()) -> list[Tensor]:
        return super().leaves([*(p for p in self._common if p.requires_grad), *others])

    def wants_sync(self) -> bool:
        """False only if both the forward pass and this moment are under ``no_sync()``."""
        joins = (module._join_config for module in self._modules)
        if any(join.enable and not join.throw_on_early_termination for join in joins):
            raise InputError(
                "Under join(), a rank that has run out of batches would leave the others waiting. "
                "Pass throw_on_early_termination=True, or give every rank as many batches."
            )
        return all(any(getattr(module, flag) for flag in _SYNC_FLAGS) for module in self._modules)

    def no_sync(self, stack: ExitStack) -> None:
        for module, flag in ((module, flag) for module in self._modules for flag in _SYNC_FLAGS):
            stack.callback(setattr, module, flag, getattr(module, flag))
            setattr(module, flag, False)

    def before_backward(self) -> list[Tensor]:
        """DDP waits for every parameter, so one more root leads to them all, with no gradient."""
        self._syncs = self.wants_sync()
        if not (self._syncs and self._by_ddp):
            for module in () if self._by_ddp else self._modules:
                # A static graph's first pass has to reach DDP. Averaging twice does no harm.
                if getattr(module, "_static_graph_delay_allreduce_enqueued", True):
                    module.reducer._reset_state()  # It then ignores the pass.
            return []
        with ExitStack() as stack, torch.enable_grad():
            for parameter in (p for p in self._by_ddp if not p.requires_grad):
                stack.callback(parameter.requires_grad_, False)
                parameter.requires_grad_(True)
            anchor = _Anchor.apply(self._note_unused, *self._by_ddp)
        for module in self._modules:
            module.reducer.prepare_for_backward([anchor] if module.find_unused_parameters else [])
        return [anchor]

    def after_backward(self) -> None:
        self.is_synced = self._syncs
        # DDP gives zeros to a parameter that no rank has used, and momentum would move it.
        if self._syncs and not norms(p.grad for p in self._by_ddp if p.grad is not None).all():
            for position in np.flatnonzero(self.sum_numbers(self._unused) == self.size):
                self._by_ddp[position].grad = None
        self._average(self._by_us if self._syncs else [])

    def average_grads(self) -> None:
        self._average(self._common)
        self.is_synced = True

    def mean_gradients(self, run: Pass, leaves: Sequence[Any], see: Observer | None) -> Gradients:
        found, common = self.gradients(run, leaves, see), set(self._common)
        return found | self._mean([leaf for leaf in leaves if leaf in common], found)

    def _outdate(self, _: object) -> None:
        self.is_outdated = True

    def _note_unused(self) -> None:
        self._unused = [parameter.grad is None for parameter in self._by_ddp]

    def _average(self, leaves: list[Tensor]) -> None:
        for position, mean in self._mean(leaves, by_position(p.grad for p in leaves)).items():
            leaf, mean = leaves[position], as_gradient_of(leaves[position], mean)
            if leaf.grad is None or leaf.grad.is_sparse:  # Otherwise there may be views of it.
                dtype = getattr(leaf, "grad_dtype", None) or leaf.dtype
                leaf.grad = torch.empty_like(mean if mean.is_sparse else leaf, dtype=dtype)
            leaf.grad.copy_(mean)

    def _mean(self, leaves: list[Tensor], own: Gradients) -> Gradients:
        """A leaf's gradient may be dense, sparse or missing, and differently so on each rank."""
        if self.size == 1 or not leaves:
            return {}
        kinds = [(k in own, k in own and not own[k].is_sparse) for k in range(len(leaves))]
        exists, is_dense = self.sum_numbers(kinds).T > 0
        like = by_position(leaf if is_dense[k] else None for k, leaf in enumerate(leaves))
        sizes = [each.numel() for each in like.values()]
        flat = torch.zeros(sum(sizes), dtype=widest(leaves), device=self.device)
        means = {k: part.view_as(like[k]) for k, part in zip(like, flat.split(sizes), strict=True)}
        for position in means.keys() & own.keys():
            means[position].copy_(own[position].to_dense())
        self.sum_of_ranks(flat.div_(self.size))
        # NCCL cannot reduce sparse tensors, and gloo now and then crashes on them.
        for position in np.flatnonzero(exists & ~is_dense).tolist():
            parts = self.gather(own[position].coalesce().cpu() if position in own else None)
            first, *others = (part for part in parts if part is not None)
            means[position] = sum(others, first).coalesce() / self.size
        return {k: mean.to(leaves[k].device) for k, mean in means.items()}


class _Anchor(torch.autograd.Function):
    """Calls back when the pass has ended, just before DDP writes its means."""

    @staticmethod
    def forward(ctx: Any, callback: Any, *parameters: Tensor) -> Tensor:
        ctx.callback, ctx.parameters = callback, parameters
        return torch.zeros((), device=parameters[0].device)

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> tuple[Tensor | None, ...]:
        torch.autograd.Variable._execution_engine.queue_callback(ctx.callback)
        # A user's hook would be passed None.
        return None, *(torch.zeros_like(p) if p._backward_hooks else None for p in ctx.parameters)


def ranks_of(group: Any) -> list[int]:
    return [] if group is None else sorted(dist.get_process_group_ranks(group))


def _can_average(module: Any, group: Any) -> bool:
    """A static graph counts its passes, and sparse gradients need a collective that NCCL lacks."""
    options = "static_graph", "_use_python_reducer", "_delay_all_reduce_params"
    is_unusual = any(getattr(module, option, False) for option in options) or _is_sparse(module)
    return not is_unusual and ranks_of(module.process_group) == ranks_of(group)


def _is_sparse(module: Any) -> bool:
    return any(getattr(part, "sparse", False) is True for part in module.modules())


def _managed_by(module: Any) -> list[Tensor]:
    """The parameters that DDP waits for. It takes no note of later freezing or thawing."""
    buckets = () if _is_sparse(module) else module.reducer._get_zeros_like_grad_buckets()
    in_buckets = {parameter for bucket in buckets for parameter in bucket.parameters()}
    return [p for p in module.parameters() if p in in_buckets or not buckets]
