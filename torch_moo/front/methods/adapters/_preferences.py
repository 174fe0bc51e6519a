"""Preferences: one weight for each objective, none negative, with a sum of 1."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_moo._errors import InputError, check_choice
from torch_moo.front.population import spread_weights

# Taken off every share, so that about a fifth of the draws are left with one objective alone.
_CUT_BY_OBJECTIVES = {2: 0.1, 3: 0.4 / 3}
_CUT_FOR_MORE = 0.15


def drawn_preference(objectives: int, seed: int, step: int) -> np.ndarray:
    """The preference of one training step.

    Each draw is used in all its rotations, so that any m steps together favour no objective. The
    draws are pushed outwards, so that the edges of the front are trained and not extrapolated.
    """
    draw, turn = divmod(step, objectives)
    shares = np.random.default_rng([seed, draw]).dirichlet([2 / objectives] * objectives)
    cut = min(_CUT_BY_OBJECTIVES.get(objectives, _CUT_FOR_MORE), shares.max() / 2)
    shares = np.maximum(shares - cut, 0)
    return np.roll(shares / shares.sum(), turn)


def spread_preferences(objectives: int, count: int) -> np.ndarray:
    """``count`` preferences that cover all there are, the same in every run."""
    return spread_weights(objectives, count, torch.Generator().manual_seed(0)).numpy()


def read_preference(preference: Any, names: Sequence[str]) -> np.ndarray:
    """Returns a user's preference, given by name or in order, scaled to a sum of 1."""
    given = preference
    if isinstance(preference, Mapping):
        named = {str(name): share for name, share in preference.items()}
        for name in named:
            check_choice("An objective in the preference", name, names)
        preference = [named.get(name, 0) for name in names]
    elif isinstance(preference, Tensor):
        preference = preference.tolist()
    try:
        shares = np.array([float(share) for share in preference])
    except (TypeError, ValueError):
        shares = np.empty(0)
    if len(shares) != len(names) or not (shares >= 0).all() or not 0 < shares.sum() < math.inf:
        raise InputError(
            f"A preference needs a weight of 0 or more for each of {', '.join(names)}, not all of "
            f"them 0, as a list or a dictionary, but is {given!r}."
        )
    return shares / shares.sum()
