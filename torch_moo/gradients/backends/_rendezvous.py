"""Without DDP, find out whether all ranks train one model, in a way that cannot hang."""

import hashlib
from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torch_moo._errors import InputError, warn

_LONGEST_WAIT = timedelta(seconds=60)
_REMEDY = (
    "If each rank trains on its own, as in an ensemble, a sweep or a pipeline, pass "
    "process_group=None. To average gradients, put the model into DistributedDataParallel, or pass "
    "the ranks that share it as process_group."
)
_meetings = 0


def check_one_model(groups: Sequence[dict[str, Any]], parameters: list[Tensor]) -> None:
    """Raise unless every rank gets here, with the same parameters and optimizer settings.

    The ranks meet in their key-value store. Unlike a collective, that can be given up safely.
    """
    global _meetings
    store: Any = dist.distributed_c10d._get_default_store()
    keys = [f"torch_moo/{_meetings}/{rank}" for rank in range(dist.get_world_size())]
    store.set(keys[dist.get_rank()], own := _fingerprint(groups, parameters))
    patience = min(store.timeout / 4, _LONGEST_WAIT)
    try:
        store.wait(keys, patience)
    except RuntimeError as error:
        store.delete_key(keys[dist.get_rank()])
        raise InputError(
            "process_group='auto' would average gradients over all ranks, but not all of them "
            f"started to train within {patience.total_seconds():.3g} s. {_REMEDY}"
        ) from error
    _meetings += 1
    if any(store.get(key).decode() != own for key in keys):
        raise InputError(
            "process_group='auto' would average gradients over all ranks, but they differ in "
            f"their parameters or optimizer settings. {_REMEDY}"
        )
    warn(
        "The model is not in DistributedDataParallel, but it is the same on all ranks, so its "
        "gradients are averaged. Pass process_group=torch.distributed.group.WORLD to confirm "
        "that, or process_group=None if each rank trains on its own. If it is in "
        "DistributedDataParallel after all, name that as model=."
    )


@torch.no_grad()
def _fingerprint(groups: Sequence[dict[str, Any]], parameters: list[Tensor]) -> str:
    digest = hashlib.sha256()
    for group in groups:
        plain = {key: value for key, value in group.items() if isinstance(value, (float, tuple))}
        digest.update(repr(sorted(plain.items())).encode())
    for parameter in parameters:
        flat = parameter.reshape(-1)
        sample = flat[:: max(1, len(flat) // 64)].cpu().tolist()
        digest.update(repr((tuple(parameter.shape), sample)).encode())
    return digest.hexdigest()
