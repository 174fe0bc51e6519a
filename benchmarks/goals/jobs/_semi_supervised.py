"""Few labels, beside the usual terms of semi-supervised learning."""

from functools import partial

import torch
from torch import nn
from torch.nn import functional

from benchmarks.goals.jobs._fashion import class_loss, pictures
from benchmarks.goals.jobs._job import Job, squared_weights
from benchmarks.training.jobs import mlp


def semi_supervised() -> Job:
    """Judged by the cross-entropy. 300 pictures have labels, and 8,000 have none.

    The terms are Laine and Aila's consistency, Grandvalet and Bengio's entropy, a reconstruction
    and an L2 penalty.
    """
    network, decoder = mlp(196, 64, 10), nn.Linear(64, 196)
    labelled, unlabelled = pictures()[0][:300], pictures()[0][300:8300]

    def losses():
        pixels, _ = unlabelled.draw(64)
        features = network[:2](pixels + 0.3 * torch.randn(2, *pixels.shape))
        logs = network[2](features).log_softmax(2)
        return {
            "labels": class_loss(network, *labelled.draw(32)),
            "consistency": functional.mse_loss(*logs.exp()),
            "entropy": -(logs.exp() * logs).sum(2).mean(),
            "reconstruction": functional.mse_loss(decoder(features[0]), pixels),
            "squares": squared_weights(network),
        }

    model = nn.ModuleList([network, decoder])
    return Job(model, losses, partial(class_loss, network), *pictures()[1:], 800, 5e-3)
