"""What is known about the size of one loss and its gradient."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """The constants of the rule of `Balance`. The ablation benchmark turns each part off.

    Attributes:
        blend: The share of one measurement in the running means, however rare measurements are.
        memory: Their memory per step, if measurements are frequent.
        fading: A gradient is divided by its length times (high / level) to this power.
        forgetting: An old high counts as (then / now) to this power, on a log scale.
        zero: A loss whose first value is under this share of its high never forgets that high.
        follows_jumps: Whether a sudden change of a loss is taken for a change of its unit.
        rise: A loss that has risen this many times over its first value began solved.
        absence: A loss that has been away for this many of its usual gaps is left out.
        boost: How strongly a loss that lags is favoured while the gradients cancel.
        boost_steps: The steps over which a boost builds up, or fades.
        most_boost: Its bound, as a factor either way.
        heeds_cancelling: Whether weighted gradients that largely cancel call for measuring sooner.
        youth: A gap between measurements is at least allowed to be this share of the run so far.
    """

    blend: float = 0.5
    memory: float = 0.9
    fading: float = 0.5
    forgetting: float = 2.0
    zero: float = 1e-4
    follows_jumps: bool = True
    rise: float = 10.0
    absence: float = 32.0
    boost: float = 8.0
    boost_steps: float = 200.0
    most_boost: float = 10.0
    heeds_cancelling: bool = True
    youth: float = 0.1


@dataclass(slots=True)
class Gauge:
    """Dividing a gradient by its recent norm would give every loss the same say.

    But that would also blow up the noise of a solved task, and reward a loss for collapsing. So
    the divisor, `size`, is the norm that the gradient would have if the loss were back at its
    high: the norm of a squared error's gradient goes as the root of the loss. Old highs are
    forgotten, since the first steps of a run say little about the rest.

    Attributes:
        first: The loss's first value.
        high: Its largest recent value.
        low: Its least value, or zero.
        level: Its running mean, over the measured steps.
        norm: The running root mean square of its gradient's norm. Zero until that is measured.
        size: The divisor.
        boost: The logarithm of a factor on the loss's weight.
        steps: Those that had the loss.
        measured_at: Their number at the last measurement.
        began, seen: The first and the latest step of the run that had it.
    """

    first: float
    began: int
    seen: int = 0
    high: float = 0.0
    low: float = 0.0
    level: float = 0.0
    norm: float = 0.0
    size: float = 0.0
    boost: float = 0.0
    steps: int = 0
    measured_at: int = 0
    measurements: int = 0

    @property
    def shows_progress(self) -> bool:
        """Whether `level` over `high` says how far the loss has come. A signed loss has no zero."""
        return self.level > 0 and self.low > -0.01 * self.high

    def began_solved(self, tuning: Tuning) -> bool:
        """A first value of zero may be followed by rounding errors of either sign."""
        return self.high > tuning.rise * abs(self.first) and (self.shows_progress or not self.first)

    def is_gone(self, now: int, tuning: Tuning) -> bool:
        usual_gap = (self.seen - self.began + 1) / max(self.steps, 1)
        return now - self.seen > tuning.absence * usual_gap

    def see(self, loss: float, now: int, has_say: bool, tuning: Tuning) -> None:
        high = self.high
        # One that began at zero is only disturbed by the others, and would be held ever tighter.
        keeps_high = has_say and abs(self.first) < tuning.zero * high
        if 0 < self.level < high and not keeps_high:
            high *= (self.level / high) ** (tuning.forgetting / (self.steps + 10))
        self.high, self.seen = max(high, loss), now
        self.steps += 1
        if loss < self.low:
            self.low = loss

    def jump(self, factor: float) -> None:
        """Bad batches, or a new unit. Either way, the loss has not come any further or less far."""
        self.high, self.low, self.level = (factor * x for x in (self.high, self.low, self.level))

    def measure(self, loss: float, norm: float, is_new_scale: bool, tuning: Tuning) -> None:
        by_age = min(1 - tuning.memory ** (self.steps - self.measured_at), tuning.blend)
        blend = 1.0 if is_new_scale else max(by_age, 1 / (self.measurements + 1))
        self.norm = math.hypot(math.sqrt(1 - blend) * self.norm, math.sqrt(blend) * norm)
        self.level += blend * (min(loss, self.high) - self.level)
        self.size = self.norm
        if self.shows_progress:
            self.size *= max(self.high / self.level, 1.0) ** tuning.fading
        else:
            self.boost = 0.0
        self.measured_at, self.measurements = self.steps, self.measurements + 1
