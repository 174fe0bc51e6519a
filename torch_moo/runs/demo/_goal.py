"""The demo of a goal: one run against a sweep, on digits with labels of mixed worth."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn import functional

import torch_moo
from torch_moo.runs.demo._digits import load_shuffled_digits

_STEPS, _SWEEP = 400, 20
_NAMES = ("checked", "noisy", "wrong", "decay")

Rows = tuple[Tensor, Tensor]


class _Run(NamedTuple):
    validation: float
    test: float
    seconds: float
    summary: torch_moo.Summary


class _Job:
    def __init__(self) -> None:
        images, labels = load_shuffled_digits()
        sizes = [450, 200, 50, 800, len(labels) - 1500]
        parts = zip(images.split(sizes), labels.split(sizes), strict=True)
        self._test, self._validation, checked, (many, known), (others, true) = parts
        guessed = torch.where(torch.arange(len(known)) % 5 == 0, known.roll(1), known)
        self._sets = {"checked": checked, "noisy": (many, guessed), "wrong": (others, 9 - true)}

    def train(self, wrap: Callable[..., Any], has_goal: bool = False) -> _Run:
        torch.manual_seed(0)
        network = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
        goal = {"goal": partial(_error, network, self._validation)} if has_goal else {}
        opt = wrap(torch.optim.Adam(network.parameters(), lr=1e-2), **goal)
        schedule, start = torch.optim.lr_scheduler.CosineAnnealingLR(opt, _STEPS), time.time()
        for _ in range(_STEPS):
            opt.zero_grad()
            opt.backward(self._losses(network))
            opt.step()
            schedule.step()
        seconds = time.time() - start
        validation, test = (_error(network, rows).item() for rows in (self._validation, self._test))
        return _Run(validation, test, seconds, opt.summary())

    def _losses(self, network: nn.Module) -> dict[str, Tensor]:
        losses = {}
        for name, (images, labels) in self._sets.items():
            batch = torch.randint(len(labels), (32,))
            losses[name] = _error(network, (images[batch], labels[batch]))
        squares = [p.square().sum() for p in network.parameters()]
        return losses | {"decay": torch.stack(squares).sum()}


def _error(network: nn.Module, rows: Rows) -> Tensor:
    return functional.cross_entropy(network(rows[0]), rows[1])


def run_goal_demo(picture: Path) -> None:
    """Train once with a goal and many times with fixed weights. Print and draw the results."""
    print(
        "One network names digits, and has four losses:\n"
        "  checked  50 images with true labels\n"
        "  noisy    800 images, a fifth of them labelled at random\n"
        "  wrong    297 images, all with wrong labels\n"
        "  decay    the sum of its squared parameters\n"
        "The goal is the loss on 200 validation images. A sweep chooses by the same images.\n",
        flush=True,
    )
    job = _Job()
    drawn = 10 ** np.random.default_rng(0).uniform(-4, 2, (_SWEEP - 1, len(_NAMES) - 1))
    weightings = [[1.0] * len(_NAMES), *([1.0, *others] for others in drawn.tolist())]
    sweep = [
        job.train(partial(torch_moo.WeightedSum, weights=dict(zip(_NAMES, weights, strict=True))))
        for weights in weightings
    ]
    ours = job.train(torch_moo.Balanced, has_goal=True)
    chosen = [min(sweep[: k + 1], key=lambda run: run.validation).test for k in range(_SWEEP)]
    cost = ours.seconds / float(np.median([run.seconds for run in sweep]))
    print(f"{'':26}{'test loss':>10}{'time in plain runs':>20}")
    for name, loss, runs in (
        ("plain sum", chosen[0], 1.0),
        (f"best of {_SWEEP} random weights", chosen[-1], _SWEEP),
        ("Balanced with a goal", ours.test, cost),
    ):
        print(f"{name:26}{loss:10.3f}{runs:20.1f}")
    print(f"\n{ours.summary}")
    _draw([run.test for run in sweep], chosen, ours.test, cost).savefig(picture, dpi=110)


def _draw(each: list[float], chosen: list[float], ours: float, cost: float) -> Figure:
    figure = Figure(figsize=(6.4, 3.2), layout="constrained")
    axis, runs = figure.subplots(), range(1, len(each) + 1)
    axis.plot(runs, each, "o", color="0.75", markersize=4, label="a run with random fixed weights")
    axis.step(runs, chosen, where="post", color="0.3", label="the sweep's choice so far")
    axis.plot(cost, ours, "*", color="C3", markersize=15, label="one run with a goal")
    axis.axhline(ours, color="C3", linewidth=0.8, linestyle=":")
    axis.set(xlabel="time, in plain runs", ylabel="test loss", xticks=[1, 5, 10, 15, 20])
    axis.set_ylim(0, 1.3 * max(each))
    axis.legend(loc="upper center", ncols=3, fontsize=8, frameon=False)
    axis.spines[["top", "right"]].set_visible(False)
    return figure
