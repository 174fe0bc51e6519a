"""What ``backward`` reports."""

import math
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_moo import qp
from torch_moo._errors import check_format
from torch_moo.weightings import Names

_FORMAT = 1
_STORED = ("names", "active", "_losses", "_weights", "_gram")


class StepRecord:
    """The report of ``backward``: its return value, and ``opt.last``, also after ``combine``.

    Tensors are float64, on the CPU, detached and free of the loss scale. A field that this step
    did not compute is ``None``. After accumulated calls, the record covers all of them.

    Attributes:
        names: The keys of a mapping of losses, otherwise their positions as text.
        active: For each objective, whether the step took it into account. It did not if the
            objective was absent, had a zero gradient, or had to wait for its turn.
    """

    def __init__(self, names: Names, losses: list, weights: Any, active: tuple, gram: Any = None):
        self.names, self.active = names, active
        self._losses, self._weights, self._gram = losses, weights, gram

    def __getstate__(self) -> dict[str, Any]:
        return {"format": _FORMAT, **{key: getattr(self, key) for key in _STORED}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state.get("format", 1), _FORMAT, "This record")
        vars(self).update({key: state[key] for key in _STORED})

    @cached_property
    def losses(self) -> Tensor:
        """Shape (m,), summed over accumulated calls. NaN where absent or not evaluated.

        An entry without a gradient, such as an accuracy, has its value here and is not ``active``.
        """
        return _tensor(self._losses)

    @cached_property
    def weights(self) -> Tensor | None:
        """Shape (m,): each gradient's factor in ``.grad``. ``None`` if something was not finite."""
        return None if self._weights is None else _tensor(self._weights)

    @cached_property
    def grad_norms(self) -> Tensor | None:
        """Shape (m,): the gradients' norms over the shared parameters, or at ``features``."""
        return None if self._gram is None else _tensor(np.sqrt(self._gram.diagonal()))

    @cached_property
    def cosines(self) -> Tensor | None:
        """Shape (m, m): the cosines between those gradients. Zero for an inactive objective."""
        if self.grad_norms is None:
            return None
        norms = self.grad_norms.masked_fill(self.grad_norms == 0, math.inf)
        return (_tensor(self._gram) / norms / norms[:, None]).clamp(-1, 1)

    @cached_property
    def criticality(self) -> float | None:
        """The length of the shortest convex combination of the active unit gradients.

        It is 1 if they all agree, and 0 where no direction lowers every objective. The full-batch
        optimizers' `SearchRecord.criticality` is another number: it keeps the gradients' lengths.
        Two gradients of length 100 at right angles give 0.707 here and 70.7 there.
        """
        if self.cosines is None:
            return None
        if not any(active := list(self.active)):
            return 0.0
        cosines = self.cosines[active][:, active]
        weights = qp.min_norm(cosines)
        return float((weights @ cosines @ weights).clamp(0, 1).sqrt())

    def as_dict(self) -> dict[str, float]:
        """A flat dictionary for a logger, without the entries that have no value.

        The keys are ``loss/NAME``, ``weight/NAME`` and ``active/NAME``. A step that measured also
        has ``grad_norm/NAME``, ``share/NAME`` (the weighted gradient's norm, over the sum of
        those), ``cosine/NAME/OTHER`` (up to 10 objectives), ``cosine_min`` and ``criticality``.
        """
        fields = {"loss": self.losses, "weight": self.weights, "grad_norm": self.grad_norms}
        if self.weights is not None and self.grad_norms is not None:
            fields["share"] = (lengths := self.weights.abs() * self.grad_norms) / lengths.sum()
        flat, active = dict[str, float](), np.flatnonzero(self.active).tolist()
        for field, values in (fields | {"active": _tensor(self.active)}).items():
            pairs = zip(self.names, [] if values is None else values.tolist(), strict=False)
            flat |= {f"{field}/{name}": value for name, value in pairs if not math.isnan(value)}
        if self.cosines is not None and self.criticality is not None:
            if len(active) > 1:
                flat["cosine_min"] = float(self.cosines[active][:, active].min())
            for i, j in combinations(active, 2) if len(self.names) <= 10 else ():
                flat[f"cosine/{self.names[i]}/{self.names[j]}"] = float(self.cosines[i, j])
            flat["criticality"] = self.criticality
        return flat

    def __repr__(self) -> str:
        fields = ("names", "losses", "weights", "grad_norms", "criticality", "active")
        return f"StepRecord({', '.join(f'{key}={getattr(self, key)!r}' for key in fields)})"


def _tensor(values: object) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")
