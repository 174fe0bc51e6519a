"""An optimizer's trainable parameters, as they are added, frozen and thawed, and their back end."""

import gc
import operator
import sys
from collections.abc import Sequence
from typing import Any

import torch.distributed as dist
from torch import Tensor, nn

from torch_moo._errors import InputError
from torch_moo.gradients._backend import Backend
from torch_moo.gradients._ddp import Replicas, ranks_of
from torch_moo.gradients._fsdp import Shards, is_sharded

Groups = Sequence[dict[str, Any]]


class Parameters:
    """Follows an optimizer's parameter groups.

    Args:
        model: The module that holds the parameters, if the user has named it.
        only_ddp: Whether ``"auto"`` means this process alone, unless the model is in DDP.

    Attributes:
        backend: It is missing until the first `update`.
        signature: The trainable parameters' positions in the optimizer, and their sizes.
    """

    def __init__(self, process_group: Any, model: Any = None, only_ddp: bool = False) -> None:
        self._group, self._model, self._only_ddp = process_group, model, only_ddp
        self._known: list[Any] = []

    def update(self, groups: Groups) -> Backend:
        """Returns the back end for the parameter groups as they are now."""
        trainable = [p for group in groups for p in group["params"] if p.requires_grad]
        now = [dist.is_available() and dist.is_initialized(), *trainable]
        is_same = len(now) == len(self._known) and all(map(operator.is_, now, self._known))
        if not is_same or self.backend.is_outdated:
            _refuse_unsupported(groups, trainable)
            self.backend: Backend = self._choose(list(dict.fromkeys(trainable)), now[0])
            every = dict.fromkeys(p for group in groups for p in group["params"])
            self.signature = [[k, p.numel()] for k, p in enumerate(every) if p.requires_grad]
            self._known = now
        return self.backend

    def modules(self, parameters: list[Tensor], kind: type = nn.Module) -> list[Any]:
        """Returns the modules that hold some of the parameters, in the order of those.

        A parameter does not know its module, so without a ``model`` this searches all objects.
        """
        places = {parameter: place for place, parameter in enumerate(parameters)}
        every = gc.get_objects() if self._model is None else self._model.modules()
        modules = (m for m in every if issubclass(type(m), kind) and "_modules" in vars(m))
        held = {m: [places[p] for p in m.parameters() if p in places] for m in modules}
        return sorted(filter(held.__getitem__, held), key=held.__getitem__)

    def _choose(self, parameters: list[Tensor], is_distributed: bool) -> Backend:
        if any(map(is_sharded, parameters)):
            if self._group is None:
                raise InputError("process_group=None would see one shard. Under FSDP, use 'auto'.")
            return Shards(parameters)
        if not is_distributed:
            return Backend(parameters)
        gc.collect()  # A module that was thrown away must not be found.
        modules = self.modules(parameters, nn.parallel.DistributedDataParallel)
        modules = [module for module in modules if hasattr(module, "reducer")]
        group = self._group_of(modules) if isinstance(self._group, str) else self._group
        is_alone = not modules and len(ranks_of(group)) < 2
        return Backend(parameters) if is_alone else Replicas(parameters, group, modules)

    def _group_of(self, modules: list[Any]) -> Any:
        if len({tuple(ranks_of(module.process_group)) for module in modules}) == 1:
            return modules[0].process_group
        if modules or (not self._only_ddp and dist.get_world_size() > 1):
            raise InputError(
                "process_group='auto' cannot tell which ranks train this model, since it is not in "
                "FSDP, or in DistributedDataParallel with one group. To average gradients, pass a "
                "group, such as process_group=torch.distributed.group.WORLD. If each rank trains "
                "on its own, as in an ensemble, a sweep or a pipeline, pass process_group=None."
            )
        return None


def _refuse_unsupported(groups: Groups, trainable: list[Tensor]) -> None:
    """DeepSpeed and FSDP1 give an optimizer flat copies of the parameters."""
    kind = getattr(sys.modules.get("deepspeed"), "DeepSpeedEngine", None)
    engines = [each for each in gc.get_objects() if issubclass(type(each), kind)] if kind else []
    optimizers = (getattr(engine, "client_optimizer", None) for engine in engines)
    held = any(getattr(x, "param_groups", None) is groups for x in optimizers)
    if held or any(getattr(parameter, "_fsdp_flattened", False) for parameter in trainable):
        raise InputError(
            f"{'DeepSpeed' if held else 'FSDP1'} is not supported, since it keeps the gradients to "
            "itself. Use torch.distributed.fsdp.fully_shard, or DistributedDataParallel."
        )
    if not trainable:
        raise InputError("No parameter requires a gradient. Call requires_grad_() on some.")
