"""Bring a state of format 3, in which each mode had a state of its own, into format 4."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_moo.gradients import Engine, Graph, has_gradient
from torch_moo.optim.legacy._rule_3 import weighting_in_format_4

# The powers of the gradient in the states of torch's optimizers, and of those that copy its names.
_POWERS = dict.fromkeys(["exp_avg", "exp_inf", "grad_avg", "momentum_buffer"], 1)
_POWERS |= dict.fromkeys(["exp_avg_sq", "max_exp_avg_sq", "square_avg", "sum", "variance"], 2)
_POWERS |= dict.fromkeys(["row_var", "col_var", "exp_avg_sq_row", "exp_avg_sq_col"], 2)


def state_in_format_4(old: dict[str, Any]) -> dict[str, Any]:
    modes, monitor = old["modes"], old.get("monitor")
    tracked, one_pass, store, turns = (
        modes.get(key) or {} for key in ("tracked", "one_pass", "incremental", "alternating")
    )
    # One pass kept only which losses it had measured.
    norms = dict.fromkeys(one_pass.get("measured", ()), 1.0)
    norms |= {k: length for k, length in enumerate(tracked.get("lengths", ())) if length == length}
    round_ = one_pass.get("round") or tracked.get("round") or {"rows": {}, "mask": []}
    engine = {
        "names": old["names"] and tuple(old["names"]),
        "reach": old["reach"].cpu().numpy(),
        "norms": norms,
        "head_norms": dict.fromkeys(norms, 0.0),
        "sketches": {
            index: (row.cpu().double().numpy(), np.square(round_["sizes"][index]))
            for index, row in round_["rows"].items()
        },
        "mask": round_["mask"],
        "waiting": one_pass.get("waiting", ()),
        "steps": monitor["clock"][0] if monitor else 0,
        "skipped": one_pass.get("spent", 0),
        "calls": old["calls"],
    }
    kept = ("mode", "parameters", "one_pass", "weighting", "separate", "separate_objects")
    new = {key: old[key] for key in kept if key in old}
    new["state"] = weighting_in_format_4(old["weighting"], old["state"])
    new |= {"turns": (turns["position"], turns["seed"])} if turns else {}
    plain_heads = old["weighting"] == "balanced" and old["names"] is not None and not one_pass
    store = store and _store(store)
    return new | {"engine": engine, "store": store, "monitor": monitor, "plain_heads": plain_heads}


def rescale_heads(optimizer: Optimizer, engine: Engine, losses: Any, features: Any) -> None:
    """`Balanced` gave a head its plain gradient, and now gives it its loss's weight.

    So the optimizer's moments for each head are brought to that scale. Otherwise Adam would take
    a thousand steps that are far too short, or a few that are far too long.

    Args:
        losses: By name, those of the first call since loading.
    """
    names, reach = engine.state.names or (), engine.state.reach
    parameters = engine.parameters.update(optimizer.param_groups).parameters
    if features is not None:  # Those steps kept no record of the heads.
        trunk = set(Graph([features] if isinstance(features, Tensor) else features).leaves)
        entries = (losses.get(name) for name in names)
        leaves = [set(Graph([x]).leaves) - trunk if has_gradient(x) else () for x in entries]
        reach = np.array([[parameter in own for parameter in parameters] for own in leaves])
    if reach.shape != (len(names), len(parameters)):
        return
    weights = engine.weighting.weights(names, (True,) * len(names), None)
    for owners, positions in engine.sharing.layout(parameters, reach).heads.items():
        for position in positions if len(owners) == 1 else ():
            _rescale(optimizer.state.get(parameters[position], {}), weights[owners[0]] or 1.0)


@torch.no_grad()
def _rescale(state: Mapping[str, Any], factor: float) -> None:
    for key in state.keys() & _POWERS.keys():
        is_normalised = key == "momentum_buffer" and "square_avg" in state  # as in RMSprop
        if isinstance(state[key], Tensor) and not is_normalised:
            state[key].mul_(factor ** _POWERS[key])


def _store(old: dict[str, Any]) -> dict[str, Any]:
    rows = old["gradients"] or {}
    return {
        "gram": old["gram"].cpu().numpy(),
        "queue": [] if old["gradients"] is None else old["queue"],
        "gradients": {(k, index): row for k, own in rows.items() for index, row in own.items()},
    }
