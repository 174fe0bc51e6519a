"""Open what earlier releases stored. Nothing else in the package knows their formats."""

from typing import Any

from torch_moo.optim.legacy._format_1 import pickle_of_format_1, state_in_format_2
from torch_moo.optim.legacy._format_2 import register_moved_class, state_in_format_3
from torch_moo.optim.legacy._format_3 import rescale_heads, state_in_format_4

__all__ = ["pickle_of_format_1", "register_moved_class", "rescale_heads", "upgraded_state"]

_UPGRADES = (state_in_format_2, state_in_format_3, state_in_format_4)


def upgraded_state(ours: dict[str, Any]) -> dict[str, Any]:
    """A wrapper's own state of any earlier format, in the current one."""
    for upgrade in _UPGRADES[ours["format"] - 1 :]:
        ours = upgrade(ours)
    return ours
