"""Which back end fits some parameters and a ``process_group`` option."""

import gc
import sys
from collections.abc import Sequence
from typing import Any

import torch.distributed as dist
from torch import Tensor, nn

from torch_moo._errors import InputError
from torch_moo.gradients.backends._ddp import Reducer, find_reducers, ranks_of
from torch_moo.gradients.backends._rendezvous import check_one_model
from torch_moo.gradients.backends._replicas import Replicas
from torch_moo.gradients.backends._shards import Shards, is_sharded
from torch_moo.gradients.backends._single import Backend

ONLY_DDP = "only under DDP"
"""In place of "auto", for optimizers that leave a model alone unless it is in DDP."""


def check_process_group(group: object) -> None:
    real = dist.is_available() and isinstance(group, dist.ProcessGroup)
    if not (real or group is None or (isinstance(group, str) and group == "auto")):
        raise InputError(
            f"process_group must be 'auto', None or a torch.distributed group, but is {group!r}."
        )


def check_model(model: object, parameters: Sequence[Tensor]) -> None:
    if model is None:
        return
    if not isinstance(model, nn.Module) or set(parameters).isdisjoint(model.parameters()):
        raise InputError(
            "model must be the nn.Module that holds the optimizer's parameters, as "
            f"DistributedDataParallel or fully_shard returned it, but this {type(model).__name__} "
            "holds none of them."
        )


def refuse_deepspeed(groups: Sequence[dict[str, Any]]) -> None:
    """It gives an optimizer flat copies of the parameters, and averages gradients unseen by us."""
    kind = getattr(sys.modules.get("deepspeed"), "DeepSpeedEngine", None)
    engines = [each for each in gc.get_objects() if issubclass(type(each), kind)] if kind else []
    optimizers = (getattr(engine, "client_optimizer", None) for engine in engines)
    if any(getattr(optimizer, "param_groups", None) is groups for optimizer in optimizers):
        raise InputError(
            "DeepSpeed is not supported, since it keeps the gradients to itself. Shard the model "
            "with torch.distributed.fsdp.fully_shard, or use DistributedDataParallel."
        )


def choose_backend(
    groups: Sequence[dict[str, Any]],
    parameters: list[Tensor],
    option: Any,
    model: nn.Module | None,
    previous: Backend | None,
) -> Backend:
    """What the ``previous`` back end found out about the ranks is not looked for again."""
    if any(getattr(parameter, "_fsdp_flattened", False) for parameter in parameters):
        raise InputError(
            "FullyShardedDataParallel (FSDP1) is not supported. Use "
            "torch.distributed.fsdp.fully_shard."
        )
    if any(map(is_sharded, parameters)):
        return _shards(parameters, option)
    if not (dist.is_available() and dist.is_initialized()):
        return Backend(parameters)
    known = previous if isinstance(previous, Replicas) and not previous.is_outdated() else None
    reducers = find_reducers(parameters, model) if known is None else known.reducers
    group = _group_of(reducers) if isinstance(option, str) else option
    if option == ONLY_DDP and not reducers:
        group = None
    if group is None or dist.get_world_size(group) == 1:
        return Backend(parameters, [p for reducer in reducers for p in reducer.parameters])
    if isinstance(option, str) and not reducers and known is None:
        check_one_model(groups, parameters)
    return Replicas(parameters, group, reducers)


def _shards(parameters: list[Tensor], option: Any) -> Shards:
    shards = Shards(parameters)
    if option is None:
        raise InputError(
            "process_group=None would solve on one shard of the gradients. Leave it at 'auto' "
            "under FSDP."
        )
    return shards


def _group_of(reducers: list[Reducer]) -> Any:
    if len({tuple(ranks_of(reducer.group)) for reducer in reducers}) > 1:
        raise InputError(
            "The optimizer's parameters are in DistributedDataParallel modules with different "
            "process groups. Give each module a wrapper of its own, or pass process_group."
        )
    return reducers[0].group if reducers else dist.group.WORLD
