"""The demo of a goal and of `tune` against a sweep, on digits with labels of mixed quality."""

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

    def train(self, wrap: Callable[..., Any], has_goal: bool = True) -> _Run:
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
    """Train with random weights, and with `tune`, whose second run has a goal. Print and draw."""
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
        job.train(partial(torch_moo.WeightedSum, weights=weights), has_goal=False)
        for weights in weightings
    ]
    runs: list[_Run] = []

    def train(wrap: Callable[..., Any]) -> float:
        runs.append(job.train(wrap))
        return runs[-1].validation

    found = torch_moo.tune(train, progress=False)
    ours, tuned = runs[1], runs[found.runs.index(found.best)]
    chosen = [min(sweep[: k + 1], key=lambda run: run.validation).test for k in range(_SWEEP)]
    plain = float(np.median([run.seconds for run in sweep]))
    marks = {
        "Balanced with a goal": (ours.seconds / plain, ours.test),
        f"tune, in {len(runs)} runs": (sum(run.seconds for run in runs) / plain, tuned.test),
    }
    rows = {"plain sum": (1, chosen[0]), f"best of {_SWEEP} random weights": (_SWEEP, chosen[-1])}
    print(f"{'':26}{'test loss':>10}{'time in plain runs':>20}")
    for name, (cost, loss) in (rows | marks).items():
        print(f"{name:26}{loss:10.3f}{cost:20.1f}")
    print(
        f"\nThe run with a goal. {ours.summary}\n\nThe runs of tune, by validation loss:\n{found}"
    )
    _draw([run.test for run in sweep], chosen, marks).savefig(picture, dpi=110)


def _draw(each: list[float], chosen: list[float], marks: dict[str, tuple[float, float]]) -> Figure:
    figure = Figure(figsize=(6.4, 3.2), layout="constrained")
    axis, runs = figure.subplots(), range(1, len(each) + 1)
    axis.plot(runs, each, "o", color="0.75", markersize=4, label="a run with random fixed weights")
    axis.step(runs, chosen, where="post", color="0.3", label="the sweep's choice so far")
    for (label, place), colour in zip(marks.items(), ("C3", "C0"), strict=True):
        axis.plot(*place, "*", color=colour, markersize=15, label=label)
    axis.set(xlabel="time, in plain runs", ylabel="test loss", xticks=[1, 5, 10, 15, 20])
    axis.set_ylim(0, 1.35 * max(each))
    axis.legend(loc="upper center", ncols=2, fontsize=8, frameon=False)
    axis.spines[["top", "right"]].set_visible(False)
    return figure
