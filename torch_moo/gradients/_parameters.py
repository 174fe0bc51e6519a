"""Follow an optimizer's trainable parameters as they are added, frozen and thawed."""

import operator
from collections.abc import Sequence
from typing import Any

import torch.distributed as dist
from torch import Tensor, nn

from torch_moo._errors import InputError
from torch_moo.gradients.backends import (
    ONLY_DDP,
    Backend,
    check_process_group,
    choose_backend,
    refuse_deepspeed,
)


class Parameters:
    """The trainable parameters, and the back end that fits them.

    Args:
        model: Where to look for ``DistributedDataParallel``, if the user has said.
        only_ddp: Whether ``"auto"`` means this process alone, unless the model is in DDP.

    Attributes:
        backend: ``None`` until the first `update`.
        signature: Their positions in the optimizer and their sizes. A mode's stored state holds
            for one signature.
    """

    def __init__(
        self, process_group: Any, model: nn.Module | None = None, only_ddp: bool = False
    ) -> None:
        check_process_group(process_group)
        self._group = ONLY_DDP if only_ddp and isinstance(process_group, str) else process_group
        self._model = model
        self.backend: Backend | None = None
        self.signature: list[list[int]] = []
        self._trainable: list[Tensor] = []
        self._distributed = False

    def update(self, groups: Sequence[dict[str, Any]]) -> Backend:
        """Look at the optimizer's parameter groups as they are now."""
        trainable = [p for group in groups for p in group["params"] if p.requires_grad]
        distributed = dist.is_available() and dist.is_initialized()
        backend = self.backend
        if (
            backend is not None
            and distributed == self._distributed
            and len(trainable) == len(self._trainable)
            and all(map(operator.is_, trainable, self._trainable))
            and not backend.is_outdated()
        ):
            return backend
        refuse_deepspeed(groups)
        if not trainable:
            raise InputError("No parameter requires a gradient. Call requires_grad_() on some.")
        every = list(dict.fromkeys(p for group in groups for p in group["params"]))
        unique = [parameter for parameter in every if parameter.requires_grad]
        self.backend = choose_backend(groups, unique, self._group, self._model, backend)
        self.signature = [[k, p.numel()] for k, p in enumerate(every) if p.requires_grad]
        self._trainable, self._distributed = trainable, distributed
        return self.backend
