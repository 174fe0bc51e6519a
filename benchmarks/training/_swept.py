"""The sum whose weights were swept: the search of the goal benchmark, on a supervised job."""

import math
import time
from functools import partial
from statistics import geometric_mean
from typing import Any

import torch

from benchmarks.goals._search import best, propose, seed_of
from benchmarks.training._methods import Factory, FixedWeights, Method, train
from benchmarks.training._protocol import Trial
from benchmarks.training._results import Missing, Results, rounded
from benchmarks.training.jobs import JOBS

RUNS = 20


def swept(job: str, deadline: float) -> Factory:
    """The best of TPE's runs on seed 0, at the sum's rate. Raises `Missing` if out of time."""
    build, rate = JOBS[job].build, Trial(job, "sum", Method, deadline).outcome().rate
    trials: list[dict[str, Any]] = []

    def run() -> dict[str, Any]:
        if time.monotonic() > deadline:
            raise Missing
        fresh = build()
        weights = propose(list(fresh.losses(fresh.batch())), trials, seed_of(job))
        trained = train(build, _fixed(weights), rate, seed=0).job
        with torch.no_grad():
            errors = rounded(trained.errors("val"))
        error = geometric_mean(errors) if all(map(math.isfinite, errors)) else math.inf
        return {"weights": weights, "validation": rounded([error])[0]}

    for number in range(RUNS):
        trials.append(Results(job).get("search", run, number=number))
    return _fixed(best(trials))


def _fixed(weights: dict[str, float]) -> Factory:
    return partial(FixedWeights, weights=list(weights.values()))
