"""The two lasting changes to the process that side passes need, and who needs them."""

import weakref

from torch_moo.gradients.passes._compiled import (
    keep_compiled_graphs_reusable,
    restore_compile_settings,
)
from torch_moo.gradients.passes._retained import stop_watching_retain_grad, watch_retain_grad

_holders: "weakref.WeakSet[object]" = weakref.WeakSet()


def allow_side_passes(holder: object) -> None:
    """Prepare torch for more than one pass over a graph. Call it before the forward pass."""
    _holders.add(holder)
    keep_compiled_graphs_reusable()
    watch_retain_grad()


def forgo_side_passes(holder: object) -> None:
    """``holder`` turns out to need none. Put torch back as it was, unless another does."""
    if holder in _holders:
        _holders.discard(holder)
        if not _holders:
            restore_compile_settings()
            stop_watching_retain_grad()
