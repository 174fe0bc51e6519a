"""The fairness criteria, and which rows each compares between groups.

Here and elsewhere, ``classes`` is the number of classes, and is 0 if the outcome is a number.
"""

from typing import TypeVar

import numpy as np
from torch import Tensor

COMPARED_RATES = {
    "demographic_parity": ("selection_rate",),
    "equal_opportunity": ("true_positive_rate",),
    "false_positive_parity": ("false_positive_rate",),
    "equalized_odds": ("true_positive_rate", "false_positive_rate"),
    "group_loss": ("accuracy",),
}
COMPARED_AMOUNTS = {
    "demographic_parity": "distribution",
    "mean_parity": "mean_prediction",
    "equal_error": "rmse",
}
IN_UNITS = ("mean_parity", "equal_error")  # Their gaps are in the outcome's unit, and no shares.

_OF_TWO_CLASSES = {
    "equal_opportunity": (1,),
    "false_positive_parity": (0,),
    "equalized_odds": (0, 1),
}
_Array = TypeVar("_Array", Tensor, np.ndarray)


def conditions_of(
    criterion: str, classes: int, opportunity: int | None = None
) -> tuple[int | None, ...]:
    """The true classes within which groups are compared. ``None`` stands for all rows.

    ``opportunity`` is the class that equal opportunity is about, if one is known.
    """
    if criterion == "equal_opportunity" and opportunity is not None:
        return (opportunity,)
    if criterion not in _OF_TWO_CLASSES:
        return (None,)
    return _OF_TWO_CLASSES[criterion] if classes == 2 else tuple(range(classes))


def cells_of(
    conditions: tuple[int | None, ...], targets: _Array, groups: _Array, count: int
) -> _Array:
    """Each row's cell, ``condition * count + group``, or -1 if it meets no condition."""
    cells = groups * 0 - 1
    for index, target in enumerate(conditions):
        rows = groups >= 0 if target is None else targets == target
        cells[rows] = groups[rows] + index * count
    return cells
