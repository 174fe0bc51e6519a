"""Estimates each loss's scale from warm-up runs, each of which trains on one loss alone."""

import numpy as np

# A loss is a penalty if its own trial lowers it by less than this share of what another's adds.
_PENALTY = 0.02
_LEEWAY = 16.0
_LEEWAY_OF_PENALTY = 4.0


def first_units(trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns each loss's initial scale and its leeway. ``trials`` is (m, steps, m), NaN if absent.

    The scale is how far the loss falls in its own warm-up run. A penalty, such as a gap between
    groups, starts near its minimum, so its scale is how far it rises in the other runs.

    The leeway is the factor by which a scale may later shrink relative to the others. It needs a
    bound: a loss that is kept small has a small range, so it would get more weight still, until the
    network learns nothing else.
    """
    objectives, steps, _ = trials.shape
    start = _mean(trials[:, 0], axis=0)
    start = np.where(np.isnan(start), _mean(trials[:, : max(steps // 4, 1)], (0, 1)), start)
    change = np.nan_to_num(_mean(trials[:, -max(steps // 4, 1) :], axis=1) - start)
    fall = np.abs(change.diagonal())
    rise = np.where(np.eye(objectives, dtype=bool), 0, change).max(0)
    penalty = fall < _PENALTY * rise
    own = trials.diagonal(axis1=0, axis2=2)
    spread = np.nan_to_num(_mean(np.abs(own - _mean(own, axis=0)), axis=0))
    units = np.maximum(np.where(penalty, rise, fall), spread)
    return units, np.where(penalty, _LEEWAY_OF_PENALTY, _LEEWAY)


def _mean(losses: np.ndarray, axis: int | tuple[int, int]) -> np.ndarray:
    count = (~np.isnan(losses)).sum(axis)
    return np.nansum(losses, axis) / np.where(count, count, np.nan)
