"""Bring a state of format 2, in which each mode also held its rule's state, into format 3.

Entries of format 3 that the next upgrade does not read are left out.
"""

import math
import sys
from types import ModuleType
from typing import Any

import numpy as np
import torch

from torch_moo import qp


def register_moved_class(balanced: type) -> None:
    """Let ``pickle`` find `Balanced` where it was."""
    for name in ("torch_moo.optim.balanced", "torch_moo.optim.balanced._optimizer"):
        vars(sys.modules.setdefault(name, ModuleType(name)))["Balanced"] = balanced


def state_in_format_3(old: dict[str, Any]) -> dict[str, Any]:
    mode, state, names = old["mode"], dict(old["state"]), old["names"] or []
    balance = state.pop("balance", None)
    reach = state.pop("reach", torch.zeros(0, 0, dtype=torch.bool))
    own, schedule = state if mode in ("incremental", "alternating") else {}, None
    if mode in ("auto", "tracked") and state:
        reach, norms = state["estimate"]["reach"], state["estimate"]["log_norms"].exp()
        own = {"lengths": norms.masked_fill(state["estimate"]["dormant"], 0).tolist()}
        schedule = _schedule(state["clock"], names)
    weighting, memory = old.get("rule", "fixed"), state if mode == "weighted_sum" else _rule(old)
    if weighting == "balanced":
        memory = _balanced(old, balance or {}, schedule)
    elif mode == "tracked":
        weighting, memory = "averaged", _averaged(old, state, schedule) if schedule else {}
    kept = {key: old[key] for key in ("separate", "separate_objects") if key in old}
    return kept | {
        "mode": mode,
        "names": old["names"],
        "parameters": old["parameters"],
        "reach": reach,
        "modes": {"tracked" if mode == "auto" else mode: own},
        "weighting": weighting,
        "state": memory,
        "calls": 1,
        "one_pass": False,
        "monitor": old.get("monitor") and _monitor(old["monitor"]),
    }


def _rule(old: dict[str, Any]) -> dict[str, Any]:
    if not old.get("rule_state") and not old.get("rule_keys"):
        return {}
    return {"module": old["rule_state"], "keys": old.get("rule_keys", {})}


def _schedule(clock: dict[str, Any], names: list[str]) -> dict[str, Any]:
    steps, due = clock["steps"], clock["due"]
    rows = zip(names, clock["levels"], clock["variances"], strict=True)
    return {
        "clock": [steps, min(steps - 1, due // 2), None, due],
        "levels": {name: (level, spread) for name, level, spread in rows if math.isfinite(level)},
        "owed": [names[index] for index in clock["jumped"]],
    }


def _averaged(old: dict[str, Any], state: dict[str, Any], schedule: Any) -> dict[str, Any]:
    estimate = state["estimate"]
    return {
        "schedule": schedule,
        "cosines": torch.from_numpy(qp.triangle(estimate["cosines"].cpu().numpy())),
        "drift": float(estimate["drift"]),
        "log_norms": estimate["log_norms"],
        "double": False,  # until the next measurement tells
        "solved": [state["active"], state["weights"]],
        "rule": old.get("rule"),
        "rule_state": _rule(old),
    }


def _balanced(old: dict[str, Any], balance: dict[str, Any], schedule: Any) -> dict[str, Any]:
    steps = balance.get("steps", 0)
    schedule = schedule or {"clock": [steps, 0, None, steps], "levels": {}, "owed": []}
    gauges = {name: _gauge(scale, steps) for name, scale in balance.get("scales", {}).items()}
    return {
        "priority": old["priority"],
        "limits": old["limits"],
        "multipliers": {k: _multiplier(each) for k, each in balance.get("multipliers", {}).items()},
        "warned": balance.get("warned", []),
        "inner": {"schedule": schedule, "gauges": gauges},
    }


def _gauge(scale: dict[str, Any], now: int) -> dict[str, Any]:
    same = ("high", "level", "size", "steps", "measured_at", "measurements")
    low = -max(scale["high"], abs(scale["level"])) if scale["signed"] else 0.0
    new = {"first": scale["high"], "began": 0, "seen": now, "low": low, "norm": scale["recent"]}
    return new | {key: scale[key] for key in same} | {"boost": scale.get("boost", 0.0)}


def _multiplier(old: dict[str, Any]) -> dict[str, Any]:
    return {"level": old["mean"]} | {key: value for key, value in old.items() if key != "mean"}


def _monitor(old: dict[str, Any]) -> dict[str, Any]:
    counts, cosines = old["measurements"].cpu().numpy(), old["cosines"].cpu().numpy()
    sums, periods = (old[key].cpu().numpy() for key in ("sums", "counts"))
    with_weights = ((0, 0), (0, 1), (0, 0))
    return {key: old[key] for key in ("unsafe", "warned", "names", "clock", "first", "norms")} | {
        "cosines": torch.from_numpy(qp.triangle(np.where(counts > 0, cosines, np.nan))),
        "measurements": torch.from_numpy(counts.diagonal().copy()),
        "sums": torch.from_numpy(np.pad(sums, with_weights)),
        "counts": torch.from_numpy(np.pad(periods, with_weights)),
        "goal": torch.zeros(len(sums), 2, dtype=torch.float64),
    }
