"""Weights that the user gives, and Lagrange multipliers that need only the losses' values."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from torch_moo._errors import warn
from torch_moo.weightings._limits import Multiplier
from torch_moo.weightings._per_loss import PerLoss
from torch_moo.weightings._weighting import Measurement, Names, Remarks, Step, Weighting

_RANGE = 1e4  # how far a multiplier may move a weight, as a factor either way


class Fixed(Weighting):
    """``given`` is what the user sees, and may change in place. ``None`` stands for all 1.

    A loss in ``limits`` gets its given weight, or 1, times a `Multiplier` that starts at 1.

    Args:
        gains: By name, a proportional gain for a loss that is too noisy for its trend to count.
    """

    name = "fixed"

    def __init__(self, given: Any = None, limits: Any = None, gains: Any = ()) -> None:
        self.set(given)
        self.limits = PerLoss("limits", limits, "Leave it out for a fixed weight.", signed=True)
        self._initial, self.stateful, self._gains = self._copy(), bool(limits), dict(gains)
        self._multipliers: dict[str, Multiplier] = {}

    def set(self, given: Any) -> None:
        remedy = "To raise a loss, negate the loss."
        checked = None if given is None else PerLoss("weights", given, remedy, takes_lists=True)
        self._checked = checked
        self.given = self._copy()

    def check(self, names: Names) -> None:
        self.limits.check_names(names)

    def wanted(self, names: Names, present: Sequence[int]) -> Sequence[int]:
        return ()

    def weights(
        self, names: Names, active: Sequence[bool], measurement: Measurement | None
    ) -> Sequence[float]:
        self._follow_edits()
        given: dict[int | None, float] = dict.fromkeys(range(len(names)), 1.0)
        if self._checked is not None:
            given = dict(zip(self._checked.positions(names), self._checked.values(), strict=True))
        for index, name in enumerate(names):
            if name in self.limits.by_name:
                given[index] = (given.get(index) or 1.0) * self._multiplier(name).weight
            elif active[index] and index not in given and self._checked is not None:
                raise self._checked.missing(name)
        return [given[index] if is_active else 0.0 for index, is_active in enumerate(active)]

    def observe(self, step: Step) -> None:
        self._multipliers, values = {k: self._multiplier(k) for k in self.limits}, step.values()
        for name in self._multipliers.keys() & values.keys():
            multiplier, limit = self._multipliers[name], self.limits[name]
            multiplier.see(values[name], limit, False)
            # No gradient is measured, so its own value stands in for the parity that bounds it.
            multiplier.steer(limit, before := multiplier.integral, 0, self._gains.get(name))
            if before < _RANGE <= multiplier.integral:
                warn(f"The bound on {name!r} may be out of reach, whatever its weight. Loosen it.")
            multiplier.integral = min(max(multiplier.integral, 1 / _RANGE), _RANGE)

    def remarks(self) -> Remarks:
        return Remarks(limits=dict(self.limits))

    def state_dict(self) -> dict[str, Any]:
        """Only weights that were changed are state. The constructor's are an option."""
        self._follow_edits()
        state: dict[str, Any] = {} if self._copy() == self._initial else {"weights": self._copy()}
        multipliers = {name: asdict(each) for name, each in self._multipliers.items()}
        return state | {"limits": self.limits.state_dict(), "multipliers": multipliers}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.set(state.get("weights", self._initial))
        self._multipliers = {k: Multiplier(**x) for k, x in state.get("multipliers", {}).items()}
        if "limits" in state:
            self.limits.load_state_dict(state["limits"])

    def _multiplier(self, name: str) -> Multiplier:
        return self._multipliers.get(name) or Multiplier(weight=1.0, integral=1.0)

    def _copy(self) -> list[float] | dict[str, float] | None:
        return None if self._checked is None else self._checked.as_given()

    def _follow_edits(self) -> None:
        if (seen := self.given) != self._copy():
            self.set(seen)
            self.given = seen
