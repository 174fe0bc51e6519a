"""The first part of the demo: three tasks on scikit-learn's digits, in very different units."""

import time
from collections.abc import Callable
from typing import Any

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn import functional

import torch_moo

_STEPS = 1000
_METHODS: dict[str, Callable[[torch.optim.Optimizer], Any]] = {
    "Balanced": torch_moo.Balanced,
    "plain sum": torch_moo.WeightedSum,
    "central descent": torch_moo.CentralDescent,
}


class _Network(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.trunk = nn.Sequential(nn.Linear(48, 128), nn.ReLU(), nn.Linear(128, 64), nn.ReLU())
        self.digit, self.pixels, self.ink = nn.Linear(64, 10), nn.Linear(64, 16), nn.Linear(64, 1)

    def forward(self, images: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        z = self.trunk(images[:, :48])
        return self.digit(z), self.pixels(z), self.ink(z)[:, 0]


def _losses(network: _Network, images: Tensor, labels: Tensor) -> dict[str, Tensor]:
    digit, pixels, ink = network(images)
    return {
        "digit": functional.cross_entropy(digit, labels),
        "pixels": functional.mse_loss(255 * pixels, 255 * images[:, 48:]),
        "ink": functional.mse_loss(ink, images.mean(1)),
    }


def _train(
    wrap: Callable[..., Any], images: Tensor, labels: Tensor
) -> tuple[_Network, float, torch_moo.Summary]:
    torch.manual_seed(0)
    network = _Network()
    opt = wrap(torch.optim.Adam(network.parameters(), lr=3e-3))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, _STEPS)
    start = time.perf_counter()
    for rows in torch.randint(len(images), (_STEPS, 64)):
        opt.zero_grad()
        opt.backward(_losses(network, images[rows], labels[rows]))
        opt.step()
        schedule.step()
    return network, (time.perf_counter() - start) / _STEPS, opt.summary()


def load_shuffled_digits() -> tuple[Tensor, Tensor]:
    data = load_digits()
    order = torch.randperm(len(data.target), generator=torch.Generator().manual_seed(0))
    images = torch.tensor(data.data / 16, dtype=torch.float32)
    return images[order], torch.tensor(data.target)[order]


def run_digits_demo() -> None:
    """Train the same network by each method, and print its test results."""
    images, labels = load_shuffled_digits()
    test, train = slice(0, 450), slice(450, None)
    print(
        "One network sees the top six rows of a handwritten digit, and has three tasks:\n"
        "  digit   name it                    cross-entropy, about 2 at the start\n"
        "  pixels  fill in the last two rows  squared error in grey levels of 255, about 20,000\n"
        "  ink     say how much of it is ink  squared error of a fraction, about 0.1\n"
        f"No loss is weighted by hand. Results on 450 test images, after {_STEPS:,} Adam steps:\n"
    )
    print(f"{'':18}{'digit accuracy':>16}{'pixels RMSE':>13}{'ink RMSE':>10}{'ms per step':>13}")
    summaries = {}
    for name, wrap in _METHODS.items():
        network, seconds, summaries[name] = _train(wrap, images[train], labels[train])
        with torch.no_grad():
            losses = _losses(network, images[test], labels[test])
            accuracy = (network(images[test])[0].argmax(1) == labels[test]).float().mean()
        print(
            f"{name:18}{accuracy:16.1%}{losses['pixels'].sqrt():13.1f}"
            f"{losses['ink'].sqrt():10.4f}{1000 * seconds:13.2f}",
            flush=True,
        )
    print(f"\nWhat opt.summary() says of the run with Balanced. {summaries['Balanced']}")
    print("The shares start even. A loss that has fallen further then takes less of the step.")
