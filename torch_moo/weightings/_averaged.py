"""A rule that is applied to a running average of Gram matrices, which are measured now and then."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_moo import qp
from torch_moo.weightings._rule import Rule
from torch_moo.weightings._schedule import Schedule
from torch_moo.weightings._weighting import Measurement, Names, Step, Weighting

_BLEND = 0.5


class _Average(NamedTuple):
    """Cosines and log norms are averaged apart, so that one large batch does not drown the rest.

    Attributes:
        cosines: Shape (m, m).
        drift: The running mean of how far a measurement's cosines are from these, in the spectral
            norm.
        log_norms: Shape (m,). NaN for a loss that has had no shared gradient yet.
    """

    cosines: np.ndarray
    drift: float
    log_norms: np.ndarray

    def grown(self, m: int) -> "_Average":
        """With room for losses that have not been seen yet."""
        if (old := len(self.log_norms)) == m:
            return self
        cosines, log_norms = np.eye(m), np.full(m, np.nan)
        cosines[:old, :old], log_norms[:old] = self.cosines, self.log_norms
        return _Average(cosines, self.drift, log_norms)

    def gram(self) -> np.ndarray:
        """The matrix to solve on, for weights that have to last until the next measurement.

        Over all cosines within ``drift`` of the average, the largest ``u'Cu`` is that of
        ``C + drift * I``. Without this, the rule would drop losses for a whole period on the
        evidence of a few batches.
        """
        norms = np.nan_to_num(np.exp(self.log_norms))
        cosines = (self.cosines + self.drift * np.eye(len(norms))) / (1 + self.drift)
        return cosines * np.outer(norms, norms)

    def blended(self, gram: np.ndarray, forget: list[int]) -> "_Average":
        """Blend in a Gram matrix, dropping the old norms of ``forget``. Zeros teach nothing."""
        seen = gram.diagonal() > 0
        norms = np.sqrt(np.where(seen, gram.diagonal(), 1))
        fresh = gram / np.outer(norms, norms)
        new = seen & np.isnan(self.log_norms)
        # A newcomer has no old cosines, and a blend would shrink its new ones.
        blend = seen * (1 if new.any() else _BLEND)
        # Scaling rows and columns alike keeps the sum positive semi-definite.
        kept, taken = np.sqrt(1 - blend), np.sqrt(blend)
        cosines = self.cosines * np.outer(kept, kept) + fresh * np.outer(taken, taken)
        drift, known = self.drift, seen & ~new
        if known.sum() > 1:
            distance = abs(np.linalg.eigvalsh((fresh - self.cosines)[known][:, known])).max()
            drift += _BLEND * (float(distance) - drift)

        new[forget] |= seen[forget]
        change = _BLEND * (np.log(norms) - self.log_norms)
        # The unseen follow the others' common change, such as that of the loss scale.
        steady = seen & ~new
        if not seen.all():
            change[~seen] = np.median(change[steady]) if steady.any() else 0
        log_norms = np.where(new, np.log(norms), self.log_norms + change)
        return _Average(qp.mirrored(cosines), drift, log_norms)


class Averaged(Weighting):
    """Asks for a measurement at steps 0, 1, 2, 4, ..., and solves again only when it has to."""

    name = "averaged"
    stateful = True
    compares_calls = False

    _solved: tuple[tuple[bool, ...], Sequence[float]]  # the active losses, and their weights
    _latest: tuple[Measurement | None, _Average, tuple[bool, ...], Sequence[float]] | None

    def __init__(self, rule: Rule) -> None:
        self._rule = rule
        self.repeatable = rule.repeatable
        self.load_state_dict({})

    def wanted(self, names: Names, present: Sequence[int]) -> Sequence[int]:
        return self._schedule.wanted(names, present)

    def weights(
        self, names: Names, active: Sequence[bool], measurement: Measurement | None
    ) -> Sequence[float]:
        active, latest = tuple(active), self._latest
        if latest is not None and latest[0] is measurement and latest[2] == active:
            return latest[3]
        average, weights = self._average.grown(len(names)), self._solved[1]
        if measurement is not None:
            jumped = [k for k, name in enumerate(names) if self._schedule.is_outlier(name)]
            is_fresh = measurement.is_fresh()
            average = average.blended(measurement.gram * np.outer(is_fresh, is_fresh), jumped)
        if measurement is not None or active != self._solved[0]:
            dtype = self._dtype if measurement is None else measurement.dtype
            weights = self._rule.weights(names, active, Measurement(average.gram(), (), dtype))
        self._latest = measurement, average, active, weights
        return weights

    def observe(self, step: Step) -> None:
        assert self._latest is not None
        _, self._average, active, weights = self._latest
        self._solved, self._latest = (active, weights), None
        if step.measurement is not None:
            self._dtype = step.measurement.dtype
        self._schedule.observe(step)

    def parameters_changed(self) -> None:
        self.load_state_dict({})

    def state_dict(self) -> dict[str, Any]:
        cosines, drift, log_norms = self._average
        return {
            "schedule": self._schedule.state_dict(),
            "cosines": torch.from_numpy(qp.triangle(cosines)),
            "drift": drift,
            "log_norms": torch.from_numpy(log_norms.copy()),
            "double": self._dtype == torch.float64,
            "solved": [list(part) for part in self._solved],
            "rule": self._rule.name,
            "rule_state": self._rule.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._schedule = Schedule(state["schedule"] if state else None)
        self._average = _Average(np.eye(0), 0.0, np.zeros(0))
        self._solved, self._latest = ((), ()), None
        self._dtype = torch.float64 if state and state["double"] else torch.float32
        if not state:
            return
        cosines = qp.from_triangle(state["cosines"].cpu().numpy())
        self._average = _Average(cosines, state["drift"], state["log_norms"].cpu().numpy().copy())
        if state["rule"] == self._rule.name:
            self._solved = tuple(state["solved"][0]), list(state["solved"][1])
            self._rule.load_state_dict(state["rule_state"])
