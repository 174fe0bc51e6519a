"""From what is known about the losses to their weights. It knows nothing of models. Private.

- `Weighting`: the interface, and the `Step` that it observes.
- `Rule`: a function of the Gram matrix. `Averaged` applies one to a running average.
- `Fixed`: the user's own weights.
- `Balance`: the rule of ``Balanced``. `Goal` moves its weights to lower a held-out loss, and
  `Limited` adds Lagrange multipliers to either.
"""

# ruff: noqa: F401
from torch_moo.weightings._averaged import Averaged
from torch_moo.weightings._balance import Balance
from torch_moo.weightings._fixed import Fixed
from torch_moo.weightings._goal import Goal
from torch_moo.weightings._limits import Limited
from torch_moo.weightings._per_loss import PerLoss
from torch_moo.weightings._rule import Rule
from torch_moo.weightings._schedule import refresh_period
from torch_moo.weightings._weighting import (
    GoalReading,
    Measurement,
    Names,
    Remarks,
    Step,
    Weighting,
)
