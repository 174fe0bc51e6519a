"""Bounded Armijo searches along a line, steered by quadratic interpolation."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

# A trial this close to the interpolated length is not worth another evaluation.
_CLOSE_ENOUGH = 0.02
# Stay inside the longest step that the model allows, where some objective gains nothing.
_SAFETY = 0.9
_MOST_GROWTH, _MOST_GROWTHS, _MOST_SHRINKAGE = 10.0, 6, 1e-3
# In units of the losses' rounding error: the change that a first trial must predict for its
# curvature to mean something, and the gain that can be lost in rounding.
_MEASURABLE, _NEGLIGIBLE = 1000.0, 16.0

Trial = tuple[float, np.ndarray]  # A step length, and the objectives there.


@dataclass
class Line:
    """The objectives along a direction of length 1, and the condition that a step must meet.

    A step of length t is accepted if, for every objective,
    ``f(t) <= ceilings + linear * t * slopes - quadratic * t²``. That covers the classical Armijo
    condition and both of the modified ones. Every array has one entry per objective.

    Attributes:
        evaluate: Gives the objectives at a length.
        start: The objectives at length 0.
        slopes: Their derivatives there.
        weights: The search aims at the minimum of the sum with these weights.
        noise: The error that rounding the parameters and the losses leaves in each objective.
        epsilon: The rounding unit of the losses.
    """

    evaluate: Callable[[float], np.ndarray]
    start: np.ndarray
    slopes: np.ndarray
    weights: np.ndarray
    noise: np.ndarray
    epsilon: float
    ceilings: np.ndarray
    linear: float = 0.0
    quadratic: float = 0.0
    trials: list[Trial] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.descends = bool((self.slopes < 0).all())
        self._rate = -float(self.weights @ self.slopes)
        self._noise = float(self.weights @ self.noise)

    @property
    def resolution(self) -> float:
        """The length over which the weighted sum changes by its rounding error."""
        return self._noise / self._rate

    def gain(self, length: float) -> float:
        """Try a length; return how far the weighted sum falls, or 0 if the step is refused."""
        values = self.evaluate(length)
        self.trials.append((length, values))
        if not np.isfinite(values).all():
            return 0.0
        required = length * (self.quadratic * length - self.linear * self.slopes)
        # A loss cannot show a decrease below its last digit, so there it only must not rise.
        required = np.where(required < 0.5 * self.epsilon * np.abs(self.start), 0.0, required)
        if (self.ceilings - values < required).any():
            return 0.0
        return max(float(self.weights @ (self.start - values)), 0.0)

    @np.errstate(all="ignore")
    def interpolate(self, retreat: float) -> float:
        """Return the best acceptable length by parabolas through the latest trial.

        If that trial was not finite, return its length times ``retreat``.
        """
        length, values = self.trials[-1]
        if not np.isfinite(values).all():
            return retreat * length
        # Each parabola is start + fall * (bend * u² - u) in u = t / length. Ratios cannot overflow.
        fall = -self.slopes * length
        bend = (values - self.start) / fall + 1
        total_bend = float(self.weights @ (fall * bend)) / (self._rate * length)
        best = 0.5 / total_bend if total_bend > 0 else math.inf

        bend = bend + self.quadratic * length / -self.slopes
        room, rate = (self.ceilings - self.start) / fall, 1 - self.linear
        limits = (rate + np.sqrt(rate**2 + 4 * bend * room)) / (2 * bend)
        limit = float(limits[bend > 0].min(initial=math.inf))
        ratio = min(best, _SAFETY * limit)
        return 0.0 if math.isnan(ratio) else length * ratio

    def lost_in_rounding(self) -> bool:
        """Whether the first trial shows that the most to be gained is within rounding error."""
        if not self.trials or not np.isfinite(self.trials[0][1]).all():
            return False
        length, values = self.trials[0]
        fall = self._rate * length
        excess = float(self.weights @ (values - self.start)) + fall
        return excess > 0 and fall * (fall / excess) / 4 <= _NEGLIGIBLE * self._noise


def search(line: Line, guess: float, max_trials: int) -> Trial | None:
    """Return an acceptable length near the line's minimum, with the objectives there.

    The first trial measures the curvature, and the second is usually the last. Returns ``None``
    if none of at most ``max_trials`` is acceptable.
    """
    if not line.descends:
        return None
    length = max(guess, _MEASURABLE * line.resolution)
    best, best_gain = None, 0.0
    refused, interpolated, growths = math.inf, False, 0
    for trial in range(max_trials):
        gain = line.gain(length)
        if gain <= best_gain and best is not None:
            break
        target = line.interpolate(retreat=0.25)
        if gain > 0:
            best, best_gain = line.trials[-1], gain
            close = abs(target - length) <= _CLOSE_ENOUGH * length
            if interpolated or close or growths == _MOST_GROWTHS:
                break
            growths += 1
            longest = min(_MOST_GROWTH * length, (length + refused) / 2)
        else:
            if length <= line.resolution / _NEGLIGIBLE:
                break
            refused = length
            longest = length * (_SAFETY if trial < 2 else 0.5)
        length = min(max(target, _MOST_SHRINKAGE * length), longest)
        interpolated = length == target
    return best


def search_powers_of_two(line: Line, guess: float, max_trials: int) -> Trial | None:
    """Return an acceptable length 2^-l, l >= 0, that is 1 or whose double is refused.

    On a convex line that is where halving from 1 ends, but starting near ``guess`` gets there in
    a few trials. Returns ``None`` if none of at most ``max_trials`` is acceptable.
    """
    if not line.descends:
        return None
    length = _power_below(max(guess, _MEASURABLE * line.resolution))
    best, refused = None, 2.0
    for _ in range(max_trials):
        if line.gain(length) > 0:
            best = line.trials[-1]
        else:
            refused = length
        if best is not None and refused <= 2 * best[0]:
            break
        if best is None and length <= line.resolution / _NEGLIGIBLE:
            break
        target = line.interpolate(retreat=0.5)
        shortest = _MOST_SHRINKAGE * length if best is None else 2 * best[0]
        length = _power_below(min(max(target, shortest), refused / 2))
    return best


def _power_below(length: float) -> float:
    return math.ldexp(0.5, math.frexp(min(length, 1.0))[1])
