"""The running means and variances of normalisation layers, which differ along the front."""

import dataclasses

import numpy as np

from torch_moo.front.methods.adapters._preferences import spread_preferences

# How many preferences are calibrated, by the number of objectives. With more objectives, no grid
# of a reasonable size is fine enough to interpolate on.
_GRID_SIZES = {2: 9, 3: 15}


def calibration_grid(preferences: np.ndarray) -> np.ndarray:
    """Returns where to calibrate for ``preferences``: a grid to interpolate on, or themselves."""
    m = preferences.shape[1]
    return spread_preferences(m, _GRID_SIZES[m]) if m in _GRID_SIZES else preferences


@dataclasses.dataclass(frozen=True)
class Statistics:
    """BatchNorm's running statistics, calibrated at some preferences.

    Attributes:
        channels: The number of channels of each layer, by its name in the model.
        preferences: Shape (calibrated, m).
        table: The means and the variances of all the channels, shape (calibrated, 2, channels).
    """

    channels: dict[str, int]
    preferences: np.ndarray
    table: np.ndarray

    def unknown(self, preferences: np.ndarray) -> np.ndarray:
        """Those of ``preferences`` that must be calibrated before :meth:`at` can answer."""
        if not self.channels or preferences.shape[1] in _GRID_SIZES:
            return preferences[:0]
        return preferences[[self._row_of(preference) is None for preference in preferences]]

    def joined(self, preferences: np.ndarray, table: np.ndarray) -> "Statistics":
        """Returns a copy with more calibrated preferences."""
        preferences = np.concatenate([self.preferences, preferences])
        return Statistics(self.channels, preferences, np.concatenate([self.table, table]))

    def at(self, preference: np.ndarray) -> dict[str, np.ndarray]:
        """The value of each buffer, by its name in the model."""
        if not self.channels:
            return {}
        row = self._row_of(preference)
        both = self._interpolated(preference) if row is None else self.table[row]
        layers = np.split(both, np.cumsum(list(self.channels.values()))[:-1], axis=1)
        return {
            f"{name}.{buffer}": values
            for name, layer in zip(self.channels, layers, strict=True)
            for buffer, values in zip(("running_mean", "running_var"), layer, strict=True)
        }

    def _row_of(self, preference: np.ndarray) -> int | None:
        rows = np.flatnonzero(np.abs(self.preferences - preference).max(1) < 1e-6)
        return int(rows[0]) if len(rows) else None

    def _interpolated(self, preference: np.ndarray) -> np.ndarray:
        """A cubic radial spline with a quadratic trend, which is exact for a first layer."""
        nodes = self.preferences
        points = np.vstack([nodes, preference])
        radial = np.linalg.norm(points[:, None] - nodes, axis=2) ** 3
        first, second = np.triu_indices(nodes.shape[1])
        trend = points[:, first] * points[:, second]
        system = np.block([[radial[:-1], trend[:-1]], [trend[:-1].T, np.zeros((len(first),) * 2)]])
        weights = np.linalg.solve(system, np.append(radial[-1], trend[-1]))[: len(nodes)]
        mean, variance = np.tensordot(weights, self.table, 1)
        # A spline can undershoot beside a channel that dies.
        return np.stack([mean, np.maximum(variance, self.table[:, 1].min(0) / 2)])
