"""Move the weights in the direction that lowers a validation loss."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from torch_moo.weightings import _weighting as base
from torch_moo.weightings._backstop import Backstop
from torch_moo.weightings._balance import Balance
from torch_moo.weightings._per_loss import PerLoss

_GAP, _FREE_GAP = 10, 4  # steps between rounds. The second is for calls of one loss each.
_ROUNDS = 60  # Later on, a gap is the run's age divided by this.
_MEMORY = 0.97  # per round, of the goal's agreement with itself
_FAINT = 0.05  # Cosines under this are not scaled up to full size.


@dataclass(frozen=True)
class GoalTuning:
    """The ablation benchmark turns each part off. A *round* measures each loss and the goal once.

    Attributes:
        rate: The change of a log weight in one round, for a signal of 1.
        pull: The largest signal back to the base weights. A steady one above it goes any distance.
        doubt: The standard errors by which the goal has to agree with itself to be trusted.
        early_trust: If the base weights are a guess, the least trust is this to the rounds' power.
        early_gap: In that case, the gaps between the first rounds are this share of the run's age.
        brake: In that case too, the gain on a log weight for its loss's `Statistics.surge`. Base
            weights fall as a loss rises, so a penalty that the goal dislikes could run away.
        worse: The standard errors by which the goal has to rise for the `Backstop` to act.
    """

    rate: float = 0.5
    pull: float = 0.2
    doubt: float = 1.2
    early_trust: float = 0.96
    early_gap: float = 0.2
    brake: float = 16.0
    worse: float = 3.0


@dataclass
class _State:
    """What the rounds so far have shown.

    Attributes:
        offsets: By name, the logarithm of a weight over its base weight.
        sketches: By name, that of the loss's latest gradient.
        goal: That of the goal's, of unit length, and ``value`` is the goal's value then.
        agreement: Discounted sums of the cosine of each with the one before, and of its square.
        owed: The losses that the round still lacks. ``None`` until it has called the goal.
        rate, highest_rate: The latest learning rate, and the highest so far.
    """

    offsets: dict[str, float] = field(default_factory=dict)
    sketches: dict[str, np.ndarray] = field(default_factory=dict)
    goal: np.ndarray | None = None
    value: float = 0.0
    agreement: tuple[float, float] = (0.0, 0.0)
    owed: list[str] | None = None
    rounds: int = 0
    rate: float = 0.0
    highest_rate: float = 0.0


class Goal(base.Weighting):
    """Multiplies base weights, those of ``start`` or else of ``balance``, by learnt factors.

    A factor grows if its loss's gradient agrees with the goal's more than the whole step does.
    `Limited` stands around it, and asks ``balance`` itself what to check and to measure.
    """

    name = "goal"
    stateful = True
    tuning = GoalTuning()

    _cached: tuple[Sequence[float], Sequence[float]] | None

    def __init__(self, balance: Balance, start: PerLoss) -> None:
        self._balance, self._start = balance, start
        self.load_state_dict({})

    def wants_goal(self) -> bool:
        return self._balance.schedule.is_due and self._state.owed is None

    def weights(
        self, names: base.Names, active: Sequence[bool], measurement: base.Measurement | None
    ) -> Sequence[float]:
        balanced = self._balance.weights(names, active, measurement)
        if self._cached is None or self._cached[0] is not balanced:
            chosen = [name for name, is_active in zip(names, active, strict=True) if is_active]
            norms = {} if measurement is None else measurement.norms(names)
            by_name = self._moved(self._base_weights(chosen, norms))
            self._cached = balanced, [by_name.get(k, 0.0) * (k in chosen) for k in names]
        return self._cached[1]

    def observe(self, step: base.Step) -> None:
        schedule, state = self._balance.schedule, self._state
        was_due = schedule.is_due
        self._balance.observe(step)
        if step.measurement is not None:
            early = 1 + schedule.start * self.tuning.early_gap if self._is_guess() else _GAP
            gap = _FREE_GAP if step.has_one_loss_per_call() else int(min(early, _GAP))
            schedule.plan(max(gap, schedule.start // _ROUNDS))
        # In the first round, the optimizer has no moments yet that could shape the sketches.
        if step.reading is not None and schedule.start:
            self._take_in(step.reading)
        is_complete = not state.owed and step.measurement is not None
        if state.owed is not None and (is_complete or (schedule.is_due and not was_due)):
            state.owed, self._cached = None, None
            self._steer(schedule.due - schedule.start)

    def remarks(self) -> base.Remarks:
        return base.Remarks(verdicts={k: math.exp(x) for k, x in self._state.offsets.items()})

    def parameters_changed(self) -> None:
        self._state.sketches, self._state.goal, self._state.owed = {}, None, None

    def state_dict(self) -> dict[str, Any]:
        own = {"goal": asdict(self._state), "backstop": asdict(self._backstop)}
        return self._balance.state_dict() | own

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """It may be of a run that had no goal."""
        self._balance.load_state_dict(state)
        self._state = _State(**copy.deepcopy(state.get("goal", {})))
        self._balance.conflicts.offsets = self._state.offsets
        self._backstop, self._cached = Backstop(**state.get("backstop", {})), None

    def _is_guess(self) -> bool:
        """Whether the base weights may be far off. Those of tasks with their own heads are not."""
        return not self._start and not all(s.has_head for s in self._balance.statistics.values())

    def _base_weights(self, chosen: Sequence[str], norms: Mapping[str, float]) -> dict[str, float]:
        """Of these losses, and of the others that still come."""
        names = list(dict.fromkeys([*chosen, *self._balance.current()]))
        given, start = self._balance.priorities(names), self._start.by_name
        if start.keys() & given.keys():
            return {name: value * start.get(name, 1.0) for name, value in given.items()}
        return self._balance.weigh(names, norms)

    def _moved(self, bases: dict[str, float]) -> dict[str, float]:
        """With the offsets, and scaled so that the step keeps its length."""
        offsets, known = self._state.offsets, self._balance.statistics
        moved = {name: weight * math.exp(offsets.get(name, 0)) for name, weight in bases.items()}
        before, after = (
            math.hypot(*(weight * known[k].norm for k, weight in weights.items() if k in known))
            for weights in (bases, moved)
        )
        return {name: weight * (before / after if after else 1) for name, weight in moved.items()}

    def _take_in(self, reading: base.GoalReading) -> None:
        state = self._state
        state.rate, state.highest_rate = reading.rate, max(reading.rate, state.highest_rate)
        state.sketches |= {name: sketch for name, sketch in reading.losses.items() if sketch.any()}
        if reading.goal is not None and reading.value is not None:
            goal = reading.goal / (np.linalg.norm(reading.goal) or 1.0)
            cosine = 0.0 if state.goal is None else float(goal @ state.goal)
            total, squares = state.agreement
            state.agreement = _MEMORY * total + cosine, _MEMORY**2 * squares + cosine**2
            state.goal, state.value, state.owed = goal, reading.value, self._balance.current()
        state.owed = state.owed and [name for name in state.owed if name not in reading.losses]

    def _steer(self, gap: int) -> None:
        state, tuning, bases = self._state, self.tuning, self._base_weights((), {})
        names = [name for name, weight in bases.items() if weight and name in state.sketches]
        if len(names) < 2 or state.goal is None:
            return
        state.rounds += 1
        offsets = np.array([state.offsets.get(name, 0.0) for name in names])
        logs = np.log([bases[name] for name in names]) + offsets
        self._backstop.observe(state.value, _centred(names, logs), gap, tuning.worse)
        errors = state.agreement[0] / math.sqrt(state.agreement[1] or 1.0)
        least = tuning.early_trust**state.rounds if self._is_guess() else 0.0
        trust = min(max(errors - tuning.doubt, least), 1.0)
        signal = _signal(np.array([state.sketches[k] for k in names]), state.goal, np.exp(logs))
        decay = state.rate / state.highest_rate if state.highest_rate else 1.0
        change = tuning.rate * decay * (trust * signal - tuning.pull * offsets.clip(-1, 1))
        surges = [self._balance.statistics[name].surge(self._balance.tuning) for name in names]
        change += tuning.brake * self._is_guess() * np.array(surges).clip(0, 0.5)
        change += self._backstop.shortfalls(_centred(names, logs + change))
        state.offsets.update(_centred(names, offsets + change))


def _signal(sketches: np.ndarray, goal: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Returns a number for each loss, of size 1 or less on average: positive if more weight helps.

    A common factor on the weights is a change of the learning rate, so that is taken out. Little
    is left where all losses help alike, and then the weights hardly move.
    """
    norms = np.linalg.norm(sketches, axis=1)
    cosines, lengths = sketches @ goal / norms, weights * norms
    own = cosines - lengths * (cosines @ lengths) / (lengths @ lengths)
    return (own / math.sqrt(np.mean(cosines**2) + _FAINT**2)).clip(-2, 2)


def _centred(names: list[str], logs: np.ndarray) -> dict[str, float]:
    return dict(zip(names, (logs - logs.mean()).tolist(), strict=True))
