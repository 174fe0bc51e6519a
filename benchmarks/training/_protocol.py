"""Tune a method's rate on one seed, and run it on five others."""

import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import astuple
from functools import cache, partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks.training._compiled import compiled
from benchmarks.training._methods import OURS, Combined, Diverged, Factory, NotApplicable, train
from benchmarks.training._results import Missing, Results, rounded
from benchmarks.training.jobs import JOBS, Job
from torch_moo import Balanced, NonFiniteError
from torch_moo.weightings import Balance

SEEDS = range(1, 6)
_GRID = [float(f"{digit}e{power}") for power in range(-7, 3) for digit in (1, 2, 5)]


class Outcome(NamedTuple):
    """The tuned rate, and the runs at that rate."""

    rate: float
    runs: list[dict[str, Any]]

    @property
    def errors(self) -> np.ndarray:
        """For each seed, the geometric mean of the judged test errors."""
        return np.array([geometric_mean(run["test"]) for run in self.runs])

    @property
    def median(self) -> float:
        return float(np.median(self.errors))


def best_on_grid(score: Callable[[float], float], start: float) -> float:
    """The best of 1, 2, 5, 10, ... around ``start``, widened until the best is not at an edge."""
    low, high = _GRID.index(start) - 1, _GRID.index(start) + 1
    while True:
        # Ties go to the middle, so that a flat score does not widen the grid for ever.
        tried = sorted(range(low, high + 1), key=lambda k: abs(2 * k - low - high))
        best = min(tried, key=lambda k: score(_GRID[k]))
        if low < best < high:
            return _GRID[best]
        low, high = low - (best == low), high + (best == high)
        if low < 0 or high == len(_GRID):
            raise RuntimeError(f"The best value is not inside {_GRID[0]} to {_GRID[-1]}.")


class Trial:
    """One method on one job. Past ``deadline``, on `time.monotonic`, it only reads results."""

    def __init__(
        self, job: str, method: str, factory: Factory, deadline: float, device: str = "cpu"
    ) -> None:
        self._job, self._method, self._factory = job, method, factory
        self._entry, self._deadline, self._device = JOBS[job], deadline, device
        build, on_cpu = self._entry.build, device == "cpu"
        self._results = Results(job) if on_cpu else Results(job, Path("out", "quality", device))
        self._build = partial(compiled, build) if self._entry.compiled and on_cpu else build
        self._verified = False

    def outcome(self) -> Outcome | None:
        """``None`` if the method does not apply to the job. Raises `Missing` if out of time."""
        if not self.run(self._entry.rate, 0).get("applies", True):
            return None
        rate = best_on_grid(lambda rate: self.run(rate, 0)["val"], self._entry.rate)
        return Outcome(rate, [self.run(rate, seed) for seed in SEEDS])

    def run(self, rate: float, seed: int) -> dict[str, Any]:
        with self._on_device():
            return self._results.get(
                self._method, partial(self._train, rate, seed), rate=rate, seed=seed
            )

    def verify(self) -> None:
        """Drop the runs if a few steps no longer give the losses that they gave then."""
        self._verified = True
        with self._on_device():
            fingerprint = self._fingerprint()
        if self._results.verify(self._method, fingerprint):
            print(f"Dropped the stale runs of {self._method} on {self._job}.")

    def _on_device(self) -> AbstractContextManager:
        """A default device slows every operation, so the CPU is not made one."""
        return nullcontext() if self._device == "cpu" else torch.device(self._device)

    def _fingerprint(self) -> list[Any]:
        try:
            job = train(self._build, self._factory, 1e-4, seed=0, steps=4).job
        except NotApplicable:
            fingerprint: list[Any] = ["not applicable"]
        else:
            losses = [loss.item() for loss in job.losses(job.batch()).values()]
            with torch.no_grad():
                fingerprint = [str(job.steps), *rounded(losses[:4] + job.errors("test")[:4])]
        # A variant with priorities, which only fit its own job, goes by the default rule.
        ours = self._method if self._method in OURS else self._method.split(",")[0]
        if ours in OURS:
            fingerprint += [*long_fingerprint(ours), *astuple(Balance.tuning)]
        return fingerprint

    def _train(self, rate: float, seed: int) -> dict[str, Any]:
        if time.monotonic() > self._deadline:
            raise Missing
        if not self._verified:
            self.verify()
        try:
            method = train(self._build, self._factory, rate, seed)
        except NotApplicable:
            return {"applies": False}
        except (Diverged, NonFiniteError):
            return {"val": math.inf, "test": [math.inf]}
        with torch.no_grad():
            val, test = (rounded(method.job.errors(split)) for split in ("val", "test"))
        passes = round(method.passes / method.job.steps, 2)
        result = {"val": rounded([geometric_mean(val)])[0], "test": test, "passes": passes}
        if isinstance(method, Combined):
            taken = max(float(state["step"]) for state in method.opt.state.values())
            result["idle"] = round(1 - taken / method.job.steps, 3)
        is_held = isinstance(method.opt, Balanced) and "your coefficients" in str(
            method.opt.summary()
        )
        return result | ({"held": True} if is_held else {})


@cache
def weights_on_a_linear_job(
    factory: Factory, losses: Callable[..., dict[str, torch.Tensor]], steps: int, **layer: Any
) -> list[float]:
    """A wrapper's last weights. ``losses`` gets the outputs and the inputs of one small layer."""

    def build() -> Job:
        model = torch.nn.Linear(4, **layer).double()
        batch = partial(torch.randn, 16, 4, dtype=torch.float64)
        return Job(model, batch, lambda x: losses(model(x), x), list, steps=steps)

    return rounded(train(build, factory, 1e-2, seed=0).opt.last.weights.tolist())


def long_fingerprint(method: str) -> list[float]:
    """Our wrappers have a memory, so a change to them may show only after many steps."""

    def losses(y: torch.Tensor, x: torch.Tensor) -> dict[str, torch.Tensor]:
        return {"a": 100 * (y - x[:, :3]).square().mean(), "b": (y - 1).square().mean()}

    return weights_on_a_linear_job(OURS[method], losses, 200, out_features=3)
