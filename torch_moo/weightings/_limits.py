"""Keep some losses at or under a value, while another weighting lowers the rest."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from torch_moo._errors import InputError, warn
from torch_moo.weightings._balance import Balance
from torch_moo.weightings._per_loss import PerLoss
from torch_moo.weightings._weighting import Measurement, Names, Remarks, Step, Weighting

_MEMORY = 0.7  # per step, of the loss's level and trend
_HORIZON = 10  # steps that the control looks ahead: about as far as momentum carries
_PROPORTIONAL, _INTEGRAL = 1.0, 0.05  # the gains on the logarithm of the weight
_START, _LEAST, _MOST = 0.3, 1e-3, 10.0  # as multiples of the parity
_LONGEST = 3.0  # the limited losses' part of a step, over the others' with no limit
_NOISE, _MARGIN = 3.0, 2.0  # standard deviations of the loss, and standard errors of its mean
_PATIENCE = 200


@dataclass(slots=True)
class Multiplier:
    """A Lagrange multiplier whose logarithm follows the relative excess over the limit.

    The control is proportional plus integral, and the proportional part looks ahead. The excess has
    no unit, and the multiplier is held against the *parity*, the weight that would make the loss's
    gradient as long as the others' sum. So no number here depends on the scale of a loss.

    Attributes:
        level: The loss, smoothed as in Holt's method, which does not lag behind a steady rise.
        trend: Its change per step.
        variance: The running variance of the loss around that line.
        span: The largest distance between ``level`` and the limit.
        weight: The loss's weight in the next step. It is zero while the limit is slack.
        integral: The multiplier without its proportional part. Zero until the limit first binds.
        best: The least ``level`` since the limit was last nearly met.
        stalled: For how many steps ``best`` has hardly moved.
        rivals: How many losses had been measured when it was last steered.
    """

    level: float = 0.0
    trend: float = 0.0
    variance: float = 0.0
    span: float = 0.0
    weight: float = 0.0
    integral: float = 0.0
    best: float = math.inf
    stalled: int = 0
    steps: int = 0
    rivals: int = 0

    def see(self, loss: float, limit: float, has_jumped: bool) -> None:
        """Takes a step's loss. After a jump, the earlier ones no longer describe it."""
        if has_jumped or not self.steps:
            self.level, self.span = loss, min(self.span, abs(loss - limit))
            self.variance = min(self.variance, self.span**2)
        else:
            error = loss - self.level - self.trend
            self.level += self.trend + (1 - _MEMORY**2) * error
            self.trend += (1 - _MEMORY) ** 2 * error
            self.variance += max(0.02, 1 / self.steps) * (error * error - self.variance)
        self.span = max(self.span, abs(self.level - limit))
        self.steps, self.stalled = self.steps + 1, self.stalled + 1
        if self.level <= limit + 0.1 * min(abs(limit), self.span):
            self.best, self.stalled = math.inf, 0
        elif self.level - limit < 0.8 * (self.best - limit):
            self.best, self.stalled = self.level, 0

    def steer(self, limit: float, parity: float, rivals: int, gain: float | None = None) -> None:
        """With a ``gain``, that is the proportional gain, and the trend is not followed."""
        # A short run knows a noisy loss's mean only roughly, so it aims a little under the limit.
        level = self.level + _MARGIN * math.sqrt(self.variance / self.steps)
        ahead = self._excess(level + (0 if gain else _HORIZON) * self.trend, limit)
        if self.integral or ahead > 0:
            integral = self.integral or _START * parity
            integral *= math.exp(_INTEGRAL * self._excess(level, limit))
            # A loss that joins the others may change the common factor on their weights.
            least = _START if rivals > self.rivals > 0 and self.level > limit else _LEAST
            self.integral = min(max(integral, least * parity), _MOST * parity)
            weight = self.integral * math.exp((gain or _PROPORTIONAL) * ahead)
            self.weight = weight if weight > _LEAST * parity else 0.0
        self.rivals = rivals

    def _excess(self, value: float, limit: float) -> float:
        """How far a value is over the limit, relative to the limit, and between -1 and 1.

        A limit of zero has no size, and one far from zero may be mostly an offset. Then the
        distances seen so far stand in for it. A noisy loss is followed more gently.
        """
        unit = max(min(abs(limit), self.span) or self.span, _NOISE * math.sqrt(self.variance))
        return min(max((value - limit) / unit, -1.0), 1.0) if unit else 0.0


class Limited(Weighting):
    """Gives each loss in ``limits`` a `Multiplier`, and leaves the others to ``inner``.

    Args:
        balance: Keeps statistics of all the losses. It is ``inner``, or part of it.
        start: First multipliers, by name.
    """

    name = "balanced"
    stateful = True

    _multipliers: dict[str, Multiplier]
    _clipped_to: float | None
    _excess: float  # what all weights are divided by

    def __init__(self, limits: PerLoss, inner: Weighting, balance: Balance, start: PerLoss) -> None:
        self.limits, self._inner, self._balance, self._start = limits, inner, balance, start
        self.load_state_dict({})

    def check(self, names: Names) -> None:
        for option in (self._balance.priority, self.limits, self._start):
            option.check_names(names)
        self.check_overlap()

    def check_overlap(self) -> None:
        for name in self.limits.by_name.keys() & self._balance.priority.by_name.keys():
            raise InputError(
                f"{name!r} has both a priority and a limit. A loss with a limit gets whatever "
                "weight it takes to meet it, so remove one of the two."
            )

    def wanted(self, names: Names, present: Sequence[int]) -> Sequence[int]:
        return self._balance.wanted(names, present)

    def preview(self, values: Mapping[str, float]) -> None:
        self._balance.preview(values)

    def wants_goal(self) -> bool:
        return self._inner.wants_goal()

    def weights(
        self, names: Names, active: Sequence[bool], measurement: Measurement | None
    ) -> Sequence[float]:
        weights = self._whole_weights(names, active, measurement)
        factor = self._balance.growth / self._excess
        return weights if factor == 1 else [factor * weight for weight in weights]

    def observe(self, step: Step) -> None:
        self._inner.observe(step)
        self._clipped_to = step.clipped_to or self._clipped_to
        limits = self.limits.by_name
        if not limits and not self._multipliers:
            self._excess = self._excess_over_clipping(step.names) if self._clipped_to else 1.0
            return
        self._multipliers = {name: self._multiplier(name) for name in limits}
        losses, parities = step.values(), self._parities(step.names)
        rivals = sum(own.size > 0 for own in self._balance.statistics.values())
        for name, multiplier in self._multipliers.items() if step.taken else ():
            if name in losses and not self._balance.schedule.is_outlier(name):
                multiplier.see(losses[name], limits[name], name in self._balance.jumps)
                if name in parities:
                    multiplier.steer(limits[name], parities[name], rivals)
                    self._warn_if_hopeless(name, multiplier, parities[name])
        self._excess = max(self._excess_length(parities), self._excess_over_clipping(step.names))

    def remarks(self) -> Remarks:
        priority, limits = dict(self._balance.priority), dict(self.limits)
        return self._inner.remarks()._replace(priority=priority, limits=limits)

    def parameters_changed(self) -> None:
        self._inner.parameters_changed()

    def state_dict(self) -> dict[str, Any]:
        return {
            "priority": self._balance.priority.state_dict(),
            "limits": self.limits.state_dict(),
            "multipliers": {name: asdict(each) for name, each in self._multipliers.items()},
            "warned": sorted(self._warned),
            "excess": self._excess,
            "clipped_to": self._clipped_to,
            "inner": self._inner.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        stored = state["multipliers"] if state else {}
        self._multipliers = {name: Multiplier(**fields) for name, fields in stored.items()}
        self._warned = set(state["warned"] if state else ())
        self._excess, self._clipped_to = state.get("excess", 1.0), state.get("clipped_to")
        self._inner.load_state_dict(state["inner"] if state else {})
        if state:
            priority = self._balance.priority
            priority.load_state_dict(state["priority"])
            self.limits.load_state_dict(state["limits"])
            for name in priority.keys() & self.limits.keys():  # The stored one of the two goes.
                del (self.limits if name in state["limits"]["current"] else priority)[name]

    def _whole_weights(
        self, names: Names, active: Sequence[bool], measurement: Measurement | None
    ) -> Sequence[float]:
        limits = self.limits.by_name
        if not limits:
            return self._inner.weights(names, active, measurement)
        free = tuple(
            is_active and k not in limits for k, is_active in zip(names, active, strict=True)
        )
        weights = list(self._inner.weights(names, free, measurement))
        for index, name in enumerate(names):
            if active[index] and name in limits:
                weights[index] = self._multiplier(name).weight
        return weights

    def _multiplier(self, name: str) -> Multiplier:
        first = self._start.by_name.get(name, 0.0)
        return self._multipliers.get(name) or Multiplier(weight=first, integral=first)

    def _parities(self, names: Names) -> dict[str, float]:
        """For each limited loss whose gradient has been measured."""
        known = self._balance.statistics
        norms = [known[name].norm if name in known else 0.0 for name in names]
        free = tuple(
            bool(norm) and k not in self.limits for k, norm in zip(names, norms, strict=True)
        )
        # Where every loss has a limit, they are held against each other.
        others = self._inner.weights(names, free, None) if any(free) else [1.0] * len(names)
        length = math.hypot(*(weight * norm for weight, norm in zip(others, norms, strict=True)))
        pairs = zip(names, norms, strict=True)
        return {k: length / norm for k, norm in pairs if norm and length and k in self.limits}

    def _excess_length(self, parities: dict[str, float]) -> float:
        """What all weights are divided by, so that a large multiplier turns the others down.

        A longer step would be unstable under SGD. It goes by each loss's size, which unlike the
        gradient does not vanish near a loss's minimum.
        """
        known, multipliers = self._balance.statistics, self._multipliers
        lengths = (
            multipliers[name].weight / parity * known[name].size / known[name].norm
            for name, parity in parities.items()
        )
        return max(math.hypot(*lengths) / _LONGEST, 1.0)

    def _excess_over_clipping(self, names: Names) -> float:
        """Clipping gives all long steps one length, and so undoes the weight of a step's only loss.

        So if the losses take turns, all are turned down until the longest gradient just fits.
        """
        balance, known = self._balance, self._balance.statistics
        all_always_come = (s.steps == balance.schedule.steps - s.began for s in known.values())
        if self._clipped_to is None or all(all_always_come):
            return 1.0
        current = set(balance.current())
        weights = self._whole_weights(names, tuple(name in current for name in names), None)
        pairs = zip(names, weights, strict=True)
        lengths = (weight * known[name].norm for name, weight in pairs if weight)
        return max(balance.growth * max(lengths, default=0.0) / self._clipped_to, 1.0)

    def _warn_if_hopeless(self, name: str, multiplier: Multiplier, parity: float) -> None:
        is_hopeless = multiplier.stalled >= _PATIENCE and multiplier.weight > parity
        if is_hopeless and name not in self._warned:
            self._warned.add(name)
            warn(
                f"The limit of {self.limits[name]:.4g} on {name!r} may be out of reach: the loss "
                f"has stalled at {multiplier.level:.4g}, although it now outweighs all the others, "
                "which hardly learn. Raise the limit."
            )
