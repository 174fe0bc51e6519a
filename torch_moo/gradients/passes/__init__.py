"""Backward passes: everything that touches autograd's graph, engine and hooks.

A *real pass* is ``torch.autograd.backward``. It fills ``.grad``, and runs every hook. A *side pass*
only returns gradients, for measuring, and leaves no trace on any tensor.
"""

from torch_moo.gradients.passes._compiled import check_compiled, check_reusable
from torch_moo.gradients.passes._corrections import Corrections
from torch_moo.gradients.passes._graph import SEVERAL, UNLINKED, Graph
from torch_moo.gradients.passes._hooks import Temporary, has_user_hooks, our_hook
from torch_moo.gradients.passes._passes import (
    Pass,
    accumulate_by_hand,
    after_this_pass,
    carrier,
    real_pass,
    side_pass,
)
from torch_moo.gradients.passes._process import allow_side_passes, forgo_side_passes
from torch_moo.gradients.passes._reruns import ODD_SEED, CannotRerun, check_twice, nested_backward
from torch_moo.gradients.passes._retained import retaining

__all__ = [
    "ODD_SEED",
    "SEVERAL",
    "UNLINKED",
    "CannotRerun",
    "Corrections",
    "Graph",
    "Pass",
    "Temporary",
    "accumulate_by_hand",
    "after_this_pass",
    "allow_side_passes",
    "carrier",
    "check_compiled",
    "check_reusable",
    "check_twice",
    "forgo_side_passes",
    "has_user_hooks",
    "nested_backward",
    "our_hook",
    "real_pass",
    "retaining",
    "side_pass",
]
