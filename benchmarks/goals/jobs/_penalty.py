"""A network that overfits, and two penalties on its weights."""

from functools import partial

import torch

from benchmarks.goals.jobs._fashion import class_loss, pictures
from benchmarks.goals.jobs._job import Job, Rows, once, squared_weights
from benchmarks.training.jobs import mlp


def penalty() -> Job:
    """800 pictures, a tenth of them with a random label. Judged by the cross-entropy."""
    network, train = mlp(196, 96, 10), _labelled()

    def losses():
        return {
            "class": class_loss(network, *train.draw(64)),
            "squares": squared_weights(network),
            "sparsity": network[0].weight.abs().mean(),
        }

    return Job(network, losses, partial(class_loss, network), *pictures()[1:], 1500, 1e-2)


@once
def _labelled() -> Rows:
    pixels, labels = pictures()[0][:800]
    return Rows(pixels, torch.where(torch.rand(800) < 0.1, torch.randint(10, (800,)), labels))
