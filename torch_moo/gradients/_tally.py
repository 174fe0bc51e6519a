"""Add up what the calls of one step have shown."""

import math
from collections.abc import Sequence

import numpy as np

from torch_moo._errors import InputError, listed, warn
from torch_moo.gradients._record import StepRecord
from torch_moo.gradients.calls import Call
from torch_moo.gradients.modes import Found, trusted_dtype
from torch_moo.weightings import GoalReading, Measurement, Names, Step


class Tally:
    """It also tells metrics from absent objectives, and warns of each kind of oddity once.

    Attributes:
        measurement: The step's latest, in which all that it has measured counts as fresh.
        is_taken: Whether ``.grad`` is fit for a step.
        seed: That of the latest pass, if the user made it.
    """

    def __init__(self) -> None:
        self.usual_calls = 1
        self._metrics: set[str] = set()
        self._has_warned = False
        self.start()

    def start(self) -> None:
        self.measurement: Measurement | None = None
        self.is_taken, self.calls = True, 0
        self.seed: float | None = None
        self._names: Names = ()
        self._totals: Sequence[float] = ()
        self._counts: np.ndarray | None = None  # the calls that had each, from the second on
        self._weights: Sequence[float] = ()

    def note_measurement(self, call: Call, found: Found) -> None:
        earlier = self.measurement
        if found.gram is not None:
            fresh = found.fresh if earlier is None else sorted({*earlier.fresh, *found.fresh})
            self.measurement = Measurement(found.gram, fresh, trusted_dtype(call))
        elif earlier is not None and (new := len(call.names) - len(earlier.gram)):
            self.measurement = earlier._replace(gram=np.pad(earlier.gram, (0, new)))

    def add(
        self, call: Call, found: Found, weights: Sequence[float] | None, needs_overlap: bool
    ) -> StepRecord:
        """Count a call that has ended, and return the record of the step so far."""
        values = self._without_zeros(call) if call.constants else call.values
        if self.calls:
            self._accumulate(np.array(values), found, weights, needs_overlap)
        else:
            self._totals, self._weights = values, weights or ()
        self._names, self.calls = call.names, self.calls + 1
        self.is_taken &= not found.only_measures
        losses, gram = self._totals, found.gram if found.is_current else None
        if call.options.combines:
            self.seed, losses = call.scale, self._means(1)
        if gram is not None and len(found.fresh) < len(gram):
            gram = gram * np.outer(found.active, found.active)
        return StepRecord(call.names, losses, weights, found.active, gram)

    def step(self, factor: float | None, on_totals: bool, reading: GoalReading | None) -> Step:
        """With a ``factor``, each loss is its mean over the calls that had it, times that."""
        losses = self._totals if factor is None else self._means(factor)
        presence = None if on_totals or self._counts is None else self._counts / self.calls
        measured = self.measurement, reading
        return Step(self._names, losses, self._weights, *measured, presence, self.is_taken)

    def _means(self, factor: float) -> Sequence[float]:
        if self._counts is None:
            return self._totals if factor == 1 else [factor * total for total in self._totals]
        return (self._totals * (factor / self._counts.clip(1))).tolist()

    def _accumulate(
        self, values: np.ndarray, found: Found, weights: Sequence[float] | None, needs_overlap: bool
    ) -> None:
        def grown(old: Sequence[float] | np.ndarray, filler: float) -> np.ndarray:
            return np.append(old, [filler] * (len(values) - len(old)))

        totals = grown(self._totals, math.nan)
        had, has = ~np.isnan(totals), ~np.isnan(values)
        if needs_overlap and not (had & has).any() and not self._has_warned:
            self._has_warned = True
            warn(
                "Two accumulated calls of backward have no objective in common. In tracked mode "
                "and with features=, a rule weighs each call on its own, so these objectives are "
                "simply added. Pass them in one call, or use mode='exact' or torch_moo.Balanced."
            )
        self._counts = (had if self._counts is None else grown(self._counts, 0)) + 1.0 * has
        self._totals = np.where(had & has, totals + values, np.where(has, values, totals)).tolist()
        if weights is not None:
            is_news = np.array(found.active) | has
            self._weights = np.where(is_news, weights, grown(self._weights, 0)).tolist()

    def _without_zeros(self, call: Call) -> list[float]:
        """A constant zero stands for an absent objective. Any other constant is a metric."""
        values, new = list(call.values), []
        for index in call.constants:
            if call.names[index] in self._metrics:
                continue
            if values[index] == 0:
                values[index] = math.nan
            else:
                new.append(call.names[index])
        if new:
            self._metrics.update(new)
            warn(
                f"No gradient comes with {listed(new)}, so it is recorded as a metric and left out "
                "of training. If it is a loss, look for .item(), .detach() or torch.no_grad()."
            )
        return values


def check_some_gradient(call: Call) -> None:
    if call.has_only_constants():
        raise InputError(
            f"None of the losses has a gradient: {listed([call.names[k] for k in call.constants])} "
            "are detached. Compute them outside torch.no_grad(), without .item() or .detach(). If "
            "this batch has nothing to train on, skip it, or pass None for each."
        )
