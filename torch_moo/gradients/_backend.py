"""Run backward passes, and exchange messages between the ranks. DDP and FSDP extend `Backend`."""

import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torch_moo._errors import InputError, listed
from torch_moo.gradients._tensors import Gradients, as_gradient_of, by_position
from torch_moo.gradients.losses import Objectives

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
        return self.sum_of_ranks(torch.from_numpy(np.array(numbers, float))).cpu().numpy()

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


ROWS = 6
"""Numbers for each loss."""
FAILED, CHANGED = range(2)
_SAME_CALLS = "Every rank must make the same calls, and load the same optimizer state."


class NamesChanged(Exception):
    """Some rank's losses or parameters are not those that the ranks agreed on."""


class Agreement:
    """The small message in which the ranks tell each other about the losses of a call.

    Collectives of different sizes hang or crash. So the message always has the size that was last
    agreed on, and a rank whose losses or parameters no longer fit only raises a flag in it.

    Attributes:
        signature: That of the parameters. Set it to ``None`` to have the next call agree afresh.
    """

    names: tuple[str, ...] = ()
    signature: object = None

    def align(self, backend: Backend, objectives: Objectives, signature: object) -> Objectives:
        """Returns the losses in the agreed order, or has every rank raise `NamesChanged`."""
        is_part = objectives.keyed and set(objectives.names) <= set(self.names)
        if signature == self.signature and (is_part or objectives.names == self.names):
            return objectives.joined_with(self.names, "the ranks have agreed on those")
        if self.names:
            self.send(backend, CHANGED)
        raise NamesChanged

    def renew(self, backend: Backend, objectives: Objectives, signature: object) -> Objectives:
        """Agrees afresh. A key that only some ranks have is absent on the others."""
        self.names, every = (), backend.gather((objectives.names, objectives.keyed, signature))
        if any(theirs != signature for _, _, theirs in every):
            raise InputError(f"The ranks differ in their trainable parameters. {_SAME_CALLS}")
        lists = list(dict.fromkeys(names for names, _, _ in every))
        if len(lists) > 1 and not all(keyed for _, keyed, _ in every):
            raise InputError(
                f"The ranks differ in their objectives: {listed(lists[0])} and {listed(lists[1])}. "
                "Pass a dictionary, or lists of one length with None for any that a batch lacks."
            )
        self.names = tuple(dict.fromkeys(name for names in lists for name in names))
        self.signature = signature
        return objectives.joined_with(self.names, "other ranks have those")

    def exchange(self, backend: Backend, table: np.ndarray, facts: object) -> np.ndarray:
        """Sums a table of shape (`ROWS`, m). Raises unless all ranks have the same ``facts``."""
        code = zlib.crc32(repr(facts).encode()) % 8191  # so short that its square sums exactly
        total = self.send(backend, np.append([0, 0, code, code**2], table))
        if total[CHANGED]:
            raise NamesChanged
        if total[3] * backend.size != total[2] ** 2:
            raise InputError(f"The ranks differ in when they clear or sync .grad. {_SAME_CALLS}")
        return total[4:].reshape(ROWS, -1)

    def send(self, backend: Backend, message: np.ndarray | int) -> np.ndarray:
        """Sums a message. A rank may instead send `CHANGED`, or `FAILED` before it raises."""
        if isinstance(message, int):
            message = np.arange(4 + ROWS * len(self.names)) == message
        total = backend.sum_numbers(message)
        if total[FAILED] and not message[FAILED]:
            raise InputError("Another rank could not evaluate its losses. Its error says why.")
        return total
