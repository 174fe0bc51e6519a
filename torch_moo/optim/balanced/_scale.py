"""The size that one loss's gradient is divided by."""

import math
from typing import NamedTuple

_MEMORY = 0.9  # per step, of the running means
_MOST_BLEND = 0.3  # the share of one measurement in them, however rare measurements are
_FORGETTING = 2.0  # an old high counts as (then / now) to this power, on a log scale
_MOST_GAIN = 50.0  # a gradient is never scaled up by more than this against its peak
_OUTLIER = 10.0


class Scale(NamedTuple):
    """What is known about the size of one loss and its gradient.

    Dividing a gradient by its recent norm would give every loss the same say, but would also blow
    up the noise of a solved task, and reward a loss for collapsing. So the divisor, `size`, is the
    norm that the gradient would have if the loss were back at its high: the norm of a squared
    error's gradient goes as the root of the loss. Old highs are slowly forgotten, since the first
    steps of a run say little about the rest.

    Attributes:
        size: The divisor. Zero until the gradient has been measured.
        recent: The running root mean square of the norm, over the measured steps.
        level: The running mean of the loss, over the same steps.
        peak: The largest ``recent`` so far.
        high: The largest recent value of the loss.
        signed: Whether the loss has been negative, so that its value cannot show its progress.
        suspect: Whether the last measured norm was an outlier.
        boost: The logarithm of a factor on the loss's weight: see `next_boosts`.
    """

    size: float = 0.0
    recent: float = 0.0
    level: float = 0.0
    peak: float = 0.0
    high: float = 0.0
    signed: bool = False
    suspect: bool = False
    steps: int = 0
    measured_at: int = 0
    measurements: int = 0
    boost: float = 0.0

    @property
    def shows_progress(self) -> bool:
        """Whether `level` over `high` says how far the loss has come."""
        return not self.signed and self.level > 0

    @property
    def shrinkage(self) -> float:
        """How many times shorter the gradient is than at its peak, up to a bound."""
        return min(self.peak / self.recent, _MOST_GAIN)

    def divisor(self, norm: float) -> float:
        """`size`, unless the gradient has the given ``norm`` and that is far larger."""
        return max(self.size, norm / _OUTLIER) if self.size else norm

    def after_step(self, loss: float, norm: float) -> "Scale":
        """Take in a step's loss, and its gradient's norm, which is zero if it was not measured."""
        high = self.high
        if 0 < self.level < high:
            high *= (self.level / high) ** (_FORGETTING / (self.steps + 10))
        high = max(high, min(loss, 4 * high) if high else loss)
        seen = self._replace(high=high, signed=self.signed or loss < 0, steps=self.steps + 1)
        return seen._measured(loss, norm) if norm else seen

    def _measured(self, loss: float, norm: float) -> "Scale":
        is_outlier = norm > _OUTLIER * self.size
        if is_outlier and (self.suspect or not self.size):
            # The first measurement, or two outliers in a row: the loss has a new scale.
            blend, high, is_outlier = 1.0, max(self.high, loss), False
        else:
            by_age = min(1 - _MEMORY ** (self.steps - self.measured_at), _MOST_BLEND)
            blend, high = max(by_age, 1 / (self.measurements + 1)), self.high
            norm = min(norm, _OUTLIER * self.size)
        recent = math.hypot(math.sqrt(1 - blend) * self.recent, math.sqrt(blend) * norm)
        level = self.level + blend * (min(loss, high) - self.level)
        peak = max(self.peak, recent)
        if self.signed or level <= 0:
            size, boost = math.sqrt(recent * peak), 0.0
        else:
            size, boost = recent * math.sqrt(high / level), self.boost
        size = min(max(size, peak / _MOST_GAIN), peak)
        counts = self.steps, self.steps, self.measurements + 1
        return Scale(size, recent, level, peak, high, self.signed, is_outlier, *counts, boost)
