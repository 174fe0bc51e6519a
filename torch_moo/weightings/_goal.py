"""Move the weights in the direction that lowers a held-out goal."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torch_moo.weightings._balance import Balance
from torch_moo.weightings._per_loss import PerLoss
from torch_moo.weightings._weighting import GoalReading, Measurement, Names, Step, Weighting


@dataclass(frozen=True)
class GoalTuning:
    gap: int = 10
    memory: float = 0.8
    history: int = 20
    damping: float = 0.1
    rate: float = 0.3
    pull: float = 0.1
    clip: float = 2.0
    x: Any = None


class Goal(Weighting):
    name = "goal"
    stateful = True
    tuning = GoalTuning()

    def __init__(self, balance: Balance, start: PerLoss) -> None:
        self._balance, self._start = balance, start
        self.load_state_dict({})

    def check(self, names):
        self._balance.check(names)

    def wanted(self, names, present):
        return self._balance.wanted(names, present)

    def wants_goal(self):
        return self._balance.schedule.is_due

    def parameters_changed(self):
        self._balance.parameters_changed()

    def weights(self, names, active, measurement):
        return self._balance.weights(names, active, measurement)

    def observe(self, step):
        self._balance.observe(step)

    def state_dict(self):
        return self._balance.state_dict()

    def load_state_dict(self, state):
        self._balance.load_state_dict(state)
