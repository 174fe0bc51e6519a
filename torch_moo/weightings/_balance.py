"""An even say for each loss, whatever its unit."""

import math
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from torch_moo import qp
from torch_moo.weightings._gauge import Gauge, Tuning
from torch_moo.weightings._per_loss import PerLoss
from torch_moo.weightings._schedule import Schedule, refresh_period
from torch_moo.weightings._weighting import Measurement, Names, Step, Weighting

_OUTLIER = 10.0  # a gradient that is measured to be longer than this many sizes is cut back
_SHORTEST_GAP = 4
_OLD_AGE = 4  # the longest gap of a long run, in refresh periods


class Balance(Weighting):
    """Divides each gradient by its `Gauge`'s size, and scales all to a typical size.

    The losses are read after the pass, so a step's weights come from the steps before it.

    Args:
        priority: The user's, which may change between steps.
        apart: The losses that are weighted by other means. They are gauged, but get no say here.
        protects: Whether to turn each step so that it raises no loss of the highest priority.
            That needs a measurement in every step.
        is_scale_free: Whether the optimizer undoes a common factor on the weights, as Adam does.
        paces: Whether to plan the rounds. If not, the schedule keeps to its own fixed gaps.
    """

    name = "balance"
    stateful = True
    tuning = Tuning()

    gauges: dict[str, Gauge]
    jumps: dict[str, float]  # of the latest step
    _together: set[str]  # the losses that were measured since the parameters last changed
    _cached: tuple[object, Sequence[float]] | None

    def __init__(
        self,
        priority: PerLoss,
        apart: Container[str] = (),
        protects: bool = False,
        is_scale_free: bool = True,
        paces: bool = True,
    ) -> None:
        self.priority, self._apart = priority, apart
        self._protects, self._is_scale_free, self._paces = protects, is_scale_free, paces
        self.load_state_dict({})

    def check(self, names: Names) -> None:
        self.priority.check_names(names)

    def wanted(self, names: Names, present: Sequence[int]) -> Sequence[int]:
        return self.schedule.wanted(names, present)

    def preview(self, values: Mapping[str, float]) -> None:
        self._values, self._cached = {name: abs(x) for name, x in values.items() if x}, None

    def weights(
        self, names: Names, active: Sequence[bool], measurement: Measurement | None
    ) -> Sequence[float]:
        key = names, active, self.priority.by_name.copy()
        if measurement is None and self._cached is not None and self._cached[0] == key:
            return self._cached[1]
        chosen = [name for name, is_active in zip(names, active, strict=True) if is_active]
        by_name = self.weigh(chosen, {} if measurement is None else measurement.norms(names))
        weights = [by_name.get(name, 0.0) for name in names]
        if measurement is None:
            self._cached = key, weights
        elif self._protects and any(weights):
            says = self.says(chosen)
            highest = np.array([says.get(name) == 1 for name in names])
            weights = (weights + qp.lift(measurement.gram, np.array(weights), highest)).tolist()
        return weights

    def weigh(self, names: Sequence[str], norms: Mapping[str, float]) -> dict[str, float]:
        """The weights of the losses in a step, given any ``norms`` that it has measured."""
        if len(names) == 1 and self._together <= set(names):
            return self.says(names)  # Its head cannot yet be told from the shared parameters.
        known = (name for name in (*self.current(), *names) if name in self.gauges)
        sizes = {name: self.gauges[name].size for name in known if self.gauges[name].size}
        sizes.update({name: self._size_given(name, norm) for name, norm in norms.items()})
        if not sizes:
            sizes = {name: self._values[name] for name in names if name in self._values}
        says, weights = self.says([*sizes, *names]), self._from_sizes(sizes)
        return {name: weights.get(name, says[name]) for name in names if name in says}

    def current(self) -> list[str]:
        """The losses that have a gradient on the shared parameters, and still come."""
        now, tuning = self.schedule.steps, self.tuning
        return [
            k for k, gauge in self.gauges.items() if gauge.size and not gauge.is_gone(now, tuning)
        ]

    def take_turns(self) -> bool:
        """Whether some loss has been missing from a step since it first came."""
        return any(g.steps < self.schedule.steps - g.began for g in self.gauges.values())

    def says(self, names: Iterable[str]) -> dict[str, float]:
        """The priorities of those that have a say, scaled so that the highest is 1."""
        priority = self.priority.by_name
        given = {name: priority.get(name, 1.0) for name in names if name not in self._apart}
        highest = max(given.values(), default=0.0)
        return {name: value / highest for name, value in given.items() if value}

    def observe(self, step: Step) -> None:
        schedule, tuning, losses = self.schedule, self.tuning, step.values()
        shifted, now = set(schedule.shifts), schedule.steps
        self.jumps = schedule.observe(step)
        if not tuning.follows_jumps:
            self.jumps, shifted, schedule.shifts = {}, set(), {}
        for name, loss in losses.items():
            if (gauge := self.gauges.get(name)) is None:
                gauge = self.gauges[name] = Gauge(loss, now)
            if name in self.jumps:
                gauge.jump(math.exp(self.jumps[name]))
            gauge.see(loss, now, name not in self._apart, tuning)
        if step.measurement is not None:
            self._learn(step, step.measurement, losses, shifted)
        if step.measurement is not None or self.jumps or len(losses) < len(self.gauges):
            self._cached = None

    def parameters_changed(self) -> None:
        """The gauges adapt to that by themselves."""
        self._together, self._cached = set(), None

    def forget_weights(self) -> None:
        """The losses that are ``apart`` have changed."""
        self._cached = None

    def state_dict(self) -> dict[str, Any]:
        return {
            "schedule": self.schedule.state_dict(),
            "gauges": {name: asdict(gauge) for name, gauge in self.gauges.items()},
            "together": sorted(self._together),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.schedule = Schedule(state["schedule"] if state else None)
        self.gauges = {k: Gauge(**each) for k, each in (state["gauges"] if state else {}).items()}
        self.jumps, self._values = {}, {}
        self._together, self._cached = set(state["together"] if state else ()), None

    def _size_given(self, name: str, norm: float) -> float:
        gauge = self.gauges.get(name)
        if gauge is None or not gauge.size:
            return norm
        if name in self.schedule.shifts:
            return norm * gauge.size / gauge.norm
        return max(gauge.size, norm / _OUTLIER)

    def _from_sizes(self, sizes: Mapping[str, float]) -> dict[str, float]:
        """Each gradient is scaled to a typical size, so losses of one size are simply added."""
        says, gauges = self.says(sizes), self.gauges
        if len(says) < 2:
            return says
        logs = {k: math.log(sizes[k]) - (gauges[k].boost if k in gauges else 0) for k in says}
        # Scaling up a loss that began solved would scale down the others, and with them the step.
        solved = [k for k in says if k in gauges and gauges[k].began_solved(self.tuning)]
        if solved and not self._is_scale_free and len(solved) < len(says):
            least = _mean(logs, {name: say for name, say in says.items() if name not in solved})
            logs.update({name: max(logs[name], least) for name in solved})
        typical = _mean(logs, says)
        return {name: say * math.exp(typical - logs[name]) for name, say in says.items()}

    def _learn(
        self, step: Step, measurement: Measurement, losses: dict[str, float], shifted: set[str]
    ) -> None:
        gaps = {}
        for name, norm in measurement.norms(step.names).items():
            self._together.add(name)
            gauge = self.gauges.get(name)
            # Whether a jump will last is known only at the next step.
            if gauge is None or (gauge.size and name in self.jumps and name not in shifted):
                continue
            gaps[name] = gauge.steps - gauge.measured_at
            is_new_scale = name in shifted or not gauge.size
            gauge.measure(losses.get(name, gauge.level), norm, is_new_scale, self.tuning)
        self._boost(step.names, measurement.gram, gaps)
        if self._paces:
            self.schedule.plan(self._next_gap(step, measurement.gram))

    def _boost(self, names: Names, gram: np.ndarray, gaps: Mapping[str, int]) -> None:
        """Where the weighted gradients cancel, training stands still, and no size changes.

        That would leave a loss stranded: a physics-informed network, say, that solves its equation
        with a constant and ignores its initial value. So the weights shift slowly towards the
        losses that have fallen least, which moves the point where they cancel.
        """
        gauges, tuning = self.gauges, self.tuning
        rows = {k: row for row, k in enumerate(names) if gram[row, row] and k in gauges}
        says = {k: say for k, say in self.says(rows).items() if gauges[k].shows_progress}
        if len(says) < 2:
            return
        weights = np.zeros(len(names))
        for name, weight in self._from_sizes({k: gauges[k].size for k in says}).items():
            weights[rows[name]] = weight
        cancelled = max(0.0, 1 - float(weights @ gram @ weights / (weights**2 @ gram.diagonal())))
        lags = {name: math.log(gauges[name].level / gauges[name].high) for name in says}
        mean, most = _mean(lags, says), math.log(tuning.most_boost)
        for name in says.keys() & gaps.keys():
            wanted, gauge = (
                tuning.boost * cancelled * says[name] * (lags[name] - mean),
                gauges[name],
            )
            gauge.boost += (1 - math.exp(-gaps[name] / tuning.boost_steps)) * (wanted - gauge.boost)
            gauge.boost = min(max(gauge.boost, -most), most)

    def _next_gap(self, step: Step, gram: np.ndarray) -> int:
        """It doubles, unless the weighted gradients largely cancel: old weights are then unsafe.

        Gradients change quickly in a young run, so the gap also stays below a share of its age.
        That share is smaller for few losses, which are cheap to measure. Unsafe weights shorten
        the gap, but not below m: a round costs m passes, so a step averages two at most.
        """
        m, schedule, tuning = len(step.names), self.schedule, self.tuning
        # A limit that binds cancels the others by design, and has its own control.
        says = self.says(name for name in step.names if name in self.gauges)
        weights = np.array(step.weights) * [name in says for name in step.names]
        is_unsafe = tuning.heeds_cancelling and qp.largely_cancel(gram, weights)
        gap = max(schedule.gap // 4, m, _SHORTEST_GAP) if is_unsafe else 2 * schedule.gap
        share = min(max(m / 30, tuning.youth), 1.0) if len(says) > 1 else 1.0
        age, period = schedule.start * share, refresh_period(m)
        by_age = min(age, max(period, age / 2), _OLD_AGE * period)
        return max(min(gap, int(by_age)), max(m // 5, 2) if schedule.start > 1 else 1)


def _mean(values: Mapping[str, float], weights: Mapping[str, float]) -> float:
    return sum(weight * values[name] for name, weight in weights.items()) / sum(weights.values())
