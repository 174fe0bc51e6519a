"""The processes that train one network together, each on its own rows."""

import os
from collections.abc import Iterable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torch_moo._errors import InputError
from torch_moo.gradients import Backend, Replicas
from torch_moo.optim import check_process_group


class Ranks:
    """Collective operations over a process group, or over this process if ``group`` is None.

    Attributes:
        add_up: Gives the sum of a tensor over the ranks.
        sum: The same for an array.
        gather: Gives every rank's value.
    """

    def __init__(self, group: Any, device: torch.device) -> None:
        self._group = _resolve(group)
        self.rank = 0 if self._group is None else dist.get_rank(self._group)
        backend = self.replicas([torch.empty(0, device=device)])
        self.size, self.gather = backend.size, backend.gather
        self.add_up, self.sum = backend.sum_of_ranks, backend.sum_numbers

    def replicas(self, parameters: list[Tensor]) -> Backend:
        is_alone = self._group is None or dist.get_world_size(self._group) == 1
        return Backend(parameters) if is_alone else Replicas(parameters, self._group, [])

    def check_same(self, description: dict[str, Any]) -> None:
        first, *others = self.gather(description)
        differing = [key for key in first if any(other[key] != first[key] for other in others)]
        if differing:
            raise InputError(
                f"The ranks differ in {', '.join(differing)}, so they cannot train one network "
                "together. Give them the same, or pass process_group=None to train each alone."
            )

    @torch.no_grad()
    def copy_from_first(self, tensors: Iterable[Tensor]) -> None:
        for tensor in tensors if self.size > 1 else ():
            sent = tensor.contiguous()
            dist.broadcast(sent, dist.get_global_rank(self._group, 0), group=self._group)
            tensor.copy_(sent)


def _resolve(group: Any) -> Any:
    check_process_group(group)
    if not isinstance(group, str):
        return group
    if dist.is_available() and dist.is_initialized():
        return dist.group.WORLD
    if "RANK" in os.environ and os.environ.get("WORLD_SIZE", "1") != "1":
        raise InputError(
            "This is one of several ranks, but they are not connected. Call "
            "torch.distributed.init_process_group() first, or pass process_group=None to train "
            "each alone."
        )
    return None
