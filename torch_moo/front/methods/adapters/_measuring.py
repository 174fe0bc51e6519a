"""The losses of the modules that users get, at many preferences."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_moo.front.methods.adapters._network import AdaptedNetwork
from torch_moo.front.methods.adapters._ranks import Ranks
from torch_moo.gradients import to_host
from torch_moo.problems import Job, random_state_kept, seeded


@torch.no_grad()
def measure(
    network: AdaptedNetwork,
    job: Job,
    preferences: np.ndarray,
    ranks: Ranks,
    limit: int | None = None,
) -> np.ndarray:
    """Each loss and then each metric, for each preference, in evaluation mode. NaN if absent.

    The data is read once, and batches count by their rows. With a ``limit``, data of more
    minibatches than that is measured on so many of them.
    """
    model = copy.deepcopy(job.template).eval()
    set_to = network.setter(model)
    totals = np.zeros((2, len(preferences), len(job.names) + len(job.metric_names)))
    with random_state_kept(job.device):
        for part in job.by_source():
            with _batches(part, model, ranks, limit) as all_batches:
                for turn, batches in enumerate(all_batches):
                    (rows,) = part.rows(batches)
                    for row, preference in enumerate(preferences):
                        set_to(preference)
                        with seeded(turn, job.device):
                            values, present = read(part.losses(model, batches, metrics=True))
                        totals[:, row] += rows * np.array([values, present])
    sums, counts = ranks.sum(totals)
    return np.divide(sums, counts, out=np.full_like(sums, np.nan), where=counts > 0)


def read(losses: list[Any]) -> tuple[np.ndarray, np.ndarray]:
    """The values as numbers, in one transfer from their device, and which of them are present."""
    values = np.array([loss if isinstance(loss, float) else 0.0 for loss in losses])
    if tensors := {n: loss.detach() for n, loss in enumerate(losses) if isinstance(loss, Tensor)}:
        values[list(tensors)] = to_host(list(tensors.values()))
    return values, np.array([loss is not None for loss in losses])


def _batches(job: Job, model: nn.Module, ranks: Ranks, limit: int | None) -> Any:
    """Returns a context that yields the batches to measure on."""
    length = job.length(ranks.size)
    if limit is None or (length is not None and length <= limit):
        return job.all_rows(model)
    return job.stream((0, "sample"), ranks.rank, ranks.size, limit=limit)
