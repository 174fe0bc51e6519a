"""Running statistics of one loss and of its gradient's norm."""

import math
from dataclasses import dataclass

from torch_moo.weightings._tuning import Tuning

_SIGNED = 0.01  # A loss is signed once it is this share of its peak below zero.


@dataclass(slots=True)
class Statistics:
    """They skip the steps in which the loss is an outlier, and start again when it jumps.

    Attributes:
        first: The loss's first value.
        began, seen: The first and the latest step of the run that had it.
        steps: How many had it.
        peak, low: Its largest value, and its least or zero.
        high: Its largest recent value. Old ones decay towards ``value``.
        value: Its running mean, over the measured steps.
        slow: A slower mean of ``value``, over about the last third of the run.
        norm: The running root mean square of its gradient's norm. Zero until that is measured.
        size: The norm that the gradient would have if the loss were back at ``high``.
        has_head: Whether it has parameters that no other loss reaches.
        boost, tilt: The logarithms of two factors on its weight.
        measured_at: ``steps`` at the last measurement.
    """

    first: float
    began: int
    seen: int = 0
    steps: int = 0
    peak: float = 0.0
    low: float = 0.0
    high: float = 0.0
    value: float = 0.0
    slow: float = 0.0
    norm: float = 0.0
    size: float = 0.0
    boost: float = 0.0
    tilt: float = 0.0
    measured_at: int = 0
    measurements: int = 0
    has_head: bool = False

    @property
    def is_positive(self) -> bool:
        """Whether ratios of its values show progress. A signed loss has no zero to fall to."""
        return self.value > 0 and self.low > -_SIGNED * self.peak

    def fall_from(self, earlier: float) -> float:
        """Returns the logarithm of ``earlier / value``, or 0 if the loss is higher or signed."""
        return math.log(earlier / self.value) if earlier > self.value and self.is_positive else 0.0

    def surge(self, tuning: Tuning) -> float:
        """Returns a log that is positive if it has risen tenfold, and is still rising fast.

        Its peak has to be new too, which that of a loss that is merely noisy seldom is.
        """
        usual, is_new = max(10 * self.first, 1.3 * self.slow), self.high > 0.95 * self.peak
        is_known = self.is_positive and self.first > 0 and not self.began_at_zero(tuning)
        return math.log(self.value / usual) if is_known and is_new else 0.0

    def is_falling_or_solved(self, tuning: Tuning) -> bool:
        is_solved = self.fall_from(tuning.solved * self.peak) > 0
        return is_solved or self.fall_from(self.slow) > tuning.falling

    def log_gain(self, tuning: Tuning) -> float:
        """Returns the log of its gradient's size, over a geometric mean of high and peak."""
        fall = math.log(self.peak / max(self.high, self.value))
        return math.log(self.size / self.peak) + tuning.relative * fall

    def log_growth(self, tuning: Tuning) -> float:
        """Returns this loss's part in the logarithm of the weights' common factor."""
        return (tuning.growth_task if self.has_head else tuning.growth) * self.fall_from(self.first)

    def began_at_zero(self, tuning: Tuning) -> bool:
        """As a KL to the starting model does. Its first value may be a rounding error."""
        return abs(self.first) < tuning.zero * self.peak and (self.is_positive or not self.first)

    def reliability(self, tuning: Tuning) -> float:
        """Returns how far, from 0 to 1, its gradient's norm is taken as its scale.

        A gradient is also short at a loss's minimum, where an entropy bonus starts. A signed loss's
        values cannot show that, so one without a head first has to fall from where it began.
        """
        if self.has_head or self.low >= -_SIGNED * self.peak:
            return 1.0
        reach = max(self.first - self.low, tuning.least_fall * abs(self.first))
        return min(max(4 * (self.first - self.slow) / reach - 1, 0.0), 1.0)

    def is_gone(self, now: int, tuning: Tuning) -> bool:
        """Whether it has been absent so long that it is left out of the weights' means."""
        usual_gap = (self.seen - self.began + 1) / max(self.steps, 1)
        return now - self.seen > tuning.absence * usual_gap

    def update(self, loss: float, tuning: Tuning) -> None:
        """Takes the loss of an ordinary step."""
        if 0 < self.value < self.high:
            self.high *= (self.value / self.high) ** (tuning.forgetting / (self.steps + 10))
        if loss > self.high:
            self.high, self.peak = loss, max(self.peak, loss)
        elif loss < self.low:
            self.low = loss

    def restart(self) -> None:
        """The loss has jumped, which says nothing about its progress."""
        self.peak = self.high = self.low = 0.0
        self.measurements = 0

    def measure(self, loss: float, norm: float, tuning: Tuning) -> None:
        """Takes the loss and its gradient's norm, of one batch."""
        gap, least = self.steps - self.measured_at, 1 / (self.measurements + 1)
        blend = max(min(1 - tuning.memory**gap, tuning.blend), least)
        self.norm = math.hypot(math.sqrt(1 - blend) * self.norm, math.sqrt(blend) * norm)
        self.value += blend * (loss - self.value)
        self.slow += max(min(3 * gap / self.steps, 0.5), least) * (self.value - self.slow)
        self.size = self.norm * math.exp(tuning.fading * self.fall_from(self.high))
        self.measured_at, self.measurements = self.steps, self.measurements + 1
