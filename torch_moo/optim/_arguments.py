"""Check the arguments that the optimizers share."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torch_moo._errors import InputError, check_choice
from torch_moo.gradients import Shared, Sharing

Features = Tensor | Sequence[Tensor]


def parameters_of(optimizer: torch.optim.Optimizer) -> list[Tensor]:
    """Returns the parameters of all groups in order, each once."""
    return list(dict.fromkeys(p for group in optimizer.param_groups for p in group["params"]))


def check_process_group(group: object) -> None:
    is_group = dist.is_available() and isinstance(group, dist.ProcessGroup)
    if not is_group and group not in (None, "auto"):
        raise InputError(f"process_group must be 'auto', None or a group, but is {group!r}.")


def checked_features(features: Any) -> list[Tensor]:
    tensors = list(features) if isinstance(features, (list, tuple)) else [features]
    if not tensors or not all(torch.is_tensor(z) and z.is_floating_point() for z in tensors):
        raise TypeError("features must be a floating-point tensor, or a list of them.")
    if not all(tensor.requires_grad for tensor in tensors):
        raise InputError(
            "features does not require grad. Pass the trunk's output as the heads received it, "
            "not detached. If the trunk is frozen, leave features out."
        )
    return list(dict.fromkeys(tensors))


def check_model(model: object, parameters: list[Tensor]) -> None:
    held = model.parameters() if isinstance(model, nn.Module) else ()
    if model is not None and set(parameters).isdisjoint(held):
        raise InputError(
            "model must be the nn.Module that holds the optimizer's parameters, as "
            f"DistributedDataParallel or fully_shard returned it, but this {type(model).__name__} "
            "holds none of them."
        )


def checked_sharing(shared: Shared, parameters: list[Tensor]) -> Sharing:
    if isinstance(shared, str):
        check_choice("shared", shared, ("auto", "all"))
        return Sharing(shared)
    is_several = isinstance(shared, Iterable) and not isinstance(shared, Tensor)
    named: list[Any] = list(shared) if is_several else [shared]
    if not named or not all(isinstance(each, Tensor) for each in named):
        raise InputError(
            "shared must be 'auto', 'all' or a non-empty iterable of parameters, such as "
            "model.trunk.parameters()."
        )
    if any(each.requires_grad for each in set(named).difference(parameters)):
        raise InputError(
            "shared names a trainable parameter that the optimizer does not hold. Give it to the "
            "optimizer, or leave it out of shared."
        )
    return Sharing(named)
