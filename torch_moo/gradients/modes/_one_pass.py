"""One pass per graph: to measure a loss, give the user's backward pass that loss alone."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torch_moo._errors import InputError
from torch_moo.gradients.algebra import as_real
from torch_moo.gradients.calls import Call, Probe
from torch_moo.gradients.modes._mode import Found, Mode, drop_vanished
from torch_moo.gradients.passes import Temporary


class _Progress(NamedTuple):
    """How far measuring has come.

    Attributes:
        steps: All so far.
        spent: Those that only measured.
        measured: The objectives that ever were.
        waiting: Those whose measurement is held back until the rest of their round is in.
    """

    steps: int = 0
    spent: int = 0
    measured: tuple[int, ...] = ()
    waiting: tuple[int, ...] = ()


class OnePass(Mode):
    """Hooks on the parameters see a call's own gradient, before it is accumulated or clipped.

    So each of a step's accumulated calls can measure another loss. A call in which only one loss
    has any weight measures it for nothing. Any other costs its step, which is then not taken.

    Args:
        budget: The share of a long run's steps that may be spent so.
    """

    name = "one_pass"
    stateful = True

    _kept: _Progress
    _now: _Progress  # with what is pending
    _is_spent: bool  # whether the pending step is
    _watched: tuple[int, float, bool] | None  # the call's loss, its weight, and whether it is last

    def __init__(self, budget: float) -> None:
        self._budget = budget
        self._probe = Probe()
        self.load_state_dict({})

    def seeds(
        self, call: Call, weights: Sequence[float], wanted: Sequence[int], scope: Temporary
    ) -> Sequence[float]:
        now, self._watched = self._now, None
        new = [index for index in call.counts if index not in now.measured]
        due = [index for index in dict.fromkeys([*wanted, *new]) if index not in now.waiting]
        if not due:
            return weights
        weighted = [index for index in call.counts if weights[index]]
        # Before its first measurement a loss has no weight that a step could trust.
        is_free = (
            len(weighted) == 1
            and weighted[0] in due
            and (weighted[0] not in new or not now.measured)
        )
        can_pay = (
            bool(new) or self._is_spent or now.spent + len(due) - is_free <= self._allowance(call)
        )
        if not is_free and not can_pay:
            return weights
        index = weighted[0] if is_free else due[0]
        self._is_spent |= not is_free
        self._watched = index, weights[index] or 1.0, len(due) == 1 or not can_pay
        self._watch(call, index, due, scope)
        return [self._watched[1] * (other == index) for other in range(len(weights))]

    def finish(self, call: Call, found: Found) -> Found:
        watched, self._watched = self._watched, None
        broken = [] if watched is None else self._probe.end(call, watched[1])
        found = Found.failure(call, broken) if broken else super().finish(call, found)
        if found.broken or watched is None:
            return found._replace(only_measures=self._is_spent)
        (index, _, is_last), now = watched, self._now
        fresh = (*now.waiting, index)
        measured = tuple(dict.fromkeys((*now.measured, index)))
        self._now = now._replace(measured=measured, waiting=() if is_last else fresh)
        active = tuple(other == index for other in range(len(call.names)))
        if not is_last:
            return Found(active, only_measures=self._is_spent)
        _check_some_reach(call)
        gram = self._probe.gram(call)
        drop_vanished(gram, call)
        return Found(active, gram, fresh, only_measures=self._is_spent)

    def commit(self) -> None:
        now = self._now
        self._kept = now._replace(steps=now.steps + 1, spent=now.spent + self._is_spent)
        self._probe.commit(None if now.waiting else now.measured)

    def discard(self) -> None:
        self._now, self._is_spent, self._watched = self._kept, False, None
        self._probe.discard()

    def state_dict(self) -> dict[str, Any]:
        return (
            {"round": self._probe.state_dict(), **self._kept._asdict()} if self._kept.steps else {}
        )

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._kept = _Progress(*(state[key] for key in _Progress._fields)) if state else _Progress()
        self._probe.load_state_dict(state["round"] if state else {})
        self.discard()

    def _allowance(self, call: Call) -> float:
        """Steps that may have been spent by now. A young run may have a round as it doubles."""
        m, steps = len(call.counts), self._now.steps
        return m * (1 + math.log2(1 + steps / (4 * m))) + self._budget * steps

    def _watch(self, call: Call, index: int, due: list[int], scope: Temporary) -> None:
        backend, mask = call.backend, self._probe.mask
        if self._now.waiting and mask is not None:
            self._probe.begin(call, [index], mask)
        else:
            self._probe.begin(call, [index], call.sharing.not_heads(backend.parameters), due)
        if call.tap is not None:
            call.tap(index, {})
        backend.watch(scope, partial(self._see, call, index))

    def _see(self, call: Call, index: int, position: int, gradient: Tensor | None) -> None:
        if gradient is None or self._watched is None:
            return
        seen = {position: as_real(gradient.detach())}
        self._probe.add(call, index, seen)
        if call.tap is not None:
            call.tap(index, seen)


def _check_some_reach(call: Call) -> None:
    has_grad = any(parameter.grad is not None for parameter in call.backend.parameters)
    if not np.any(call.sharing.reach) and not has_grad and call.backend.is_synced:
        raise InputError(
            "The backward pass reached none of the optimizer's parameters. Build the optimizer on "
            "the model that computes the losses."
        )
