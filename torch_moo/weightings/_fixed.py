"""Weights that the user gives."""

from collections.abc import Sequence
from typing import Any

from torch_moo.weightings._per_loss import PerLoss
from torch_moo.weightings._weighting import Measurement, Names, Weighting


class Fixed(Weighting):
    """``given`` is what the user sees, and may change in place. ``None`` stands for all 1."""

    name = "fixed"
    compares_calls = False

    def __init__(self, given: Any = None) -> None:
        self.set(given)
        self._initial = self._copy()

    def set(self, given: Any) -> None:
        remedy = "To raise a loss, negate the loss."
        checked = None if given is None else PerLoss("weights", given, remedy, takes_lists=True)
        self._checked = checked
        self.given = self._copy()

    def wanted(self, names: Names, present: Sequence[int]) -> Sequence[int]:
        return ()

    def weights(
        self, names: Names, active: Sequence[bool], measurement: Measurement | None
    ) -> Sequence[float]:
        self._follow_edits()
        if self._checked is None:
            return list(map(float, active))
        given = dict(zip(self._checked.positions(names), self._checked.values(), strict=True))
        for index, name in enumerate(names):
            if active[index] and index not in given:
                raise self._checked.missing(name)
        return [given[index] if is_active else 0.0 for index, is_active in enumerate(active)]

    def state_dict(self) -> dict[str, Any]:
        """Only weights that were changed are state. The constructor's are an option."""
        self._follow_edits()
        return {} if self._copy() == self._initial else {"weights": self._copy()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.set(state.get("weights", self._initial))

    def _copy(self) -> list[float] | dict[str, float] | None:
        return None if self._checked is None else self._checked.as_given()

    def _follow_edits(self) -> None:
        if (seen := self.given) != self._copy():
            self.set(seen)
            self.given = seen
