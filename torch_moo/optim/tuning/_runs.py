"""The three kinds of run, and the wrapper that each gives the user's optimizer."""

from collections.abc import Mapping
from typing import Any

from torch_moo.optim._balanced import Balanced
from torch_moo.optim._weighted_sum import WeightedSum
from torch_moo.optim._wrapper import Wrapped, Wrapper

OWN, BALANCED, FIXED = "your sum", "Balanced", "search"
_OF_EVERY_WRAPPER = ("limits", "shared", "project", "process_group", "model")


def wrap(method: str, weights: Mapping[str, float], optimizer: Wrapped, **options: Any) -> Wrapper:
    """``options`` are those of `Balanced`. Limits hold in every kind of run."""
    if method == BALANCED:
        return Balanced(optimizer, **options)
    common = {key: options[key] for key in _OF_EVERY_WRAPPER if key in options}
    return WeightedSum(optimizer, dict(weights) or None, **common)
