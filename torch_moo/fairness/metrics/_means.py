"""Figures of groups as estimates, and how far their gaps and ratios may lie from the truth.

Limits on two groups' figures combine into one on their difference or ratio as in Donner and Zou,
"Closed-form confidence intervals for functions of the normal mean and standard deviation".
A ``risk`` is the chance that one limit is wrong.
"""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

FEWEST_PEOPLE = 10  # A figure or a category that rests on fewer would tell about them.
_FARTHER = 2.5  # How much farther out than its farthest row a group's next one may lie.
# From values, lower limits and upper limits, each (figures, groups), to (figures, groups, groups).
_Pairing = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Means(NamedTuple):
    """Arrays of shape (points, figures, groups). A value is NaN where a group has no rows."""

    value: np.ndarray
    variance: np.ndarray  # Of the value.
    rows: np.ndarray  # How many people of equal weight the group is worth.
    # "share"; "corrected share", which is a share plus a noisy correction; "mean"; or "root", if
    # the figure is the root of a mean of squares.
    kind: str = "share"
    slack: float = 0.0  # By how much a gap may exceed that of the figures, between two of them.
    # For a mean or a root, (points, figures, groups, 2): how far the group's farthest person lies
    # below the value, and above it. With these, the limits allow for a tail that is not yet seen.
    tails: np.ndarray | None = None

    @classmethod
    def from_sums(cls, sums: np.ndarray) -> "Means":
        """From the sums over people of w, w², wu, w²u and w²u², for weights w and figures u."""
        weight, square, total, mixed, second = sums
        with np.errstate(invalid="ignore", divide="ignore"):
            value = total / weight
            spread = np.maximum(second - 2 * value * mixed + value**2 * square, 0)
            return cls(value, spread / weight**2, np.nan_to_num(weight**2 / square))

    @property
    def arrays(self) -> dict[str, Any]:
        return {name: v for name, v in self._asdict().items() if isinstance(v, np.ndarray)}

    def take(self, points: np.ndarray | list[int]) -> "Means":
        return self._replace(**{name: v[points] for name, v in self.arrays.items()})

    def with_more_rows(self, factor: float) -> "Means":
        return self._replace(variance=self.variance / factor, rows=self.rows * factor)

    def withheld(self) -> "Means":
        """With NaN for each figure that rests on a few people."""
        blank = dict.fromkeys(self.arrays, np.array(np.nan)) | {"rows": np.array(0)}
        return self._where(self.rows < FEWEST_PEOPLE - 1e-6, blank)

    def unless_noisier(self, other: "Means") -> "Means":
        """For each point these estimates, or the ``other`` ones if their variance is lower."""
        return self._where(self.variance.sum((1, 2)) > other.variance.sum((1, 2)), other.arrays)

    def _where(self, mask: np.ndarray, others: dict[str, Any]) -> "Means":
        """``mask`` has the arrays' leading axes."""
        mixed: Any = {n: np.where(mask.T, others[n].T, v.T).T for n, v in self.arrays.items()}
        return self._replace(**mixed)

    @property
    def estimate(self) -> np.ndarray:
        return np.sqrt(np.maximum(self.value, 0)) if self.kind == "root" else self.value

    def limits(self, risk: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The estimates, with their lower and upper limits."""
        if self.kind == "corrected share":
            return self._score_limits(risk)
        if self.kind == "share":
            return self._binomial_limits(risk)
        return self.estimate, self._student_limit(risk, -1), self._student_limit(risk, 1)

    def _student_limit(self, risk: float, side: int) -> np.ndarray:
        """Squares are skewed, so their limits are set on the logarithm. One row gives no limit.

        A sample from a heavy tail mostly lacks the rows that matter, and then looks precise. So,
        as Clopper and Pearson do for a share, the group is given one more person on this ``side``:
        well beyond its own farthest, and at least as far out as any other group's.
        """
        from scipy.special import stdtrit

        value, freedom = self.value, np.maximum(self.rows - 1, 1)
        variance = self.variance * self.rows / freedom
        if self.tails is not None:
            own = self.tails[..., int(side > 0)]
            pull = np.fmax(_FARTHER * own, np.fmax.reduce(own, -1, keepdims=True)) / (self.rows + 1)
            value, variance = value + side * pull, variance + pull**2
        reach = np.where(self.rows > 1.5, stdtrit(freedom, 1 - risk) * np.sqrt(variance), np.inf)
        if self.kind == "mean":
            return value + side * reach
        with np.errstate(over="ignore"):
            floor = np.maximum(value, 1e-300)
            return np.sqrt(floor) * np.exp(side * reach / floor / 2)

    def _score_limits(self, risk: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Wilson's, widened by whatever variance the estimate has beyond a plain share's.

        That excess is added, not multiplied in: a share of 0 has no variance of its own, so any
        multiple of it would say that the group had next to no rows.
        """
        share, rows = np.clip(self.value, 0, 1), np.maximum(self.rows, 1)
        z, plain = NormalDist().inv_cdf(1 - risk), share * (1 - share) / rows
        shift = z**2 / rows * (0.5 - share)
        spread, scale = z * np.hypot(np.sqrt(plain), z / rows / 2), 1 + z**2 / rows
        excess = z * np.sqrt(np.maximum(self.variance - plain, 0))
        down, up = (np.hypot((spread + side * shift) / scale, excess) for side in (-1, 1))
        return share, np.maximum(share - down, 0), np.minimum(share + up, 1)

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

    def gap_low(self, risk: float, shared: bool = True) -> np.ndarray:
        """Any pair can make this wrong, so they share the risk."""
        risk /= self._pairs if shared else 1
        return np.maximum(-self._over_pairs(_highest_difference, risk, np.fmin), 0)

    def ratio_low(self, risk: float) -> np.ndarray:
        return self._over_pairs(_lowest_ratio, risk, np.fmin)

    def ratio_high(self, risk: float, shared: bool = True) -> np.ndarray:
        risk /= self._pairs if shared else 1
        return 1 / np.maximum(self._over_pairs(_lowest_ratio, risk, np.fmax), 1)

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
