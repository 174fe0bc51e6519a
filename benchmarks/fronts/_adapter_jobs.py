"""Jobs with a real trade-off, and the ordinary training that `adapters` is compared with."""

import gzip
import itertools
import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import BatchSampler, DataLoader, RandomSampler, TensorDataset

from benchmarks.fairness._fair_data import load
from benchmarks.fronts._front_formulae import data_folder

FASHION = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))
PAIRS = [(share / 10, 1 - share / 10) for share in range(9, 0, -1)]
TRIPLES = sorted(
    {
        weights
        for kind in ((0.8, 0.1, 0.1), (0.5, 0.25, 0.25), (0.45, 0.45, 0.1))
        for weights in itertools.permutations(kind)
    }
)


class Job(NamedTuple):
    network: Callable
    losses: Callable  # Scaled by hand to be comparable, which weighted sums need.
    train: DataLoader
    validation: tuple
    test: tuple
    weights: list  # One row for each of the nine separate trainings.
    epochs: int
    lr: float
    device: str = "cpu"


def loader_of(tensors, batch_size):
    """Fetches a whole batch by one index, so that loading does not hide the cost of a step."""
    rows = TensorDataset(*tensors)
    batches = BatchSampler(RandomSampler(rows), batch_size, drop_last=True)
    return DataLoader(rows, sampler=batches, batch_size=None)


def _read_idx(name, header):
    if not (FASHION / name).is_file():
        raise SystemExit(f"Set FASHION_MNIST to a folder with {name}.")
    with gzip.open(FASHION / name) as file:
        return torch.tensor(np.frombuffer(file.read(), np.uint8, offset=header))


def _items(part):
    items = _read_idx(f"{part}-images-idx3-ubyte.gz", 16).view(-1, 1, 28, 28)
    return items, _read_idx(f"{part}-labels-idx1-ubyte.gz", 8).long()


def _overlay(items, labels, shift=8):
    """Pictures with one item at the top left and one at the bottom right."""
    other = torch.randperm(len(items), generator=torch.Generator().manual_seed(0))
    pictures = torch.maximum(F.pad(items, (0, shift) * 2), F.pad(items[other], (shift, 0) * 2))
    return pictures, labels, labels[other]


def _narrow_network(outputs):
    return nn.Sequential(
        *(nn.Conv2d(1, 6, 4, stride=3), nn.BatchNorm2d(6), nn.ReLU()),
        *(nn.Conv2d(6, 12, 3, stride=2), nn.BatchNorm2d(12), nn.ReLU()),
        *(nn.Flatten(), nn.Dropout(0.1), nn.Linear(300, 20), nn.ReLU(), nn.Linear(20, outputs)),
    )


def _item_losses(model, batch):
    pictures, left, right = batch
    pictures = pictures / 255
    outputs = model(pictures)
    losses = {
        "left": F.cross_entropy(outputs[:, :10], left),
        "right": F.cross_entropy(outputs[:, 10:20], right),
    }
    if outputs.shape[1] > 20:
        losses["sketch"] = 50 * F.mse_loss(outputs[:, 20:], F.avg_pool2d(pictures, 4).flatten(1))
    return losses


def _fashion(outputs, weights):
    rows = _overlay(*_items("train"))
    train, validation = zip(*(t.split([56_000, 4000]) for t in rows), strict=True)
    data = loader_of(train, 128), validation, _overlay(*_items("t10k"))
    return Job(lambda: _narrow_network(outputs), _item_losses, *data, weights, epochs=6, lr=3e-3)


def two_items():
    """Name both of two overlaid Fashion-MNIST items."""
    return _fashion(20, PAIRS)


def three_objectives():
    """The same, and also redraw the picture in 9 x 9 pixels."""
    return _fashion(20 + 81, TRIPLES)


def _small(network, losses, tensors):
    """On 20,000 pictures. The rate is high: that is what suits one training of these best."""
    train, validation, test = zip(
        *(t[:25_000].split([20_000, 1000, 4000]) for t in tensors), strict=True
    )
    return Job(network, losses, loader_of(train, 64), validation, test, PAIRS, epochs=2, lr=1e-2)


def _halved():
    items, labels = _items("train")
    return F.avg_pool2d(items[:30_000] / 255, 2), labels[:30_000]


def _two_labels(model, batch):
    pictures, first, second = batch
    outputs = model(pictures)
    return {
        "first": F.cross_entropy(outputs[:, :10], first),
        "second": F.cross_entropy(outputs[:, 10:], second),
    }


def small_items():
    """Two overlaid items at half the size, with no BatchNorm."""

    def network():
        return nn.Sequential(
            *(nn.Conv2d(1, 6, 4, stride=2), nn.ReLU(), nn.Conv2d(6, 12, 3, stride=2), nn.ReLU()),
            *(nn.Flatten(), nn.Linear(108, 16), nn.ReLU(), nn.Linear(16, 20)),
        )

    return _small(network, _two_labels, _overlay(*_halved(), shift=4))


class _Coder(nn.Module):
    def __init__(self):
        super().__init__()
        self.encode = nn.Sequential(
            nn.Conv2d(1, 8, 4, stride=2), nn.ReLU(), nn.Flatten(), nn.Linear(288, 4)
        )
        self.name, self.draw = (
            nn.Sequential(nn.Linear(4, 32), nn.ReLU(), nn.Linear(32, size)) for size in (10, 196)
        )

    def forward(self, pictures):
        code = self.encode(pictures)
        return self.name(code), self.draw(code)


def bottleneck():
    """Name an item and redraw it, from four numbers."""

    def losses(model, batch):
        pictures, labels = batch
        logits, drawings = model(pictures)
        draw = 50 * F.mse_loss(drawings, pictures.flatten(1))
        return {"name": F.cross_entropy(logits, labels), "draw": draw}

    return _small(_Coder, losses, _halved())


def turned():
    """Name an item, and say by how many quarters it was turned, from four numbers."""

    def network():
        return nn.Sequential(
            *(nn.Conv2d(1, 8, 3), nn.ReLU(), nn.MaxPool2d(2), nn.Conv2d(8, 8, 3), nn.ReLU()),
            *(nn.Flatten(), nn.Linear(128, 4), nn.Linear(4, 14)),
        )

    items, labels = _halved()
    turns = torch.arange(len(items)) % 4
    pictures = torch.stack([items.rot90(k, (2, 3)) for k in range(4)])[turns, range(len(items))]
    return _small(network, _two_labels, (pictures, labels, turns))


def _income_losses(model, batch):
    features, rich, male = batch
    logits = model(features)[:, 0]
    chances = logits.sigmoid()
    gap = chances @ male / male.sum() - chances @ (1 - male) / (1 - male).sum()
    return {"error": F.binary_cross_entropy_with_logits(logits, rich), "gap": 3 * gap.square()}


def adult():
    """Predict income, against the squared gap between the sexes' mean predictions."""
    parts = load("adult", data_folder(), seed=0)
    train, validation, test = (tuple(torch.tensor(a).float() for a in part[:3]) for part in parts)

    def network():
        return nn.Sequential(
            *(nn.Linear(train[0].shape[1], 128), nn.ReLU(), nn.Dropout(0.2)),
            *(nn.Linear(128, 64), nn.ReLU(), nn.Linear(64, 1)),
        )

    data = loader_of(train, 256), validation, test
    return Job(network, _income_losses, *data, PAIRS, epochs=10, lr=1e-3)


JOBS = {
    job.__name__: job
    for job in (small_items, bottleneck, turned, two_items, three_objectives, adult)
}


def fresh_network(job, seed):
    torch.manual_seed(seed)
    return job.network().to(job.device)


def train_sum(model, job, weights):
    """An ordinary training: Adam with a cosine schedule, on a weighted sum."""
    optimizer = torch.optim.Adam(model.parameters(), job.lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, job.epochs * len(job.train))
    model.train()
    for _ in range(job.epochs):
        for batch in job.train:
            optimizer.zero_grad()
            losses = job.losses(model, [part.to(job.device) for part in batch]).values()
            sum(weight * loss for weight, loss in zip(weights, losses, strict=True)).backward()
            optimizer.step()
            schedule.step()
    next(model.parameters()).cpu()  # Waits for the device, so that a timing is whole.
    return model.eval()


@torch.no_grad()
def held_out_losses(model, job):
    test = [part.to(job.device) for part in job.test]
    return [loss.item() for loss in job.losses(model, test).values()]
