"""What a summary says in words."""

from collections.abc import Mapping

import numpy as np

from torch_moo._errors import listed
from torch_moo.weightings import Remarks

_CLEAR = 2.0  # a change of weight, as a factor, that the goal's noise seldom makes


def wishes(remarks: Remarks) -> dict[str, str]:
    """By name, what the user has asked for."""
    priorities = {name: f"priority {value:g}" for name, value in remarks.priority.items()}
    return priorities | {name: f"limit {value:g}" for name, value in remarks.limits.items()}


def findings(remarks: Remarks, recent: Mapping[str, float], goal: np.ndarray) -> list[str]:
    """The sentences under the table."""
    lines = [
        f"{name!r} is over its limit of {limit:g}, at {recent[name]:.4g}."
        for name, limit in remarks.limits.items()
        if recent.get(name, limit) > limit
    ]
    lines += [
        f"{blocking!r} kept {blocked!r} from falling, so their weights have gone "
        f"{'back to' if hold == 1 else 'part of the way back to'} the ratio of your coefficients."
        for (blocking, blocked), hold in remarks.held.items()
    ]
    lines += [
        f"{name!r} is signed and has not fallen, so it is weighted by your coefficient."
        for name in remarks.kept
    ]
    values = goal[np.isfinite(goal)]
    if len(values):
        lines.append(f"The goal went from {values[0]:.4g} to {values[-4:].mean():.4g}.")
    return lines + _verdicts(remarks.verdicts or {})


def _verdicts(factors: Mapping[str, float]) -> list[str]:
    if len(factors) < 2:
        return []
    ranked = sorted(factors, key=lambda name: -factors[name])
    kinds = {
        "The goal raised the weight of": [k for k in ranked if factors[k] >= _CLEAR],
        "The goal lowered the weight of": [k for k in ranked if factors[k] <= 1 / _CLEAR],
        "The goal hardly moved the weight of": [
            k for k in ranked if 1 / _CLEAR < factors[k] < _CLEAR
        ],
    }
    return [f"{words} {listed(names)}." for words, names in kinds.items() if names]
