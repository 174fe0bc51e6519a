"""From losses to Gram matrices, and from weights to ``.grad``. Private.

Start at `Engine.backward`. A call is evaluated (``_call``), measured in one of the modes
(``_sketches``, ``_exact_mode``, ``_features``), weighed, and ends in one real pass. ``_pending``
follows it until the step. Passes run on a `Backend`: this process, ``_ddp`` or ``_fsdp``.
"""

# ruff: noqa: F401
from torch_moo.gradients._backend import Backend
from torch_moo.gradients._call import Call, Options
from torch_moo.gradients._ddp import Replicas
from torch_moo.gradients._engine import Engine
from torch_moo.gradients._fsdp import is_sharded
from torch_moo.gradients._goal import GoalProbe
from torch_moo.gradients._graph import Graph
from torch_moo.gradients._hooks import keep_buffers
from torch_moo.gradients._parameters import Parameters
from torch_moo.gradients._process import allow_side_passes, check_reusable
from torch_moo.gradients._record import StepRecord
from torch_moo.gradients._state import Shared, Sharing
from torch_moo.gradients._tensors import as_real, joined, to_host
from torch_moo.gradients.losses import Losses, evaluate, has_gradient, parse
