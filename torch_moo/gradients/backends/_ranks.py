"""What replicas and shards have in common: messages between the ranks."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torch_moo.gradients.backends._single import Backend


class Ranks(Backend):
    """The ranks are those of all ``groups``, crossed. Messages travel from ``device``."""

    def __init__(
        self,
        parameters: list[Tensor],
        groups: list[Any],
        device: torch.device,
        hidden: Sequence[Tensor] = (),
    ) -> None:
        super().__init__(parameters, hidden)
        self._groups = groups
        self._device = device
        self.size = math.prod(dist.get_world_size(group) for group in groups)

    def sum_of_ranks(self, tensor: Tensor) -> Tensor:
        return self._sum(tensor, self._groups)

    def sum_numbers(self, numbers: np.ndarray) -> np.ndarray:
        return self.sum_of_ranks(torch.from_numpy(np.array(numbers))).cpu().numpy()

    def gather(self, item: object) -> list:
        items = [item]
        for group in reversed(self._groups):
            parts: list[Any] = [None] * dist.get_world_size(group)
            with torch.device("cpu"):
                dist.all_gather_object(parts, items, group)
            items = [each for part in parts for each in part]
        return items

    def first_rank(self, weights: np.ndarray) -> np.ndarray:
        is_first = all(dist.get_rank(group) == 0 for group in self._groups)
        return self.sum_numbers(weights * is_first)

    def _sum(self, tensor: Tensor, groups: list[Any]) -> Tensor:
        """It may sum in place."""
        for group in groups:
            tensor = tensor.to(self._device)
            dist.all_reduce(tensor, dist.ReduceOp.SUM, group)
        return tensor
