"""When to measure: in planned rounds, and after a loss has jumped."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from torch_moo.weightings._weighting import Names, Step

_MEMORY = 0.9  # per step, of the running mean and variance of each log loss
_JUMP = math.log(3)
_DEVIATIONS = 4
_MOST_CREDIT = 3.0


def refresh_period(m: int) -> int:
    """The longest gap between rounds. One costs m passes, and a fixed amount besides."""
    return 4 * max(m, 10) + 56


class Schedule:
    """A round measures each loss once, in the first step that has it.

    It also follows the level of each loss, since a gradient has probably jumped when its loss has.
    The losses are read only after the backward pass, so that measurement comes one step late.
    Rises are paid from a credit that gains one measurement per `refresh_period`, so a wild loss
    cannot make every step a measuring one. Falls are free, since each needs a rise before it.

    Attributes:
        steps: Those that were seen.
        start: The step at which the latest round began.
        gap: The steps between that and the round before.
        due: The step at which the next begins.
        shifts: For each loss that has jumped since it was measured, the logarithm of the factor.
    """

    def __init__(self, state: Mapping[str, Any] | None = None) -> None:
        state = state or {"clock": [0, 0, 1, 0], "credit": _MOST_CREDIT, "levels": {}, "owed": []}
        self.steps, self.start, self.gap, self.due = map(int, state["clock"])
        self.shifts: dict[str, float] = dict(state.get("shifts", {}))
        self._credit: float = state["credit"]
        self._levels: dict[str, tuple[float, float]] = dict(state["levels"])
        self._owed = set(state["owed"])

    @property
    def is_due(self) -> bool:
        """Whether the next measurement begins a round."""
        return self.steps >= self.due

    def wanted(self, names: Names, present: Sequence[int]) -> Sequence[int]:
        if self.is_due:
            return present
        if not self._owed and not self.shifts:
            return ()
        affordable = {k for k, shift in self.shifts.items() if shift < 0 or self._credit >= 1}
        return [k for k in present if names[k] in self._owed or names[k] in affordable]

    def observe(self, step: Step) -> dict[str, float]:
        """Take in a step. Return the logarithm of the factor of each loss that has jumped."""
        measured = [step.names[k] for k in step.measurement.fresh] if step.measurement else []
        if measured:
            self._note_measurement(step.names, measured)
        jumps = self._follow_levels(step, measured)
        for name, jump in jumps.items():
            # A spike that is over before it is measured calls for nothing.
            if abs(shift := self.shifts.pop(name, 0.0) + jump) > _JUMP:
                self.shifts[name] = shift
        if self._credit < _MOST_CREDIT:
            self._credit = min(self._credit + 1 / refresh_period(len(step.names)), _MOST_CREDIT)
        self.steps += 1
        return jumps

    def plan(self, gap: int) -> None:
        """Have the next round begin ``gap`` steps after the latest."""
        self.due = self.start + gap

    def state_dict(self) -> dict[str, Any]:
        return {
            "clock": [self.steps, self.start, self.gap, self.due],
            "credit": self._credit,
            "levels": dict(self._levels),
            "owed": sorted(self._owed),
            "shifts": dict(self.shifts),
        }

    def _note_measurement(self, names: Names, measured: list[str]) -> None:
        shifts = [self.shifts.pop(name) for name in measured if name in self.shifts]
        if self.is_due:
            self.start, self.gap = self.steps, max(self.steps - self.start, 1)
            self._owed = set(names)
            self.plan(max(1, min(self.steps, refresh_period(len(names)))))
        elif shifts and min(shifts) > 0:
            self._credit = max(self._credit - 1, 0.0)
        self._owed.difference_update(measured)

    def _follow_levels(self, step: Step, measured: list[str]) -> dict[str, float]:
        jumps, levels = {}, self._levels
        for name, loss in zip(step.names, step.losses, strict=True):
            if not loss or loss != loss:
                continue
            level = math.log(abs(loss))
            if name not in levels:
                levels[name] = level, 0.0
                self._owed.update(() if name in measured else [name])
                continue
            mean, variance = levels[name]
            change = level - mean
            if abs(change) > _JUMP + _DEVIATIONS * math.sqrt(variance):
                jumps[name], mean, change = change, level, _JUMP
            else:
                mean += (1 - _MEMORY) * change
            levels[name] = mean, variance + (1 - _MEMORY) * (change * change - variance)
        return jumps
