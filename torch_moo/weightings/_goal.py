"""Move the weights in the direction that lowers a held-out goal."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from torch_moo.weightings._balance import Balance
from torch_moo.weightings._evidence import Evidence, GoalTuning
from torch_moo.weightings._per_loss import PerLoss
from torch_moo.weightings._weighting import (
    GoalReading,
    Measurement,
    Names,
    Remarks,
    Step,
    Weighting,
)

_CLIP = 2.0
_BLEND = 0.3  # per round, of a gradient's growth


@dataclass
class _Course:
    """By name, for the losses that are steered.

    Attributes:
        offsets: The logarithm of a weight over its anchor, which is what it would be with no goal.
        moved: How far the goal has moved the logarithm of a weight.
        anchors: The logarithms of the anchors at the latest round.
        growths: The running mean of how much a gradient's log size outgrows the others' in a round.
        owed: Those that the round still lacks. ``None`` until it has called the goal.
        rate, highest_rate: The latest learning rate, and the highest so far.
    """

    offsets: dict[str, float] = field(default_factory=dict)
    moved: dict[str, float] = field(default_factory=dict)
    anchors: dict[str, float] = field(default_factory=dict)
    growths: dict[str, float] = field(default_factory=dict)
    owed: list[str] | None = None
    rounds: int = 0
    rate: float = 0.0
    highest_rate: float = 0.0


class Goal(Weighting):
    """Starts from the weights of ``start``, or else of ``balance``, and follows the `Evidence`."""

    name = "goal"
    stateful = True
    tuning = GoalTuning()

    _cached: tuple[Sequence[float], Sequence[float]] | None

    def __init__(self, balance: Balance, start: PerLoss) -> None:
        self._balance, self._start = balance, start
        self.load_state_dict({})

    def check(self, names: Names) -> None:
        self._balance.check(names)

    def wanted(self, names: Names, present: Sequence[int]) -> Sequence[int]:
        return self._balance.wanted(names, present)

    def wants_goal(self) -> bool:
        return self._balance.schedule.is_due and self._course.owed is None

    def weights(
        self, names: Names, active: Sequence[bool], measurement: Measurement | None
    ) -> Sequence[float]:
        balanced = self._balance.weights(names, active, measurement)
        if self._cached is None or self._cached[0] is not balanced:
            chosen = [name for name, is_active in zip(names, active, strict=True) if is_active]
            norms = {} if measurement is None else measurement.norms(names)
            by_name = self._moved(self._anchors(chosen, norms))
            self._cached = balanced, [by_name.get(k, 0.0) * (k in chosen) for k in names]
        return self._cached[1]

    def observe(self, step: Step) -> None:
        schedule, course, tuning = self._balance.schedule, self._course, self.tuning
        was_due = schedule.is_due
        self._balance.observe(step)
        if step.measurement is not None:
            gap = tuning.free_gap if step.has_one_loss_per_call() else tuning.gap
            schedule.plan(max(gap, schedule.start // tuning.rounds))
        # In the first round, the optimizer has no moments yet that could shape the sketches.
        if step.reading is not None and schedule.start:
            self._take_in(step.reading)
        is_complete = not course.owed and step.measurement is not None
        if course.owed is not None and (is_complete or (schedule.is_due and not was_due)):
            course.owed, self._cached = None, None
            self._steer()

    def remarks(self) -> Remarks:
        return Remarks(verdicts={name: math.exp(x) for name, x in self._course.moved.items()})

    def parameters_changed(self) -> None:
        self._balance.parameters_changed()
        self._evidence, self._course.owed = Evidence(self.tuning), None

    def state_dict(self) -> dict[str, Any]:
        own = {"course": asdict(self._course), "evidence": self._evidence.state_dict()}
        return self._balance.state_dict() | own

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """It may be of a run that had no goal."""
        self._balance.load_state_dict(state)
        self._course = _Course(**copy.deepcopy(state.get("course", {})))
        self._evidence, self._cached = Evidence(self.tuning, state.get("evidence")), None

    def _anchors(self, chosen: Sequence[str], norms: Mapping[str, float]) -> dict[str, float]:
        """Of these losses, and of the others that still come."""
        names = list(dict.fromkeys([*chosen, *self._balance.current()]))
        given, start = self._balance.priorities(names), self._start.by_name
        if start.keys() & given.keys():
            return {name: value * start.get(name, 1.0) for name, value in given.items()}
        return self._balance.weigh(names, norms)

    def _moved(self, anchors: dict[str, float]) -> dict[str, float]:
        """With the offsets, and scaled so that the step keeps its length."""
        offsets, known = self._course.offsets, self._balance.statistics
        moved = {name: weight * math.exp(offsets.get(name, 0)) for name, weight in anchors.items()}
        before, after = (
            math.hypot(*(weight * known[k].norm for k, weight in weights.items() if k in known))
            for weights in (anchors, moved)
        )
        return {name: weight * (before / after if after else 1) for name, weight in moved.items()}

    def _take_in(self, reading: GoalReading) -> None:
        course = self._course
        course.rate, course.highest_rate = reading.rate, max(reading.rate, course.highest_rate)
        if reading.goal is not None:
            self._evidence.see(None, reading.goal)
            course.owed = self._balance.current()
        for name, sketch in reading.losses.items():
            self._evidence.see(name, sketch)
        if course.owed:
            course.owed = [name for name in course.owed if name not in reading.losses]

    def _steer(self) -> None:
        course, tuning, evidence = self._course, self.tuning, self._evidence
        anchors = self._anchors((), {})
        names = [name for name, anchor in anchors.items() if anchor and name in evidence.sketches]
        if len(names) < 2 or None not in evidence.sketches:
            return
        course.rounds += 1
        logs = np.log([anchors[name] for name in names])
        offsets = np.array([course.offsets.get(name, 0.0) for name in names])
        moved = np.array([course.moved.get(name, 0.0) for name in names])
        trust = max(evidence.trust, 0.0 if self._start else tuning.credit**course.rounds)
        # As far as the goal is trusted, a weight stays where it is when its anchor moves.
        drift = logs - [course.anchors.get(k, log) for k, log in zip(names, logs, strict=True)]
        offsets -= tuning.stay * trust * drift
        for name, growth in _centred(names, -drift).items():
            course.growths[name] = _BLEND * growth + (1 - _BLEND) * course.growths.get(name, 0.0)

        signal = self._signal(names, np.exp(logs + offsets))
        decay = course.rate / course.highest_rate if course.highest_rate else 1.0
        change = tuning.rate * decay * (trust * signal - tuning.pull * moved.clip(-1, 1))
        course.offsets.update(_centred(names, offsets + change))
        course.moved.update(_centred(names, moved + change))
        course.anchors = dict(zip(names, logs.tolist(), strict=True))

    def _signal(self, names: list[str], weights: np.ndarray) -> np.ndarray:
        """For each loss, a number of about size 1 that is positive if more weight would help."""
        course, tuning = self._course, self.tuning
        cosines = self._evidence.cosines(names)
        # A common factor on the weights is the learning rate's business.
        lengths = weights * [np.linalg.norm(self._evidence.sketches[name]) for name in names]
        cosines -= lengths * (cosines @ lengths) / (lengths @ lengths)
        signal = (cosines / math.sqrt(np.mean(cosines**2) + tuning.faint**2)).clip(-_CLIP, _CLIP)
        # A gradient cannot show what a term that runs away will do to the goal.
        brake = tuning.brake * np.maximum([course.growths[name] for name in names], 0)
        return np.where(signal < 0, np.minimum(signal + brake, 0), signal)


def _centred(names: list[str], logs: np.ndarray) -> dict[str, float]:
    return dict(zip(names, (logs - logs.mean()).tolist(), strict=True))
