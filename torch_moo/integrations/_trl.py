"""What `TrainerMixin` has to know of TRL's trainers. Any other trainer is left as it is."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torch_moo.integrations._attributes import replaced

_STATISTICS = ("_metrics", "_logs")


@contextmanager
def preference_terms(trainer: Any, wanted: bool) -> Iterator[Callable[[Any], Any]]:
    """Has ``DPOTrainer`` compute its loss types apart, and yields a function that names them.

    TRL adds up ``weight * term``. With one-hot vectors as weights, that is the vector of terms.
    """
    types = getattr(trainer, "loss_types", ())
    names = list(dict.fromkeys(types))
    if not wanted or len(names) < 2:
        yield lambda loss: loss
        return
    one_hot = torch.eye(len(names) + 1, device=trainer.args.device)
    pairs = zip(types, trainer.loss_weights, strict=True)

    def named(terms: Tensor) -> dict[str, Tensor]:
        # Any router loss is in every entry, and alone in the last. Only the first keeps it.
        return dict(zip(names, [terms[0], *(terms[1:-1] - terms[-1])], strict=True))

    with replaced(trainer, loss_weights=[weight * one_hot[names.index(k)] for k, weight in pairs]):
        yield named


@contextmanager
def as_in_evaluation(trainer: Any) -> Iterator[None]:
    """Has TRL treat a batch as held out, and keeps it out of TRL's logs.

    TRL goes by the flag of the outermost module, so the layers can stay in training mode.
    """
    scratch = {
        key: copy.deepcopy(vars(trainer)[key]) for key in _STATISTICS if key in vars(trainer)
    }
    mode = {"training": False} if "_metrics" in scratch else {}
    with replaced(trainer, **scratch), replaced(trainer.model, **mode):
        yield
