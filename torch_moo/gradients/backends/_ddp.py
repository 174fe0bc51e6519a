"""Work with the ``DistributedDataParallel`` modules that hold an optimizer's parameters."""

import gc
import weakref
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torch_moo._errors import InputError
from torch_moo.gradients.passes import Pass, Temporary, carrier


class Reducer:
    """One module's reducer, which averages its parameters' gradients during a real pass.

    Attributes:
        parameters: Those that it expects a gradient for. It takes no note of later freezing.
    """

    def __init__(self, module: DistributedDataParallel) -> None:
        self._module = weakref.ref(module)
        self.group = module.process_group
        self.parameters = _managed(module)
        tables = (nn.Embedding, nn.EmbeddingBag)
        self._has_sparse = any(isinstance(m, tables) and m.sparse for m in module.modules())

    @property
    def module(self) -> Any:
        return self._module()

    def can_serve(self, group: Any) -> bool:
        """Whether a real pass can leave the averaging over ``group`` to it.

        A static graph counts the passes that it sees, and side passes would upset the count. Sparse
        gradients need a collective that NCCL lacks, and that now and then crashes gloo.
        """
        module = self.module
        unusual = ("static_graph", "_use_python_reducer", "_delay_all_reduce_params")
        is_usual = not self._has_sparse and not any(getattr(module, key, False) for key in unusual)
        return is_usual and ranks_of(self.group) == ranks_of(group)

    def wants_sync(self) -> bool:
        """False only if both the forward pass and this moment are under ``no_sync()``."""
        module = self.module
        join = module._join_config
        if join.enable and not join.throw_on_early_termination:
            raise InputError(
                "Under join(), a rank that has run out of batches cannot answer the others about "
                "its objectives, and they would hang. Pass throw_on_early_termination=True, or "
                "give every rank the same number of batches, as DistributedSampler does."
            )
        return bool(module.require_backward_grad_sync or module.require_forward_param_sync)

    def expect(self, roots: Sequence[Tensor]) -> None:
        """Ready it for a real pass from ``roots``, as its own forward pass does for its outputs."""
        module = self.module
        module.reducer.prepare_for_backward(list(roots) if module.find_unused_parameters else [])


def find_reducers(parameters: Sequence[Tensor], model: nn.Module | None) -> list[Reducer]:
    """A parameter does not know its module. So without a ``model``, search all objects, once."""
    if model is None:
        gc.collect()
    ours, candidates = set(parameters), gc.get_objects() if model is None else model.modules()
    modules: list[Any] = [
        found for found in candidates if issubclass(type(found), DistributedDataParallel)
    ]
    reducers = [
        Reducer(module)
        for module in modules
        if hasattr(module, "reducer") and not ours.isdisjoint(module.parameters())
    ]
    places = {parameter: place for place, parameter in enumerate(parameters)}
    return sorted(reducers, key=lambda r: min(places.get(p, len(places)) for p in r.parameters))


def ranks_of(group: Any) -> list[int]:
    return sorted(dist.get_process_group_ranks(group))


def padded(run: Pass, missing: list[Tensor], scope: Temporary) -> Pass:
    """The pass, with zeros for parameters that it misses. A reducer would wait for them forever."""
    if not missing:
        return run
    for parameter in missing:
        scope.undo_by(partial(parameter.requires_grad_, parameter.requires_grad))
        parameter.requires_grad_(True)
    scope.mute(missing)
    return run.including(carrier({p: torch.zeros_like(p) for p in missing}))


def _managed(module: Any) -> list[Tensor]:
    ignored = module.parameters_to_ignore
    held = [p for name, p in module.module.named_parameters() if name not in ignored]
    if all(parameter.requires_grad for parameter in held):
        count = module._get_ddp_logging_data().get("num_parameter_tensors")
        if count == len(held):
            return held
    # Some were frozen or thawed, before or after the module was built. Only the reducer knows.
    buckets = module.reducer._get_zeros_like_grad_buckets()
    in_buckets = {parameter for bucket in buckets for parameter in bucket.parameters()}
    return [parameter for parameter in held if parameter in in_buckets]
