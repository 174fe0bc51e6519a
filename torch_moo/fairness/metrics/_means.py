"""Figures of groups as estimates, and how far their gaps and ratios may lie from the truth.

Limits on two groups' figures combine into one on their difference or ratio as in Donner and Zou,
"Closed-form confidence intervals for functions of the normal mean and standard deviation".
A ``risk`` is the chance that one limit is wrong.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# From values, lower limits and upper limits, each (figures, groups), to (figures, groups, groups).
_Pairing = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Means(NamedTuple):
    """Arrays of shape (points, figures, groups). A value is NaN where a group has no rows."""

    value: np.ndarray
    variance: np.ndarray  # Of the value.
    rows: np.ndarray  # How many rows of equal weight the group is worth.
    kind: str = "share"  # Or "mean"; or "root", if the figure is the root of a mean of squares.
    slack: float = 0.0  # By how much a gap may exceed that of the figures, between two of them.

    @classmethod
    def from_sums(cls, sums: np.ndarray) -> "Means":
        """From the sums over rows of w, w², wu, w²u and w²u², for weights w and figures u."""
        weight, square, total, mixed, second = sums
        with np.errstate(invalid="ignore", divide="ignore"):
            value = total / weight
            spread = np.maximum(second - 2 * value * mixed + value**2 * square, 0)
            return cls(value, spread / weight**2, np.nan_to_num(weight**2 / square))

    def take(self, points: np.ndarray | list[int]) -> "Means":
        return self._replace(
            value=self.value[points], variance=self.variance[points], rows=self.rows[points]
        )

    def with_more_rows(self, factor: float) -> "Means":
        return self._replace(variance=self.variance / factor, rows=self.rows * factor)

    def unless_noisier(self, other: "Means") -> "Means":
        """For each point these estimates, or the ``other`` ones if their variance is lower."""
        noisier = (self.variance.sum((1, 2)) > other.variance.sum((1, 2)))[:, None, None]
        return other._replace(
            **{
                name: np.where(noisier, getattr(other, name), getattr(self, name))
                for name in ("value", "variance", "rows")
            }
        )

    @property
    def estimate(self) -> np.ndarray:
        return np.sqrt(np.maximum(self.value, 0)) if self.kind == "root" else self.value

    def limits(self, risk: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The estimates, with their lower and upper limits."""
        return self._binomial_limits(risk) if self.kind == "share" else self._student_limits(risk)

    def _student_limits(self, risk: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Squares are skewed, so their limits are set on the logarithm. One row gives no limit."""
        from scipy.special import stdtrit

        estimate, freedom = self.estimate, np.maximum(self.rows - 1, 1)
        reach = stdtrit(freedom, 1 - risk) * np.sqrt(self.variance * self.rows / freedom)
        reach = np.where(self.rows > 1.5, reach, np.inf)
        if self.kind == "mean":
            return estimate, estimate - reach, estimate + reach
        with np.errstate(over="ignore"):
            floor = np.maximum(self.value, 1e-300)
            factor = np.exp(reach / floor / 2)
            return estimate, estimate / factor, np.sqrt(floor) * factor

    def _binomial_limits(self, risk: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Clopper and Pearson's, which hold on few rows too."""
        from scipy.special import betaincinv  # The base install has no SciPy.

        share = np.clip(self.value, 0, 1)
        with np.errstate(invalid="ignore", divide="ignore"):
            rows = np.fmin(self.rows, (share * (1 - share) + 1 / self.rows) / self.variance)
        hits, misses = rows * share, rows * (1 - share)
        low = np.where(hits == 0, 0, betaincinv(hits, misses + 1, risk))
        high = np.where(misses == 0, 1, betaincinv(hits + 1, misses, 1 - risk))
        return share, np.minimum(low, share), np.maximum(high, share)

    def gap_high(self, risk: float) -> np.ndarray:
        """Only the pair that truly differs most can make this wrong, so the pairs share no risk."""
        return self._over_pairs(_highest_difference, risk, np.fmax) + self.slack

    def gap_low(self, risk: float) -> np.ndarray:
        """Any pair can make this wrong, so they share the risk."""
        return np.maximum(-self._over_pairs(_highest_difference, risk / self._pairs, np.fmin), 0)

    def ratio_low(self, risk: float) -> np.ndarray:
        return self._over_pairs(_lowest_ratio, risk, np.fmin)

    def ratio_high(self, risk: float) -> np.ndarray:
        return 1 / np.maximum(self._over_pairs(_lowest_ratio, risk / self._pairs, np.fmax), 1)

    @property
    def _pairs(self) -> int:
        _, figures, groups = self.value.shape
        return max(figures * groups * (groups - 1) // 2, 1)

    def _over_pairs(self, pairing: _Pairing, risk: float, extreme: np.ufunc) -> np.ndarray:
        """For each point, the extreme over figures and over pairs of groups that have rows."""
        others = ~np.eye(self.value.shape[-1], dtype=bool)
        pairs = (pairing(*point)[:, others] for point in zip(*self.limits(risk), strict=True))
        return np.array([extreme.reduce(values, None, initial=np.nan) for values in pairs])


def _highest_difference(value: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    reach = np.hypot((high - value)[:, :, None], (value - low)[:, None])
    return value[:, :, None] - value[:, None] + reach


def _lowest_ratio(value: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    value, low, high = (np.clip(part, 0, 1e70) for part in (value, low, high))
    product = value[:, :, None] * value[:, None]
    above, below = (low * (2 * value - low))[:, :, None], (high * (2 * value - high))[:, None]
    root = np.sqrt(np.maximum(product**2 - above * below, 0))
    return above / np.maximum(product + root, 1e-300)
