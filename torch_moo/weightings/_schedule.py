"""When to measure: in planned rounds, and after an outlier."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import Any

from torch_moo.weightings._weighting import Names, Step

_BLEND = 0.1  # per step, of a level's running means
_FACTOR, _DEVIATIONS = math.log(3), 4  # An outlier is further from the level than both together.
_OLD_AGE = 4  # the longest gap of a long run, in refresh periods


def refresh_period(m: int) -> int:
    """The longest gap between rounds. One costs m passes, and a fixed amount besides."""
    return 4 * max(m, 10) + 56


@dataclass(slots=True)
class Level:
    """The running mean of the logarithm of a loss's absolute value, which ignores outliers.

    Two outliers in a row on one side are a *jump*: a run of bad batches, or a new coefficient.

    Attributes:
        deviation: The running mean distance from ``mean``. Outliers widen it, so a loss that often
            has them soon has none.
        outlier: 1 or -1 if the latest value was an outlier above or below, and otherwise 0.
    """

    mean: float
    deviation: float = 1.0
    outlier: int = 0

    def update(self, value: float) -> bool:
        """Takes a logarithm. Returns whether it has jumped, in which case the mean moves to it."""
        change, bound = value - self.mean, _FACTOR + _DEVIATIONS * self.deviation
        side = (change > bound) - (change < -bound)
        self.deviation += _BLEND * (min(abs(change), bound) - self.deviation)
        if side and side == self.outlier:
            self.mean, self.outlier = value, 0
            return True
        self.mean += 0.0 if side else _BLEND * change
        self.outlier = side
        return False


class Schedule:
    """A round measures each loss once, in the first step that has it.

    A gradient has probably jumped when its loss has, so a loss is also measured in the step after
    an outlier.

    Attributes:
        steps: Those that were seen.
        start: The step at which the latest round began.
        due: The step at which the next begins.
        levels: By name, for each loss that has not always been zero.
    """

    def __init__(self, state: Mapping[str, Any] | None = None) -> None:
        state = state or {"clock": [0, 0, 0], "levels": {}, "owed": []}
        self.steps, self.start, self.due = map(int, state["clock"])
        self.levels = {name: Level(*fields) for name, fields in state["levels"].items()}
        self._owed = set[str](state["owed"])

    @property
    def is_due(self) -> bool:
        """Whether the next measurement begins a round."""
        return self.steps >= self.due

    def wanted(self, names: Names, present: Sequence[int]) -> Sequence[int]:
        if self.steps >= self.due:
            return present
        return [k for k in present if names[k] in self._owed] if self._owed else ()

    def observe(self, step: Step) -> list[str]:
        """Takes a step that has ended. Returns the losses that have jumped in it."""
        jumps, measured = [], step.measurement.fresh if step.measurement else ()
        if measured:
            self._note_measurement(step.names, [step.names[k] for k in measured])
        for name, loss in zip(step.names, step.losses, strict=True):
            if not loss or loss != loss:
                continue
            if (level := self.levels.get(name)) is None:
                self.levels[name] = Level(math.log(abs(loss)))
                self._owed.update(() if step.names.index(name) in measured else [name])
            elif level.update(math.log(abs(loss))):
                jumps.append(name)
            elif level.outlier:
                self._owed.add(name)
        self.steps += 1
        return jumps

    def is_outlier(self, name: str) -> bool:
        """Whether the loss's latest value was one."""
        return name in self.levels and self.levels[name].outlier != 0

    def plan(self, gap: int) -> None:
        """Has the next round begin ``gap`` steps after the latest."""
        self.due = self.start + gap

    def plan_by_age(self, m: int) -> None:
        """Gradients change quickly in a young run, so the gap is a share of the steps so far.

        That share is smaller for few losses, which are cheap to measure.
        """
        age, period = self.start * min(max(m / 30, 0.1), 1.0), refresh_period(m)
        gap = int(min(age, max(period, age / 2), _OLD_AGE * period))
        self.plan(max(gap, max(m // 5, 2) if self.start > 1 else 1))

    def state_dict(self) -> dict[str, Any]:
        return {
            "clock": [self.steps, self.start, self.due],
            "levels": {name: astuple(level) for name, level in self.levels.items()},
            "owed": sorted(self._owed),
        }

    def _note_measurement(self, names: Names, measured: list[str]) -> None:
        if self.is_due:
            self.start, self._owed = self.steps, set(names)
            self.plan(max(1, min(self.steps, refresh_period(len(names)))))
        self._owed.difference_update(measured)
