"""Run one of the engine's modes under `Balance`, and let it learn from each step."""

import warnings
from typing import Any

import numpy as np

from torch_moo import qp
from torch_moo.gradients import (
    Call,
    Incremental,
    Mode,
    Outcome,
    Rule,
    Run,
    Sharing,
    Tracked,
)
from torch_moo.optim.balanced._balance import Balance, Measured
from torch_moo.optim.balanced._exact import ExactWithMemory
from torch_moo.optim.balanced._pace import next_gap, were_unsafe
from torch_moo.optim.balanced._scale import Scale

MODES: dict[str, Any] = {
    "auto": Tracked,
    "exact": ExactWithMemory,
    "incremental": Incremental,
    "tracked": Tracked,
}


class _BalanceRule(Rule):
    """With ``protects``, only a limit can make the step raise a loss of the highest priority."""

    def __init__(self, balance: Balance, protects: bool) -> None:
        self.repeatable = True
        self._balance, self._protects = balance, protects

    def weigh(self, gram: np.ndarray, active: np.ndarray, call: Call) -> np.ndarray:
        norms = np.sqrt(gram.diagonal()).tolist()
        by_name = self._balance.weights({call.names[k]: norms[k] for k in np.flatnonzero(active)})
        weights = np.array([by_name.get(name, 0.0) for name in call.names])
        if self._protects:
            priorities = self._balance.priorities(by_name)
            ranks = np.array([priorities.get(name, 0.0) for name in call.names])
            weights += qp.lift(gram, weights * (ranks > 0), ranks == 1)
        return weights


class Balancing(Mode):
    """The losses are read after the pass, so a step's weights come from the steps before it."""

    stateful = True

    _wished: dict[str, Any] | None  # the wishes that the inner mode's weights are for
    # Pending: the step's total losses, and what it has measured.
    _losses: dict[str, float]
    _measured: Measured | None

    def __init__(self, name: str, balance: Balance, sharing: Sharing) -> None:
        self.name = name
        self.balance = balance
        self.rule = _BalanceRule(balance, protects=name == "exact")
        self._inner: Mode = MODES[name](self.rule, sharing)
        self.totals, self.retracts = self._inner.totals, self._inner.retracts
        self.load_state_dict({})

    def backward(self, call: Call) -> Outcome:
        return self.follow(self._inner.backward, call)

    def follow(self, run: Run, call: Call) -> Outcome:
        """Make a call, and keep what `commit` will learn from."""
        wishes = self.balance.wishes
        wishes.check(call.names)
        if (wished := wishes.plain()) != self._wished:
            self._wished = wished
            self._inner.rule_changed()
        outcome = run(call)
        if outcome.weights is not None:
            values = call.values
            for index in call.counts:
                name = call.names[index]
                self._losses[name] = self._losses.get(name, 0.0) + values[index]
            if (gram := outcome.latest_gram) is not None:
                self._measured = Measured(call.names, outcome.weights, gram)
        return outcome

    def commit(self) -> None:
        self._inner.commit()
        before, measured = dict(self.balance.scales), self._measured
        hopeless = self.balance.learn(self._losses, measured)
        if measured or self.balance.multipliers:
            self._inner.rule_changed()
        if measured and isinstance(self._inner, Tracked):
            if self.name == "auto":
                self._gap = self._next_gap(measured, before)
                self._inner.refresh_within(self._gap)
            if any(self.balance.scales[name].suspect for name in self._losses):
                self._inner.refresh_within(1)
        self._steps += 1
        for name in hopeless:
            self._warn_of_limit(name)

    def discard(self) -> None:
        self._inner.discard()
        self._losses = {}
        self._measured = None

    def parameters_changed(self) -> None:
        """The scales and the multipliers adapt to that by themselves."""
        self._inner.parameters_changed()
        self.balance.measured.clear()

    def rule_changed(self) -> None:
        self._inner.rule_changed()

    def state_dict(self) -> dict[str, Any]:
        own = {"steps": self._steps, "gap": self._gap, "warned": sorted(self._warned)}
        return self._inner.state_dict() | {"balance": self.balance.state_dict() | own}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """It also takes the state of another wrapper in the same mode."""
        own = state.get("balance", {})
        self._inner.load_state_dict({k: v for k, v in state.items() if k != "balance"})
        self.balance.load_state_dict(own)
        self._steps, self._gap = own.get("steps", 0), own.get("gap", 1)
        self._warned = set(own.get("warned", ()))
        self._wished = None
        self.discard()

    def _next_gap(self, measured: Measured, before: dict[str, Scale]) -> int:
        # A limit that binds cancels the others by design, and has its own control.
        free, scales = self.balance.priorities(measured.names), self.balance.scales
        weights = np.array(measured.weights) * [name in free for name in measured.names]
        changes = [scales[k].size / old.size for k, old in before.items() if old.size and k in free]
        unsafe = were_unsafe(measured.gram, weights, changes)
        return next_gap(self._gap, self._steps, len(measured.names), unsafe)

    def _warn_of_limit(self, name: str) -> None:
        if name not in self._warned:
            self._warned.add(name)
            warnings.warn(
                f"The limit of {self.balance.wishes.limits[name]:.4g} on {name!r} may be out of "
                f"reach: the loss has stalled at {self.balance.multipliers[name].mean:.4g}, "
                "although it now outweighs all the others, which hardly learn. Raise the limit.",
                stacklevel=7,
            )
