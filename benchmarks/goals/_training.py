"""One run of one job."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

import torch_moo
from benchmarks.goals.jobs import JOBS, Job
from benchmarks.training._results import rounded

Weights = dict[str, float]
Method = Callable[[Optimizer, Job], Any]  # what it returns has zero_grad, backward and step

OPTIMIZERS = {
    "adam": partial(torch.optim.Adam, fused=True),
    "adamw": partial(torch.optim.AdamW, fused=True),
    "sgd": partial(torch.optim.SGD, momentum=0.9),
}


def _cosine(step: int, steps: int) -> float:
    return (1 + math.cos(math.pi * step / steps)) / 2


SCHEDULES = {
    "cosine": _cosine,
    "constant": lambda step, steps: 1.0,
    "warm-up": lambda step, steps: min(10 * (step + 1) / steps, 1) * _cosine(step, steps),
}


class Run(NamedTuple):
    """The errors, infinite if it diverged; the loop's CPU time; and what the method returned."""

    test: float
    validation: float
    seconds: float
    opt: Any
    job: Job


class _Sum:
    """It uses nothing of torch_moo, so that a change there cannot change a rival's result."""

    def __init__(self, optimizer: Optimizer, total: Callable[[dict[str, Tensor]], Tensor]) -> None:
        self.zero_grad, self._optimizer, self._total = optimizer.zero_grad, optimizer, total

    def backward(self, losses: dict[str, Tensor]) -> None:
        self._total(losses).backward()

    def step(self) -> None:
        self._optimizer.step()


def weighted(weights: Weights | None = None) -> Method:
    """A sum with fixed weights by name, or else the plain sum."""

    def total(losses):
        if weights is None:
            return sum(losses.values())
        return sum(weights[name] * loss for name, loss in losses.items())

    return lambda optimizer, job: _Sum(optimizer, total)


def main_alone() -> Method:
    return lambda optimizer, job: _Sum(optimizer, lambda losses: next(iter(losses.values())))


def balanced(**arguments: Any) -> Method:
    return lambda optimizer, job: torch_moo.Balanced(optimizer, **arguments)


def with_goal(**arguments: Any) -> Method:
    return lambda optimizer, job: torch_moo.Balanced(optimizer, goal=job.goal, **arguments)


def train(
    name: str,
    method: Method,
    seed: int = 1,
    *,
    optimizer: str = "adam",
    schedule: str = "cosine",
    rate: float | None = None,
    steps: int | None = None,
    validation_rows: int | None = None,
) -> Run:
    """Train the job of that name. The seed sets the first parameters and the batches, not the data.

    ``optimizer`` is a key of `OPTIMIZERS` and ``schedule`` one of `SCHEDULES`. The rate, the steps
    and the validation rows are the job's own unless given. Its rate was chosen for Adam.
    """
    torch.manual_seed(seed)
    job = JOBS[name]()
    job.validation = job.validation[:validation_rows]
    job.steps, job.rate = steps or job.steps, rate or job.rate
    inner = OPTIMIZERS[optimizer](job.model.parameters(), lr=job.rate)
    opt = method(inner, job)
    rates = torch.optim.lr_scheduler.LambdaLR(inner, partial(SCHEDULES[schedule], steps=job.steps))
    began = time.process_time()
    try:
        for _ in range(job.steps):
            opt.zero_grad()
            opt.backward(job.losses())
            opt.step()
            rates.step()
    except torch_moo.NonFiniteError:
        return Run(math.inf, math.inf, time.process_time() - began, opt, job)
    seconds = time.process_time() - began
    if not all(p.isfinite().all() for p in job.model.parameters()):
        return Run(math.inf, math.inf, seconds, opt, job)  # an error rate would hide it
    return Run(*rounded([job.test_error(), job.validation_error()]), seconds, opt, job)


def loss_names(name: str) -> list[str]:
    return list(JOBS[name]().losses())
