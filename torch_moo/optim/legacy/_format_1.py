"""Bring what format 1 stored into format 2: states, and wrappers pickled with their insides."""

import re
import sys
from types import ModuleType
from typing import Any

import numpy as np
import torch

from torch_moo.weightings import Rule

# The classes that such a pickle names: these and the modes. Each was in a module named after it.
# It also names `_engine.Engine`, whose attributes are only read here.
_READ = ("Block", "Clock", "Estimate", "Jacobian", "Model", "PerObjective", "Sharing")
_IGNORED = ("WeightedPass", "Witness")
_MODES = {
    "Exact": "exact",
    "Incremental": "incremental",
    "Tracked": "tracked",
    "Turns": "alternating",
    "Weighted": "weighted_sum",
}
_OURS = {"wrapped", "_engine", "_project", "_flags", "_rule", "_rule_name", "_length"}
_OURS |= {"_takes_features", "_turns", "_separate", "_members", "_states"}


class _Stored:
    """Stands in for any of those classes, and only keeps what the pickle gives it."""

    arguments: tuple[Any, ...]
    state: Any

    def __new__(cls, *arguments: Any) -> "_Stored":
        self = super().__new__(cls)
        self.arguments = arguments
        return self

    def __setstate__(self, state: Any) -> None:
        self.state = state


def _register_old_modules() -> None:
    """Let ``pickle`` find the modules that have since moved."""
    for name in (*_READ, *_IGNORED, *_MODES):
        module = ModuleType("torch_moo.gradients." + re.sub("([A-Z])", r"_\1", name).lower())
        # Two of the modes had a private class beside them.
        for each in (name, "_Turn", "_State"):
            setattr(module, each, type(each, (_Stored,), {}))
        sys.modules.setdefault(module.__name__, module)


def state_in_format_2(saved: dict[str, Any]) -> dict[str, Any]:
    """An engine's state of format 1, in format 2, which added entries to tracked mode."""
    state = saved["state"]
    if saved["mode"] != "tracked" or not state:
        return saved
    estimate = state["estimate"] | {"dormant": state["estimate"]["log_norms"].isnan()}
    clock = state["clock"] | {"jumped": []}
    return saved | {"state": state | {"clock": clock, "estimate": estimate}}


def pickle_of_format_1(old: dict[str, Any]) -> dict[str, Any]:
    """Converts a pickled wrapper of format 1 to the fields that later formats have."""
    options, state, last = _unpack_engine(old["_engine"])
    options["project"] = old["_project"] and old["_project"]._project
    if "_length" in old:
        options["length"] = old["_length"]
    if "_rule" in old:
        module = Rule(old["_rule"]).state_dict()
        state |= {"rule": old["_rule_name"], "rule_state": module.get("module", {})}
        state["rule_keys"] = module.get("keys", {})
    if "_states" in old:
        options["momentum"] = "separate" if old["_separate"] else "shared"
        state["separate_objects"] = old["_states"]
    others = {key: value for key, value in old.items() if key not in _OURS}
    fields = {"options": options, "state": state, "last": last, "attributes": others}
    return {"format": 1, "wrapped": old["wrapped"], **fields}


def _unpack_engine(engine: Any) -> tuple[dict[str, Any], dict[str, Any], Any]:
    """From a pickled engine: the wrapper's options, its state in format 1, and its last record."""
    old = vars(engine)
    name, mode = _MODES[type(old["mode"]).__name__], old["mode"].state
    names = None if old["_names"] is None else list(old["_names"])
    saved = {
        "format": 1,
        "mode": name,
        "names": names,
        "parameters": None if names is None else old["_signature"],
        "state": _state(name, mode),
    }
    return {"process_group": old["model"].arguments[0], **_options(name, mode)}, saved, old["last"]


def _options(name: str, mode: dict[str, Any]) -> dict[str, Any]:
    if name == "alternating":
        return {"steps": _numbers(mode["_steps"]), "order": mode["_order"], "seed": mode["_seed"]}
    sharing = mode["_sharing"].state
    shared = "auto" if sharing["auto"] else list(sharing["_named"] or ()) or "all"
    if name == "weighted_sum":
        return {"shared": shared, "weights": mode["_weights"] and _numbers(mode["_weights"])}
    return {"shared": shared, "mode": name, "rule": mode["_rule"]}


def _numbers(per_objective: _Stored) -> Any:
    names, values = per_objective.state["names"], per_objective.state["values"]
    return values if names is None else dict(zip(names, values, strict=True))


def _state(name: str, mode: dict[str, Any]) -> dict[str, Any]:
    if name == "alternating":
        return {"position": mode["position"], "seed": mode["_seed"]}
    if name == "incremental" and mode["_reach"] is not None:
        return _incremental(mode)
    return _tracked(mode) if name == "tracked" and mode["_state"] is not None else {}


def _tracked(mode: dict[str, Any]) -> dict[str, Any]:
    clock, estimate, active, weights = mode["_state"].arguments
    clock_keys = "steps", "due", "credit", "levels", "variances"
    arrays = zip(("cosines", "drift", "log_norms", "reach"), estimate.arguments, strict=True)
    return {
        "clock": dict(zip(clock_keys, clock.arguments, strict=True)),
        "estimate": {key: torch.from_numpy(np.array(value)) for key, value in arrays},
        "active": list(active),
        "weights": list(weights),
    }


def _incremental(mode: dict[str, Any]) -> dict[str, Any]:
    blocks = None if mode["_store"] is None else mode["_store"].state["blocks"]
    return {
        "gram": torch.from_numpy(mode["_gram"]),
        "reach": torch.from_numpy(mode["_reach"]),
        "queue": mode["_queue"],
        "gradients": blocks and {k: getattr(block, "state", {}) for k, block in blocks.items()},
    }


_register_old_modules()
