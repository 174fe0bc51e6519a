"""Follow a wrapper's steps, with the numbers that they have read anyway."""

from typing import Any

import numpy as np

from torch_moo import qp
from torch_moo._errors import warn
from torch_moo.optim.summary._history import History
from torch_moo.weightings import Step, Weighting

_BATCH = 32  # steps that enter the history together, which is quicker than one by one
_FEW = 64  # losses, whose Gram matrices can wait for that
_SETTLED = 8  # steps after which tracked mode leaves gaps worth a warning
_STALE = (
    "In mode='tracked' the weights stay the same for many steps, and here that is unsafe: the "
    "gradients largely cancel, so a small error in the weights turns the step a long way. Use "
    "torch_moo.Balanced with its default mode, which measures more often, or mode='exact'."
)


class Monitor:
    """Keeps the `History`, and warns once if tracked mode's weights are unsafe."""

    def __init__(self, state: dict[str, Any] | None = None) -> None:
        self._history = History.from_state(state) if state else History()
        self._waiting: list[Step] = []
        self._unsafe: float = state["unsafe"] if state else 0.0
        self._warned: list[str] = list(state["warned"]) if state else []

    @property
    def history(self) -> History:
        self._flush()
        return self._history

    def after_step(self, step: Step, is_tracked: bool, weighting: Weighting) -> None:
        self._waiting.append(step)
        steps = self._history.steps + len(self._waiting)
        if is_tracked and step.measurement is not None and steps > _SETTLED:
            weights = np.array(step.weights) * ~np.isin(step.names, _decided(weighting))
            self._unsafe += 0.25 * (
                qp.largely_cancel(step.measurement.gram, weights) - self._unsafe
            )
            if self._unsafe > 0.6 and "stale" not in self._warned:
                self._warned.append("stale")
                warn(_STALE)
        if not steps % _BATCH or len(step.names) > _FEW:
            self._flush()

    def state_dict(self) -> dict[str, Any]:
        return {"unsafe": self._unsafe, "warned": list(self._warned), **self.history.state_dict()}

    def adopt(self, other: "Monitor") -> None:
        """Take over its state in place, since a framework's proxy may hold this object."""
        vars(self).update(vars(other))

    def _flush(self) -> None:
        self._history.add(self._waiting)
        self._waiting.clear()


def _decided(weighting: Weighting) -> list[str]:
    """The losses whose part the user has set. They call for no warning."""
    remarks = weighting.remarks()
    return [*remarks.priority, *remarks.limits, *(name for pair in remarks.held for name in pair)]
