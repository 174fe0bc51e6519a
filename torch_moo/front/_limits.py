"""Choose a point of a front by limits on its objectives and metrics."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torch_moo._errors import InputError, check_choice
from torch_moo.front.archive import normalise


def best_under(
    objectives: Sequence[str],
    columns: Mapping[str, np.ndarray],
    limits: Mapping[str, float] | None,
    at_least: Mapping[str, float] | None,
    minimise: str | None,
    maximise: str | None,
) -> int:
    """Implements `Front.point_under`. ``columns`` holds the objectives and metrics, by name."""
    highest, lowest = _bounds("limits", limits, columns), _bounds("at_least", at_least, columns)
    if minimise is not None and maximise is not None:
        raise InputError("Give minimise or maximise, not both. Put a limit on the other.")
    wanted = [name for name in (minimise, maximise) if name is not None]
    for name in wanted:
        check_choice("What to minimise or maximise", name, columns)
    names = list(dict.fromkeys([*objectives, *highest, *lowest, *wanted]))
    values = np.column_stack([columns[name] for name in names])
    rows = np.flatnonzero(np.isfinite(values).all(1))
    values = values[rows]
    allowed = (values <= [highest.get(name, np.inf) for name in names]).all(1)
    allowed &= (values >= [lowest.get(name, -np.inf) for name in names]).all(1)
    if not allowed.any():
        ends = zip(
            names, values.min(0, initial=np.inf), values.max(0, initial=-np.inf), strict=True
        )
        spans = ", ".join(f"{name} {low:.4g} to {high:.4g}" for name, low, high in ends)
        raise InputError(f"No point is within the limits. The front has {spans}. Loosen a limit.")
    scaled = normalise(values)[allowed]
    wanted = wanted or [name for name in objectives if highest.get(name, np.inf) == np.inf]
    cost = scaled[:, np.isin(names, wanted)].sum(1) * (1 if maximise is None else -1)
    return int(rows[allowed][np.lexsort([scaled[:, : len(objectives)].sum(1), cost])[0]])


def _bounds(argument: str, given: Any, columns: Mapping[str, Any]) -> dict[str, float]:
    try:
        named = {} if given is None else {str(name): float(x) for name, x in given.items()}
    except (AttributeError, TypeError, ValueError):
        named = {"": math.nan}
    if any(map(math.isnan, named.values())):
        raise InputError(
            f"{argument} must map names to numbers, as in {{{list(columns)[-1]!r}: 0.1}}, but is "
            f"{given!r}."
        )
    for name in named:
        check_choice(f"A name in {argument}", name, columns)
    return named
