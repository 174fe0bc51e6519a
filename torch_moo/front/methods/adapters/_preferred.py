"""Turn a preference, which changes at every step, into scale-invariant loss weights."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torch_moo.weightings import Measurement, Names, Step, Weighting

_POWERS = np.arange(4)
_RIDGE = np.diag([1e-12, 1e-3, 1e-3, 1e-3])
_STEPS_REMEMBERED_PER_OBJECTIVE = 40
_FIRST_OBSERVATIONS = 8
# No loss is ever ignored, or an end of the front would give up much for next to nothing. This is
# the weight of all the other losses together at an end.
_FLOOR = 0.005
# A front is flat near its ends, so evenly spread points need weights that crowd towards them.
_POWER = 1.65
_FEEDBACK = 8.0
_DOUBT = 4  # A lag counts by the share of the loss's extent that is not noise, to this power.


class Preferred(Weighting):
    """Smooth Tchebycheff weights, from a running estimate of the front.

    Each loss is fitted, over the recent steps, as a cubic in its own share of the preference. The
    fit gives the loss's range along the front, which serves as its scale. It also says how far the
    loss lags above the straight line between its two ends. A loss that lags gets more weight. That
    holds a point on a concave part of the front, from which fixed weights would push it off.

    `Balanced` cannot give these scales: a gradient's norm does not tell how far its loss can fall.

    Args:
        keeps_size: Whether gradients must keep about the norm of the unweighted ones, as for SGD.

    Attributes:
        preference: The next step's share for each loss.
    """

    name = "preferred"
    stateful = True

    def __init__(self, objectives: int, keeps_size: bool) -> None:
        self.preference, self._keeps_size = np.full(objectives, 1 / objectives), keeps_size
        self._forgetting = 1 / (_STEPS_REMEMBERED_PER_OBJECTIVE * objectives)
        self._floor = _FLOOR / max(objectives - 1, 1)
        self.load_state_dict({})

    def begin(self, units: np.ndarray, leeway: np.ndarray) -> None:
        """Take the first units, and the factors by which each may shrink beside the others."""
        self._state |= {"first units": units, "leeway": np.log(leeway)}

    def wanted(self, names: Names, present: Sequence[int]) -> Sequence[int]:
        return ()

    def weights(
        self, names: Names, active: Sequence[bool], measurement: Measurement | None
    ) -> Sequence[float]:
        shares = (self.preference**_POWER + self._floor) * np.exp(_FEEDBACK * self._lags())
        units = self._units()
        known = units > 0
        size = np.exp(np.log(units[known]).mean()) if self._keeps_size and known.any() else 1.0
        # A loss that few batches have must count for more when it comes.
        units *= np.maximum(self._state["presence"], self._forgetting)
        return (size * shares / shares.sum() / np.where(known, units, np.inf) * active).tolist()

    def observe(self, step: Step) -> None:
        losses, moments, first = np.array(step.losses), self._state["moments"], self._state["first"]
        present = ~np.isnan(losses)
        self._state["presence"] += self._forgetting * (present - self._state["presence"])
        np.copyto(first, losses, where=present & (moments[:, 0, 0] == 0))
        rows = np.column_stack([self._powers(), losses - first])[present]
        added = rows[:, :, None] * rows[:, None]
        moments[present] = (1 - self._forgetting) * moments[present] + added
        self._fit()
        self._follow_extents(losses)

    def state_dict(self) -> dict[str, Any]:
        return {key: torch.from_numpy(array.copy()) for key, array in self._state.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        m, size = len(self.preference), len(_POWERS) + 1
        self._state: dict[str, np.ndarray] = {
            # For each loss, the decayed sum of vvᵀ, where v is the powers and then the loss.
            "moments": np.zeros((m, size, size)),
            # Subtracted from the losses, so that a large constant costs no accuracy.
            "first": np.zeros(m),
            "first units": np.zeros(m),  # 0 while unknown.
            # The logarithm of each unit over its first, and how far that may lie below the largest.
            "drift": np.zeros(m),
            "leeway": np.zeros(m),
            "presence": np.ones(m),  # The share of recent batches that had the loss.
        } | {key: tensor.numpy().copy() for key, tensor in state.items()}
        self._fit()

    def _units(self) -> np.ndarray:
        return self._state["first units"] * np.exp(self._state["drift"])

    def _powers(self) -> np.ndarray:
        return (2 * self.preference[:, None] - 1) ** _POWERS

    def _fit(self) -> None:
        """Each loss's cubic, its noise, and its extent: range plus noise, or 0 while unknown."""
        moments = self._state["moments"]
        count, cross = np.maximum(moments[:, 0, 0], 1), moments[:, :-1, -1]
        system = moments[:, :-1, :-1] + _RIDGE * count[:, None, None]
        self._cubics = cubics = np.linalg.solve(system, cross[..., None])[..., 0]
        self._noise = np.sqrt(np.maximum(moments[:, -1, -1] - (cubics * cross).sum(1), 0) / count)
        ranges = 2 * np.maximum(-cubics[:, 1] - cubics[:, 3], 0)
        self._extents = (ranges + self._noise) * (count >= _FIRST_OBSERVATIONS)

    def _lags(self) -> np.ndarray:
        """Each cubic's height over the line between its ends, as a share of the loss's extent."""
        powers, extents = self._powers(), np.where(self._extents > 0, self._extents, np.inf)
        heights = (self._cubics[:, 2:] * (powers[:, 2:] - powers[:, :2])).sum(1)
        return (1 - self._noise / extents) ** _DOUBT * (heights / extents).clip(-1, 1)

    def _follow_extents(self, losses: np.ndarray) -> None:
        first, drift = self._state["first units"], self._state["drift"]
        if not first.all():  # The trials never saw this loss move, so its size must do for now.
            np.copyto(first, np.nan_to_num(np.abs(losses)), where=first == 0)
        known = (self._extents > 0) & (first > 0)
        drift[known] += self._forgetting * np.log(self._extents[known] / self._units()[known])
        highest = drift.max(where=known, initial=-np.inf)
        np.maximum(drift, highest - self._state["leeway"], out=drift)
