"""A record of a run whose size does not grow with the run's length."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torch_moo import qp
from torch_moo.weightings import Names, Step

_PERIODS = 64
_MEMORY = 0.98  # per step, of the cosines' running mean
_MOST_BLEND = 0.3
_ARRAYS = ("first", "norms", "measurements", "sums", "counts", "goal")

LOSS, SHARE, CONFLICT, WEIGHT = range(4)


class History:
    """Means over equal periods of steps. When the periods run out, each two become one.

    Attributes:
        first: Shape (m,): each loss's first value.
        norms: Shape (m,): the gradients' norms when last measured. Zero if they never were.
        measurements: Shape (m,): how often they were.
        cosines: Shape (m, m): their running mean. NaN for a pair that was never measured.
        sums: Shape (periods, 4, m): of the loss, the length of its weighted gradient, its lowest
            cosine, and its weight.
        counts: How many numbers are in each sum.
        goal: Shape (periods, 2): the sum of the goal's values, and their number.
        period: The steps in one period.
    """

    def __init__(self) -> None:
        self.names: list[str] = []
        self.steps, self.period, self.measured_at = 0, 1, 0
        self.first, self.norms, self.measurements = np.zeros(0), np.zeros(0), np.zeros(0)
        self.cosines = np.zeros((0, 0), np.float32)
        self.sums, self.counts = np.zeros((_PERIODS, 4, 0)), np.zeros((_PERIODS, 4, 0))
        self.goal = np.zeros((_PERIODS, 2))
        self._known: tuple[Names, np.ndarray] = (), np.zeros(0, dtype=int)

    def add(self, steps: Sequence[Step]) -> None:
        """Take in some steps. Those that differ only in their numbers enter together."""
        alike: list[Step] = []
        for step in steps:
            is_plain = step.measurement is None and step.reading is None and step.presence is None
            is_inside = (self.steps + len(alike)) % self.period
            if alike and not (
                is_plain and is_inside and step.taken and step.names == alike[0].names
            ):
                self._add_alike(alike)
                alike = []
            alike.append(step)
        if alike:
            self._add_alike(alike)

    @property
    def used(self) -> int:
        """The number of periods that hold a step."""
        return -(-self.steps // self.period)

    def by_period(self) -> np.ndarray:
        """The means, of shape (used, 4, m). NaN where a period has no value."""
        return _means(self.sums[: self.used], self.counts[: self.used])

    def mean(self, start: float, stop: float = 1.0) -> np.ndarray:
        """The means over a part of the run, which goes from 0 to 1. Shape (4, m)."""
        periods = slice(int(start * self.used), max(int(stop * self.used), 1))
        return _means(self.sums[periods].sum(0), self.counts[periods].sum(0))

    def goal_by_period(self) -> np.ndarray:
        return _ratio(*self.goal[: self.used].T)

    def state_dict(self) -> dict[str, Any]:
        arrays = {key: getattr(self, key).copy() for key in _ARRAYS}
        arrays["cosines"] = qp.triangle(self.cosines)
        tensors = {key: torch.from_numpy(array) for key, array in arrays.items()}
        clock = [self.steps, self.period, self.measured_at]
        return {"names": list(self.names), "clock": clock, **tensors}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "History":
        history = cls()
        history.names = list(state["names"])
        history.steps, history.period, history.measured_at = state["clock"]
        vars(history).update({key: state[key].cpu().numpy().copy() for key in _ARRAYS})
        history.cosines = qp.from_triangle(state["cosines"].cpu().numpy()).astype(np.float32)
        return history

    def _add_alike(self, steps: list[Step]) -> None:
        """Steps of one period, of which all but the first are plain."""
        head, places = steps[0], self._places(steps[0].names)
        if self.steps == self.period * _PERIODS:
            self._merge_periods()
        index, rows = self.steps // self.period, np.full((len(steps), 4, len(self.names)), np.nan)
        rows[:, LOSS, places] = [step.losses for step in steps]
        for values in rows[:, LOSS] if np.isnan(self.first).any() else ():
            self.first = np.where(np.isnan(self.first), values, self.first)
        if head.measurement is not None:
            self._measured(places, head.measurement.gram, rows[0, CONFLICT])
        if head.reading is not None and head.reading.value is not None:
            self.goal[index] += head.reading.value, 1

        weights = np.zeros((len(steps), len(self.names)))
        weights[:, places] = [step.weights for step in steps]
        rows[:, WEIGHT] = np.where(np.isnan(rows[:, LOSS]), np.nan, weights)
        rows[:, SHARE] = abs(weights) * self.norms
        if head.presence is not None:
            rows[0, SHARE, places] *= head.presence
        if not head.taken:
            rows[0, [SHARE, WEIGHT]] = np.nan
        given = np.isfinite(rows)
        self.sums[index] += np.where(given, rows, 0).sum(0)
        self.counts[index] += given.sum(0)
        self.steps += len(steps)

    def _places(self, names: Names) -> np.ndarray:
        if names != self._known[0]:
            places = {name: k for k, name in enumerate(dict.fromkeys([*self.names, *names]))}
            if new := len(places) - len(self.names):
                self._grow(new)
            self.names, self._known = list(places), (names, np.array([places[k] for k in names]))
        return self._known[1]

    def _grow(self, new: int) -> None:
        self.first = np.pad(self.first, (0, new), constant_values=np.nan)
        self.cosines = np.pad(self.cosines, (0, new), constant_values=np.nan)
        self.norms, self.measurements = (
            np.pad(a, (0, new)) for a in (self.norms, self.measurements)
        )
        self.sums, self.counts = (
            np.pad(array, ((0, 0), (0, 0), (0, new))) for array in (self.sums, self.counts)
        )

    def _merge_periods(self) -> None:
        self.period *= 2
        for array in (self.sums, self.counts, self.goal):
            array[: _PERIODS // 2] = array[::2] + array[1::2]
            array[_PERIODS // 2 :] = 0

    def _measured(self, places: np.ndarray, gram: np.ndarray, conflicts: np.ndarray) -> None:
        """Blend in a Gram matrix, and write each loss's lowest cosine into ``conflicts``."""
        seen = gram.diagonal() > 0
        if not seen.all():
            places, gram = places[seen], gram[seen][:, seen]
        norms, pairs = np.sqrt(gram.diagonal()), (places[:, None], places)
        self.norms[places] = norms
        self.measurements[places] += 1
        by_age = min(1 - _MEMORY ** (self.steps - self.measured_at), _MOST_BLEND)
        own = np.maximum(by_age, 1 / self.measurements[places])
        old, new = self.cosines[pairs], gram / np.outer(norms, norms)
        cosines = np.where(np.isnan(old), new, old + np.maximum(own, own[:, None]) * (new - old))
        self.cosines[pairs], self.measured_at = cosines.clip(-1, 1), self.steps
        if len(places) > 1:
            conflicts[places] = cosines.min(1)


def _means(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Shares are taken of the mean lengths, since one step may hold only one of the losses."""
    means = _ratio(sums, counts)
    lengths = sums[..., SHARE, :]
    means[..., SHARE, :] = _ratio(lengths, lengths.sum(-1, keepdims=True))
    return means


def _ratio(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return np.divide(sums, counts, out=np.full(sums.shape, np.nan), where=counts > 0)
