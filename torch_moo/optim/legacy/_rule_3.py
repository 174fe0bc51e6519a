"""Bring the state of a weighting from format 3 into format 4, which has another rule."""

import math
from typing import Any

import numpy as np

_KEPT = ("first", "began", "seen", "steps", "low", "high", "norm", "size", "boost")


def weighting_in_format_4(name: str, old: dict[str, Any]) -> dict[str, Any]:
    """`Balanced` goes on from the weights that it had, and looks for conflicts afresh."""
    if old and name == "averaged":
        return old | {"schedule": _schedule(old["schedule"])}
    if not old or name != "balanced":
        return old
    inner = {key: value for key, value in old["inner"].items() if key not in ("gauges", "together")}
    inner |= {
        "schedule": _schedule(inner["schedule"]),
        "statistics": {name: _statistics(gauge) for name, gauge in old["inner"]["gauges"].items()},
        "conflicts": {"cosines": np.zeros((0, 0)), "squares": np.zeros((0, 0)), "holds": []},
        "growth": 1.0,
    }
    if "course" in inner:
        inner["goal"] = _goal(inner.pop("course"), inner.pop("evidence"))
    # Which values the program began with was not stored.
    options = {key: {"initial": old[key], "current": old[key]} for key in ("priority", "limits")}
    return {"excess": 1.0, "clipped_to": None} | old | options | {"inner": inner}


def _goal(course: dict[str, Any], evidence: dict[str, Any]) -> dict[str, Any]:
    pairs = zip(evidence["names"], evidence["sketches"], strict=True)
    sketches = {name: sketch.cpu().numpy() for name, sketch in pairs if name is not None}
    kept = {key: course[key] for key in ("offsets", "rounds", "rate", "highest_rate")}
    return kept | {"sketches": sketches, "agreement": tuple(evidence["agreement"])}


def _schedule(old: dict[str, Any]) -> dict[str, Any]:
    levels = {name: (mean, math.sqrt(spread), 0) for name, (mean, spread) in old["levels"].items()}
    owed = sorted({*old["owed"], *old.get("shifts", ())})
    steps, start, _, due = old["clock"]
    return {"clock": [steps, start, due], "levels": levels, "owed": owed}


def _statistics(gauge: dict[str, Any]) -> dict[str, Any]:
    """The weights' common factor counts from now, since the optimizer's moments know none."""
    level, high = gauge["level"], gauge["high"]
    new = {key: gauge[key] for key in (*_KEPT, "measured_at", "measurements")}
    return new | {"first": min(new["first"], level), "peak": high, "value": level, "slow": high}
