"""FSDP2 (``fully_shard``): every rank holds a part of each parameter, as a DTensor.

The graph runs through gathered copies of the parameters, so only a real pass reaches the shards,
and FSDP averages it over the ranks. A side pass is therefore a real one with ``.grad`` set aside.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_moo._errors import InputError
from torch_moo.gradients.backends._ranks import Ranks
from torch_moo.gradients.passes import Corrections, Graph, Pass, Temporary, real_pass


def is_sharded(parameter: Tensor) -> bool:
    return hasattr(parameter, "device_mesh")


class Shards(Ranks):
    sharded = True

    def __init__(self, parameters: list[Any]) -> None:
        self._units = _fsdp_units(parameters)
        self._records = {r.sharded_param: r for unit in self._units for r in unit.fsdp_params}
        _check_layout(parameters, self._records)
        mesh, split = _layout(parameters[0])
        groups = [mesh.get_group(axis) for axis in range(mesh.ndim)]
        # With CPU offload the shards are not where the mesh's collectives run.
        super().__init__(parameters, groups, torch.device(mesh.device_type))
        self._shard_groups = [group for group, cut in zip(groups, split, strict=True) if cut]

    def wants_sync(self) -> bool:
        return all(unit.reduce_grads and unit.all_reduce_grads for unit in self._units)

    def check_passes(self) -> None:
        """With sync off, FSDP adds every pass to a buffer of its own, side passes too."""
        if not self.wants_sync():
            raise InputError(
                "Under FSDP, opt.backward needs you to leave gradient sync on while accumulating: "
                "remove no_sync() and set_requires_gradient_sync(False). Or keep them, and use "
                "loss = opt.combine(losses)."
            )

    def after_users_pass(self, was_synced: bool) -> None:
        self.is_synced = was_synced

    def sync(self) -> None:
        if not self.is_synced:
            raise InputError(
                "The last backward pass ran with FSDP's gradient sync off, so the gradients have "
                "not reached the shards. Turn it on for the last pass before a step."
            )

    def in_graph(self, parameter: Tensor) -> Tensor:
        return getattr(self._records[parameter], "_unsharded_param", parameter)

    def owners(self, graph: Graph) -> dict[Tensor, int]:
        shards = {self.in_graph(shard): shard for shard in self._records}
        return {shards.get(leaf, leaf): owner for leaf, owner in graph.owners.items()}

    def gradients(self, run: Pass, graph: Graph, leaves: list[Tensor]) -> Sequence[Tensor | None]:
        if not leaves:
            return []
        every = list(dict.fromkeys([*leaves, *self.owners(graph), *graph.abandoned]))
        with Temporary() as scope:
            scope.set_grads_aside(every)
            scope.mute(every)
            real_pass(run)
            return [None if leaf.grad is None else self.local(leaf.grad) for leaf in leaves]

    def backward(
        self, run: Pass, graph: Graph, corrections: Corrections, expected: np.ndarray | None
    ) -> None:
        self._backward_by_hand(run, graph, corrections)

    def local(self, tensor: Any) -> Tensor:
        with torch.no_grad():
            return tensor.to_local() if is_sharded(tensor) else tensor

    def whole(self, position: int, part: Tensor) -> Tensor:
        shard: Any = self.parameters[position]
        layout = {"shape": shard.shape, "stride": shard.stride()}
        dtensor: Any = torch.distributed.tensor.DTensor  # type: ignore[attr-defined]
        return dtensor.from_local(part, shard.device_mesh, shard.placements, **layout).full_tensor()

    def sum_of_shards(self, tensor: Tensor) -> Tensor:
        return self._sum(tensor, self._shard_groups)

    def _is_by_hand(self, leaf: Tensor) -> bool:
        return is_sharded(leaf)

    def _accumulate(self, leaf: Tensor, gradient: Tensor) -> None:
        """As FSDP does it, which runs the post-accumulate hooks of a shard, but no others."""
        if leaf.grad is None:
            leaf.grad = torch.zeros_like(leaf)
        self.local(leaf.grad).add_(gradient)
        for hook in list((leaf._post_accumulate_grad_hooks or {}).values()):
            hook(leaf)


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
    by_fsdp_alone = {shard for shard, record in records.items() if not record.is_dtensor}
    if any(is_sharded(p) and p not in by_fsdp_alone for p in parameters):
        raise InputError(
            "Tensor parallelism is not supported: a parameter is a DTensor that fully_shard did "
            "not make alone. Shard the model with fully_shard only, or sum the losses and use the "
            "optimizer unwrapped."
        )
    if not all(map(is_sharded, parameters)) or len(set(map(_layout, parameters))) > 1:
        raise InputError(
            "Some parameters are not sharded as the others are, so their gradients cannot be "
            "compared. Call fully_shard on the root module too, on one mesh, and only then "
            "build the optimizer."
        )


def _layout(parameter: Any) -> tuple[Any, tuple[bool, ...]]:
    return parameter.device_mesh, tuple(not axis.is_replicate() for axis in parameter.placements)
