"""What the jobs on Fashion-MNIST share."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.goals.jobs._job import Rows, once
from benchmarks.training.jobs._data import small_fashion


@once
def pictures() -> list[Rows]:
    """Training, validation and test rows: 196 pixels in [0, 1], and the class."""
    images, labels = small_fashion()
    return Rows(images.flatten(1), labels).split([20_000, 1000, 5000])


def class_loss(network: nn.Module, pixels: Tensor, labels: Tensor) -> Tensor:
    return functional.cross_entropy(network(pixels), labels)


def error_rate(network: nn.Module, pixels: Tensor, labels: Tensor) -> Tensor:
    return (network(pixels).argmax(1) != labels).float().mean()


def fitted(network: nn.Module, rows: Rows, steps: int) -> nn.Module:
    """The network, trained as a classifier before a job begins."""
    adam = torch.optim.Adam(network.parameters(), 1e-2, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, steps)
    for _ in range(steps):
        class_loss(network, *rows.draw(128)).backward()
        adam.step()
        adam.zero_grad()
        schedule.step()
    return network
