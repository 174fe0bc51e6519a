"""The rule of ``Balanced``: relative progress on all losses, unless they oppose each other."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from torch_moo import qp
from torch_moo.weightings._conflicts import Conflicts, Holds
from torch_moo.weightings._per_loss import PerLoss
from torch_moo.weightings._schedule import Schedule
from torch_moo.weightings._statistics import Statistics
from torch_moo.weightings._tuning import Tuning
from torch_moo.weightings._weighting import Measurement, Names, Remarks, Step, Weighting

_OUTLIER = 10.0  # a gradient that is measured to be longer than this many sizes is cut back


class Balance(Weighting):
    """Weighs each loss by ``priority * exp(boost + tilt) / size``, from its `Statistics`.

    That ignores the losses' scales. But a loss that blocks another (see `Conflicts`) gets no more
    weight than that one, so the two keep the ratio of the coefficients that the user wrote. A
    signed loss that has not fallen keeps its coefficient, against the mean of the others.
    The weights are scaled to a geometric mean of 1, and change only when gradients are measured.

    Args:
        priority: The user's, which may change between steps. With any, no weight is held.
        limits: These losses are weighted by other means. Only their statistics are kept.
        mode: ``"exact"`` turns each step so that it raises no loss of the highest priority.
            ``"auto"`` plans the rounds by the run's age.
        is_scale_free: Whether the optimizer undoes a common factor on the weights, as Adam does.

    Attributes:
        growth: A common factor for all weights. Adam divides by the root mean square of gradients
            up to a thousand steps old, so without it the steps would shrink as the losses fall.
        jumps: The losses that jumped in the latest step.
    """

    name = "balance"
    stateful = True
    tuning = Tuning()

    statistics: dict[str, Statistics]
    jumps: list[str]
    _cached: tuple[object, Sequence[float]] | None
    _values: dict[str, float]

    def __init__(self, priority: PerLoss, limits: PerLoss, mode: str, is_scale_free: bool) -> None:
        self.priority, self._limits = priority, limits
        self._mode, self._is_scale_free = mode, is_scale_free
        self.load_state_dict({})

    def wanted(self, names: Names, present: Sequence[int]) -> Sequence[int]:
        return self.schedule.wanted(names, present)

    def preview(self, values: Mapping[str, float]) -> None:
        self._values, self._cached = {name: abs(x) for name, x in values.items() if x}, None

    def weights(
        self, names: Names, active: Sequence[bool], measurement: Measurement | None
    ) -> Sequence[float]:
        key = names, active, self.priority.by_name.copy(), self._limits.by_name.copy()
        if measurement is None and self._cached is not None and self._cached[0] == key:
            return self._cached[1]
        chosen = [name for name, is_active in zip(names, active, strict=True) if is_active]
        by_name = self.weigh(chosen, {} if measurement is None else measurement.norms(names))
        weights = [by_name.get(name, 0.0) for name in names]
        if measurement is None:
            self._cached = key, weights
        elif self._mode == "exact":
            given, held = self.priorities(chosen), set[str]().union(*self.remarks().held)
            if (top := np.array([given.get(k) == 1 and k not in held for k in names])).any():
                weights = (weights + qp.lift(measurement.gram, np.array(weights), top)).tolist()
        return weights

    def weigh(self, names: Sequence[str], norms: Mapping[str, float]) -> dict[str, float]:
        """Returns the weights of the losses in a step, given any ``norms`` that it has measured."""
        known = (name for name in (*self.current(), *names) if name in self.statistics)
        sizes = {name: size for name in known if (size := self.statistics[name].size)}
        for name, norm in norms.items():
            sizes[name] = max(sizes[name], norm / _OUTLIER) if name in sizes else norm
        guess = {} if sizes else {k: self._values[k] for k in names if k in self._values}
        given, logs = self.priorities([*sizes, *names]), self._log_weights(sizes or guess)[0]
        # A value near zero may be a rounding error with a long gradient, so it gets at most 1.
        top = max(logs.values(), default=0.0) if min(guess.values(), default=1) < 1e-3 else 0.0
        return {k: given[k] * math.exp(logs.get(k, 0.0) - top) for k in names if k in given}

    def current(self) -> list[str]:
        """Returns the losses that have a gradient on the shared parameters, and still come."""
        now, tuning = self.schedule.steps, self.tuning
        return [k for k, s in self.statistics.items() if s.size and not s.is_gone(now, tuning)]

    def priorities(self, names: Iterable[str]) -> dict[str, float]:
        """Returns those of the balanced losses among ``names``, scaled so that the highest is 1."""
        priority, limits = self.priority.by_name, self._limits.by_name
        given = {name: priority.get(name, 1.0) for name in names if name not in limits}
        highest = max(given.values(), default=0.0)
        return {name: value / highest for name, value in given.items() if value}

    def observe(self, step: Step) -> None:
        schedule, now, losses = self.schedule, self.schedule.steps, step.values()
        self.jumps = schedule.observe(step)
        for name, loss in losses.items():
            if (own := self.statistics.get(name)) is None:
                own = self.statistics[name] = Statistics(loss, now)
            own.seen, own.steps = now, own.steps + 1
            if name in self.jumps:
                own.restart()
            if not schedule.is_outlier(name):
                own.update(loss, self.tuning)
        if step.measurement is not None:
            self._learn(step.names, step.measurement, losses)
        if step.measurement is not None or len(losses) < len(self.statistics):
            self._cached = None

    def remarks(self) -> Remarks:
        given, known = self.priorities(sizes := self._sizes()), self.statistics
        kept = [k for k in given if not (self.priority or known[k].reliability(self.tuning))]
        return Remarks(held=self._log_weights(sizes)[1], kept=kept if len(given) > 1 else ())

    def state_dict(self) -> dict[str, Any]:
        return {
            "schedule": self.schedule.state_dict(),
            "statistics": {name: asdict(own) for name, own in self.statistics.items()},
            "conflicts": self.conflicts.state_dict(),
            "growth": self.growth,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        state = state or {"schedule": None, "statistics": {}, "conflicts": None, "growth": 1.0}
        self.schedule, self.conflicts = Schedule(state["schedule"]), Conflicts(state["conflicts"])
        self.statistics = {name: Statistics(**own) for name, own in state["statistics"].items()}
        self.growth, self.jumps, self._values, self._cached = state["growth"], [], {}, None

    def _sizes(self) -> dict[str, float]:
        return {name: self.statistics[name].size for name in self.current()}

    def _log_weights(self, sizes: Mapping[str, float]) -> tuple[dict[str, float], Holds]:
        """Returns them without the priorities, and the holds that have lowered one."""
        given, tuning, held = self.priorities(sizes), self.tuning, Holds()
        known = {name: self.statistics[name] for name in given if name in self.statistics}
        logs = {name: -math.log(sizes[name]) for name in given}
        logs |= {name: logs[name] + own.boost + own.tilt for name, own in known.items()}
        # A loss that began at zero has a short gradient only until the others have disturbed it.
        zeros = [name for name, own in known.items() if own.began_at_zero(tuning)]
        others = {name: value for name, value in given.items() if name not in zeros} or given
        if not self.priority.by_name:
            shares = given | {name: own.reliability(tuning) for name, own in known.items()}
            typical = _mean(logs, {name: shares[name] for name in others})
            logs = {name: shares[name] * (log - typical) for name, log in logs.items()}
            held = self.conflicts.lower(logs)
            logs |= {name: min(logs[name], _mean(logs, others)) for name in zeros}
        typical = _mean(logs, others)
        return {name: log - typical for name, log in logs.items()}, held

    def _learn(self, names: Names, measurement: Measurement, losses: dict[str, float]) -> None:
        gaps, tuning, gram = {}, self.tuning, measurement.gram
        for row in measurement.fresh:
            own = self.statistics.get(name := names[row])
            if own and gram[row, row] and not (own.size and self.schedule.is_outlier(name)):
                gaps[name], own.has_head = own.steps - own.measured_at, row in measurement.heads
                own.measure(losses.get(name, own.value), math.sqrt(gram[row, row]), tuning)
        logs, held = self._log_weights(self._sizes())
        given = self.priorities(logs)
        rows = {name: row for row, name in enumerate(names) if name in logs and gram[row, row]}
        weights = np.zeros(len(names))
        weights[list(rows.values())] = [given[name] * math.exp(logs[name]) for name in rows]
        if len(rows) > 1 and gaps:
            self.conflicts.update(gram, measurement.is_fresh(), gap := min(gaps.values()))
            self.conflicts.review(rows, weights, self.statistics, gap, tuning)
            cancelled = 1 - weights @ gram @ weights / (weights**2 @ gram.diagonal())
            self._adjust_shares(rows, max(float(cancelled), 0.0), gaps)
        free = given.keys() - set[str]().union(*held)
        if self._is_scale_free and len(given) > 1:
            logs = {k: self.statistics[k].log_growth(tuning) * (k in free) for k in given}
            self.growth = math.exp(_bounded(_mean(logs, given), tuning.most_growth))
        if self._mode == "auto":
            self.schedule.plan_by_age(len(names))

    def _adjust_shares(self, names: Iterable[str], cancelled: float, gaps: dict[str, int]) -> None:
        """Sets each loss's tilt and boost, given the share of the weighted gradients that cancels.

        Tasks with heads of their own are *tilted* to weights that go by their values.
        Where gradients cancel, training stands still and no size changes, so the losses that have
        fallen least get a *boost*. That frees a physics-informed network which has solved its
        equation by a constant.
        """
        tuning, known = self.tuning, self.statistics
        given = {k: value for k, value in self.priorities(names).items() if known[k].is_positive}
        tasks = {k: value for k, value in given.items() if known[k].has_head}
        gains = {k: known[k].log_gain(tuning) for k in tasks}
        falls = {k: known[k].fall_from(known[k].high) for k in given}
        mean_gain, mean_fall = _mean(gains, tasks), _mean(falls, given)
        for name, gap in gaps.items():
            own, gain = known[name], gains.get(name, mean_gain) - mean_gain
            own.tilt = _bounded(gain, tuning.most_tilt)
            lag = given.get(name, 0.0) * (mean_fall - falls.get(name, 0.0))
            change = tuning.boost * cancelled * lag - own.boost
            own.boost += (1 - math.exp(-gap / tuning.boost_steps)) * change
            own.boost = _bounded(own.boost, tuning.most_boost)


def _mean(values: Mapping[str, float], weights: Mapping[str, float]) -> float:
    total = sum(weight * values[name] for name, weight in weights.items())
    return total / (sum(weights.values()) or 1.0)


def _bounded(log: float, factor: float) -> float:
    return min(max(log, -math.log(factor)), math.log(factor))
