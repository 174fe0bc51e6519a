"""Measure the statistics of normalisation layers at chosen preferences."""

import copy
import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_moo.front.methods.adapters._joined_norm import JoinedNorm
from torch_moo.front.methods.adapters._network import AdaptedNetwork
from torch_moo.front.methods.adapters._ranks import Ranks
from torch_moo.front.methods.adapters._statistics import Statistics
from torch_moo.problems import Job, seeded


def no_statistics(model: nn.Module, objectives: int) -> Statistics:
    """An empty table for the layers of ``model`` that are updating their running statistics."""
    channels = {
        name: len(layer.running_mean)  # type: ignore[arg-type]
        for name, layer in model.named_modules()
        if layer.training
        and getattr(layer, "track_running_stats", False)
        and getattr(layer, "running_mean", None) is not None
    }
    return Statistics(channels, np.empty((0, objectives)), np.empty((0, 2, sum(channels.values()))))


@torch.no_grad()
def calibrated(
    network: AdaptedNetwork, job: Job, preferences: np.ndarray, ranks: Ranks
) -> AdaptedNetwork:
    """The network with the statistics at ``preferences`` added, from minibatches of training rows.

    Dropout is off, since the layers after it will not see its noise when the model is used.
    """
    known = network.statistics
    if not known.channels:
        return network
    job, model = job.for_training(), copy.deepcopy(job.template).eval()
    blank = dataclasses.replace(known, channels={})
    set_to = dataclasses.replace(network, statistics=blank).setter(model)
    layers = [_Layer(model.get_submodule(name), len(preferences)) for name in known.channels]
    JoinedNorm(ranks, model)
    count, seed = network.calibration
    with job.stream((seed, "calibration"), ranks.rank, ranks.size, limit=count) as stream:
        for turn, batches in enumerate(stream):
            for row, preference in enumerate(preferences):
                set_to(preference)
                for layer in layers:
                    layer.row = row
                with seeded(turn, job.device):
                    job.losses(model, batches)
    table = ranks.sum(np.concatenate([layer.averages() for layer in layers], axis=2)) / ranks.size
    statistics = known.joined(preferences, table)
    return dataclasses.replace(network, statistics=statistics)


class _Layer:
    """Adds up what one layer sees, in the row of the preference that is being run."""

    def __init__(self, layer: Any, rows: int) -> None:
        self._layer, self.row = layer, 0
        self._sums = self._buffers().new_zeros(rows, 2, len(layer.running_mean))
        self._calls = np.zeros((rows, 1, 1))
        layer.training, layer.momentum = True, 1.0
        layer.register_forward_hook(self._add)

    def _buffers(self) -> Tensor:
        both = torch.stack([self._layer.running_mean, self._layer.running_var])
        return both.to(torch.promote_types(both.dtype, torch.float32))

    def _add(self, *_: Any) -> None:
        self._sums[self.row] += self._buffers()
        self._calls[self.row] += 1

    def averages(self) -> np.ndarray:
        """A layer that never ran, such as that of a head used only in training, keeps its own."""
        averages = self._sums.cpu().numpy() / np.maximum(self._calls, 1)
        return np.where(self._calls > 0, averages, self._buffers().cpu().numpy())
