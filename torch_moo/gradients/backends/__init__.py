"""Where gradients live: in one process, replicated as under DDP, or sharded as under FSDP2."""

from torch_moo.gradients.backends._choice import (
    ONLY_DDP,
    check_model,
    check_process_group,
    choose_backend,
    refuse_deepspeed,
)
from torch_moo.gradients.backends._replicas import Replicas
from torch_moo.gradients.backends._reports import NamesChanged, Report, Roster, Totals
from torch_moo.gradients.backends._shards import is_sharded
from torch_moo.gradients.backends._single import Backend

__all__ = [
    "ONLY_DDP",
    "Backend",
    "NamesChanged",
    "Replicas",
    "Report",
    "Roster",
    "Totals",
    "check_model",
    "check_process_group",
    "choose_backend",
    "is_sharded",
    "refuse_deepspeed",
]
