"""FSDP2 (``fully_shard``): every rank holds a part of each parameter, as a DTensor.

The graph runs through gathered copies of the parameters. Hooks and side passes use those, and see
this rank's own whole gradients. Only a real pass reaches the shards.
"""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor

from torch_moo._errors import InputError
from torch_moo.gradients._backend import Backend, Observer, Pass
from torch_moo.gradients._hooks import mute_hooks, set_grads_aside, watch
from torch_moo.gradients._tensors import Gradients, by_position, local


def is_sharded(parameter: Tensor) -> bool:
    return hasattr(parameter, "device_mesh")


class Shards(Backend):
    sharded = True

    def __init__(self, parameters: list[Any]) -> None:
        self._units = _fsdp_units(parameters)
        self._records = {r.sharded_param: r for unit in self._units for r in unit.fsdp_params}
        _check_layout(parameters, self._records)
        self._mesh, layout = parameters[0].device_mesh, parameters[0].placements
        super().__init__(parameters, [self._mesh.get_group(axis) for axis in range(len(layout))])
        self.shard_groups = [g for k, g in enumerate(self._groups) if not layout[k].is_replicate()]

    @property
    def device(self) -> torch.device:
        """With CPU offload, the shards are elsewhere."""
        return torch.device(self._mesh.device_type)

    def leaves(self, others: Sequence[Tensor] = ()) -> list[Tensor]:
        return list(dict.fromkeys([*map(self._gathered, self.parameters), *others]))

    def wants_sync(self) -> bool:
        return all(unit.reduce_grads and unit.all_reduce_grads for unit in self._units)

    def backward(self, run: Pass, constants: Mapping[Tensor, Tensor]) -> None:
        """The ``constants`` are this rank's parts, from `mean_gradients`."""
        by_shard = {shard: torch.empty_like(shard) for shard in self._shards_of(constants)}
        for gradient, part in zip(by_shard.values(), constants.values(), strict=True):
            local(gradient).copy_(part)
        super().backward(run, by_shard)

    def after_backward(self) -> None:
        self.is_synced = self.wants_sync()

    def average_grads(self) -> None:
        raise InputError(
            "The last backward pass ran with FSDP's gradient sync off, so the gradients have not "
            "reached the shards. Turn it on for the last pass before a step."
        )

    def gradients(self, run: Pass, inputs: Sequence[Any], see: Observer | None) -> Gradients:
        """No rank has room for a whole gradient, so ``see`` gets one parameter's at a time."""
        if see is None or not all(getattr(tensor, "is_leaf", False) for tensor in inputs):
            return super().gradients(run, inputs, see)
        with ExitStack() as stack:
            watch(stack, inputs, see, drops=True)
            return super().gradients(run, inputs, None)

    def mean_gradients(self, run: Pass, leaves: Sequence[Any], see: Observer | None) -> Gradients:
        """A real pass, with ``.grad`` set aside. With sync off, FSDP would keep its result."""
        if not self.wants_sync():
            raise InputError(
                "Under FSDP, this mode needs you to leave gradient sync on while accumulating. "
                "Remove no_sync() and set_requires_gradient_sync(False), or use torch_moo.Balanced."
            )
        with ExitStack() as stack:
            set_grads_aside(stack, shards := self._shards_of(leaves))
            mute_hooks(stack, shards)
            if see is not None:
                watch(stack, leaves, see)
            torch.autograd.backward(*run)
            return by_position(local(shard.grad) for shard in shards)

    def _gathered(self, shard: Tensor) -> Tensor:
        return getattr(self._records[shard], "_unsharded_param", shard)

    def _shards_of(self, leaves: Any) -> list[Tensor]:
        shards = {self._gathered(shard): shard for shard in self._records} if leaves else {}
        return [shards.get(leaf, leaf) for leaf in leaves]


def _fsdp_units(parameters: list[Any]) -> list[Any]:
    """FSDP's own groups of parameters, for the whole of each model that holds some of ours."""
    from torch.distributed._composable_state import _get_module_state, _module_state_mapping

    ours, found = set(parameters), {}
    for module in list(_module_state_mapping):
        units = [unit for part in module.modules() for unit in _units_of(_get_module_state(part))]
        if any(record.sharded_param in ours for unit in units for record in unit.fsdp_params):
            found.update(dict.fromkeys(units))
    return list(found)


def _units_of(state: Any) -> list[Any]:
    if hasattr(state, "_fsdp_param_groups"):
        return state._fsdp_param_groups
    return [unit] if (unit := getattr(state, "_fsdp_param_group", None)) else []


def _check_layout(parameters: list[Any], records: dict[Tensor, Any]) -> None:
    if any(is_sharded(p) and (p not in records or records[p].is_dtensor) for p in parameters):
        raise InputError(
            "Tensor parallelism is not supported: a parameter is a DTensor that fully_shard did "
            "not make alone. Shard the model with fully_shard only."
        )
    shards: Any = filter(is_sharded, parameters)
    layouts = {(p.device_mesh, *(axis.is_replicate() for axis in p.placements)) for p in shards}
    if len(layouts) > 1 or not all(map(is_sharded, parameters)):
        raise InputError(
            "Some parameters are not sharded as the others are. Call fully_shard on the root "
            "module too, on one mesh, and only then build the optimizer."
        )
