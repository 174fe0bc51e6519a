"""Turn a preference into weights for the losses, whatever their units."""

import numpy as np

_POWERS = np.arange(4)
_RIDGE = np.diag([1e-12, 1e-3, 1e-3, 1e-3])
_STEPS_REMEMBERED_PER_OBJECTIVE = 40
_FIRST_OBSERVATIONS = 8
# No loss is ever ignored, or an end of the front would give up much for next to nothing. This is
# the weight of all the other losses together at an end.
_FLOOR = 0.005
# A front is flat near its ends, so evenly spread points need weights that crowd towards them.
_POWER = 1.65
_FEEDBACK = 4.0


class Steering:
    """Smooth Tchebycheff weights, from a running picture of the front.

    Each loss is fitted, over the recent steps, as a cubic in its own share of the preference. The
    fit gives the loss's range along the front, which its unit follows. It also says how far the
    loss lags above the straight line between its two ends. A loss that lags gets more weight. That
    holds a point on a concave part of the front, from which fixed weights would push it off.

    Attributes:
        state: All that changes during a run.
    """

    def __init__(self, objectives: int) -> None:
        self._forgetting = 1 / (_STEPS_REMEMBERED_PER_OBJECTIVE * objectives)
        self._floor = _FLOOR / max(objectives - 1, 1)
        size = len(_POWERS) + 1
        self.state = {
            # For each loss, the decayed sum of vvᵀ, where v is the powers and then the loss.
            "moments": np.zeros((objectives, size, size)),
            # Subtracted from the losses, so that a large constant costs no accuracy.
            "first": np.zeros(objectives),
            "first units": np.zeros(objectives),  # 0 while unknown.
            # The logarithm of each unit over its first, and how far that may lie below the largest.
            "drift": np.zeros(objectives),
            "leeway": np.zeros(objectives),
            "presence": np.ones(objectives),  # The share of recent batches that had the loss.
        }

    def begin(self, units: np.ndarray, leeway: np.ndarray) -> None:
        self.state |= {"first units": units, "leeway": np.log(leeway)}

    @property
    def _units(self) -> np.ndarray:
        return self.state["first units"] * np.exp(self.state["drift"])

    def weights(self, preference: np.ndarray, losses: np.ndarray) -> np.ndarray:
        """Take in one step's losses, NaN where absent, and return the weight of each."""
        powers = (2 * preference[:, None] - 1) ** _POWERS
        extent, lag = self._fit(powers, self._observe(powers, losses))
        self._follow(extent, losses)
        shares = (preference**_POWER + self._floor) * np.exp(_FEEDBACK * lag)
        # A loss that few batches have must count for more when it comes.
        units = self._units * np.maximum(self.state["presence"], self._forgetting)
        return shares / shares.sum() / np.where(units > 0, units, np.inf)

    def typical_unit(self) -> float:
        known = self._units[self._units > 0]
        return float(np.exp(np.log(known).mean())) if len(known) else 1.0

    def _observe(self, powers: np.ndarray, losses: np.ndarray) -> np.ndarray:
        moments, first = self.state["moments"], self.state["first"]
        present = ~np.isnan(losses)
        self.state["presence"] += self._forgetting * (present - self.state["presence"])
        np.copyto(first, losses, where=present & (moments[:, 0, 0] == 0))
        centred = losses - first
        rows = np.column_stack([powers, centred])[present]
        added = rows[:, :, None] * rows[:, None]
        moments[present] = (1 - self._forgetting) * moments[present] + added
        return centred

    def _fit(self, powers: np.ndarray, losses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each loss's range plus its noise, 0 while unknown, and its lag as a share of that."""
        moments = self.state["moments"]
        count, cross = np.maximum(moments[:, 0, 0], 1), moments[:, :-1, -1]
        system = moments[:, :-1, :-1] + _RIDGE * count[:, None, None]
        fit = np.linalg.solve(system, cross[..., None])[..., 0]
        noise = np.sqrt(np.maximum(moments[:, -1, -1] - (fit * cross).sum(1), 0) / count)
        middle, slope = fit[:, 0] + fit[:, 2], fit[:, 1] + fit[:, 3]
        extent = (2 * np.maximum(-slope, 0) + noise) * (count >= _FIRST_OBSERVATIONS)
        divisor = np.where(extent > 0, extent, np.inf)

        expected = (fit * powers).sum(1)
        # The fit is late. This step's own loss is not, but counts only if it has little noise.
        surprise = np.where(np.isnan(losses), 0, losses - expected)
        expected += (1 - noise / divisor) ** 8 * surprise
        return extent, ((expected - middle - slope * powers[:, 1]) / divisor).clip(-1, 1)

    def _follow(self, extent: np.ndarray, losses: np.ndarray) -> None:
        """Move each unit a little towards its loss's extent."""
        first, drift = self.state["first units"], self.state["drift"]
        if not first.all():  # The trials never saw this loss move, so its size must do for now.
            np.copyto(first, np.nan_to_num(np.abs(losses)), where=first == 0)
        known = (extent > 0) & (first > 0)
        drift[known] += self._forgetting * np.log(extent[known] / self._units[known])
        highest = drift.max(where=known, initial=-np.inf)
        np.maximum(drift, highest - self.state["leeway"], out=drift)
