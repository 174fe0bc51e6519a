"""Run backward passes, and reduce over the ranks. DDP and FSDP extend this."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torch_moo.gradients._tensors import Gradients, as_gradient_of, by_position

Observer = Callable[[Gradients], None]
"""Is shown some of a pass's gradients. It must not change or keep them."""


class Pass(NamedTuple):
    """A backward pass over the sum of ``seeds[i] * roots[i]``."""

    roots: Sequence[Tensor]
    seeds: Sequence[Tensor]
    retain_graph: bool = False
    create_graph: bool = False


class Backend:
    """The ranks are those of all ``groups``, crossed. Without any, this process is alone.

    Attributes:
        parameters: The optimizer's trainable parameters.
        device: Where their gradients are computed, and messages are sent from.
        size: The number of ranks.
        shard_groups: The groups whose ranks hold different parts of a parameter.
        is_synced: Whether ``.grad`` is the same on every rank. It is not under ``no_sync()``.
        is_outdated: Whether a module that this back end relies on has gone.
    """

    sharded = is_outdated = False
    is_synced = True
    shard_groups: Sequence[Any] = ()

    def __init__(self, parameters: list[Tensor], groups: Sequence[Any] = ()) -> None:
        self.parameters, self._groups = parameters, groups
        self.size = math.prod(map(dist.get_world_size, groups)) if groups else 1

    @property
    def device(self) -> torch.device:
        return self.parameters[0].device

    def leaves(self, others: Sequence[Tensor] = ()) -> list[Tensor]:
        """Returns the parameters as graphs know them, followed by any ``others``."""
        return list(dict.fromkeys([*self.parameters, *others])) if others else self.parameters

    # The real pass:

    def backward(self, run: Pass, constants: Mapping[Tensor, Tensor]) -> None:
        """Fills ``.grad``, which nothing else does. ``constants`` are added to leaves' gradients.

        A leaf can be a root, so a stored gradient meets hooks and DDP as any other does.
        """
        anchors = self.before_backward()
        seeds = [*run.seeds, *anchors, *map(as_gradient_of, constants, constants.values())]
        if roots := [*run.roots, *anchors, *constants]:
            torch.autograd.backward(roots, seeds, run.retain_graph, run.create_graph)
        self.after_backward()

    def before_backward(self) -> list[Tensor]:
        """Prepares for a real pass, and returns any further roots that it needs."""
        return []

    def after_backward(self) -> None:
        """Averages over the ranks what the real pass has not."""

    def wants_sync(self) -> bool:
        """Returns whether the coming pass is outside ``no_sync()``."""
        return True

    def no_sync(self, stack: ExitStack) -> None:
        """Keeps DDP from expecting a real pass after a forward pass of ours."""

    def average_grads(self) -> None:
        """Averages ``.grad``. A parameter that no rank has reached keeps ``None``."""

    # Side passes, which leave .grad alone. Their results must not be changed or kept:

    def gradients(self, run: Pass, inputs: Sequence[Any], see: Observer | None) -> Gradients:
        """Returns this rank's gradients at ``inputs``, or shows them to ``see``, or both."""
        if not run.roots or not inputs:
            return {}
        found = by_position(torch.autograd.grad(run.roots, inputs, *run[1:], allow_unused=True))
        if not run.create_graph:  # TorchScript returns a graph that nobody asked for.
            found.update({k: g.detach() for k, g in found.items() if g.requires_grad})
        if see is not None:
            see(found)
        return found

    def mean_gradients(self, run: Pass, leaves: Sequence[Any], see: Observer | None) -> Gradients:
        """Returns the mean of `gradients` over the ranks: under FSDP, this rank's shard of it."""
        return self.gradients(run, leaves, see)

    # Messages:

    def sum_of_ranks(self, tensor: Tensor, groups: Sequence[Any] | None = None) -> Tensor:
        """Sums over all ranks, or over those of some ``groups``. It may work in place."""
        for group in self._groups if groups is None else groups:
            dist.all_reduce(tensor := tensor.to(self.device), dist.ReduceOp.SUM, group)
        return tensor

    def sum_numbers(self, numbers: Any) -> np.ndarray:
        """`sum_of_ranks`, for an array or a list on the host."""
        numbers = np.array(numbers, float)
        return self.sum_of_ranks(torch.from_numpy(numbers)).cpu().numpy()

    def first_rank(self, numbers: Sequence[float]) -> list[float]:
        """Returns the first rank's numbers."""
        is_first = not any(map(dist.get_rank, self._groups))
        return self.sum_numbers(np.multiply(numbers, is_first)).tolist()

    def gather(self, item: object) -> list:
        """Returns every rank's ``item``, in order of rank."""
        items = [item]
        # NCCL sends objects from the current device, which a script need not have set.
        make_current = getattr(getattr(torch, self.device.type, None), "device", nullcontext)
        for group in reversed(self._groups):
            parts: list[Any] = [None] * dist.get_world_size(group)
            with make_current(self.device), torch.device("cpu"):
                dist.all_gather_object(parts, items, group)
            items = [each for part in parts for each in part]
        return items
