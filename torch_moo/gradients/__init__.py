"""From losses to measurements, and from weights to ``.grad``. Private.

Each part imports only from those above it:

- ``losses``: what users may pass as losses.
- ``algebra``: arithmetic on gradients.
- ``passes``: autograd's graph, engine and hooks.
- ``backends``: one process, DDP and FSDP2.
- ``calls``: one call of ``backward`` or ``combine``, as a mode sees it.
- ``modes``: the ways to measure gradients and deliver their weighted sum.

The `Engine` here joins a mode with a weighting, from ``backward`` to ``step``.
"""

from torch_moo.gradients._engine import Engine
from torch_moo.gradients._faults import NonFiniteError
from torch_moo.gradients._goal import GoalProbe
from torch_moo.gradients._parameters import Parameters
from torch_moo.gradients._record import StepRecord
from torch_moo.gradients.algebra import joined, to_host
from torch_moo.gradients.backends import (
    Backend,
    Replicas,
    check_model,
    check_process_group,
    is_sharded,
)
from torch_moo.gradients.calls import Options, Shared, Sharing
from torch_moo.gradients.losses import Losses, evaluate, has_gradient, parse
from torch_moo.gradients.modes import (
    ORDERS,
    AtFeatures,
    Exact,
    Features,
    Incremental,
    Mode,
    OnePass,
    Summed,
    Tracked,
    Turns,
)
from torch_moo.gradients.passes import allow_side_passes, check_reusable, forgo_side_passes

__all__ = [
    "ORDERS",
    "AtFeatures",
    "Backend",
    "Engine",
    "Exact",
    "Features",
    "GoalProbe",
    "Incremental",
    "Losses",
    "Mode",
    "NonFiniteError",
    "OnePass",
    "Options",
    "Parameters",
    "Replicas",
    "Shared",
    "Sharing",
    "StepRecord",
    "Summed",
    "Tracked",
    "Turns",
    "allow_side_passes",
    "check_model",
    "check_process_group",
    "check_reusable",
    "evaluate",
    "forgo_side_passes",
    "has_gradient",
    "is_sharded",
    "joined",
    "parse",
    "to_host",
]
