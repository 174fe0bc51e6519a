"""The methods that are compared on a job, and the file that keeps their runs."""

import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import torch_moo
from benchmarks.goals._search import Trial, best, next_trial
from benchmarks.goals._training import (
    Run,
    Weights,
    balanced,
    main_alone,
    train,
    weighted,
    with_goal,
)
from benchmarks.goals.jobs import JOBS
from benchmarks.training._results import Missing, Results

FOLDER = Path(__file__).with_name("results")
SEEDS = (1, 2, 3)
SEARCHES = {"gp_6": ("gp", 6), "tpe_6": ("tpe", 6), "tpe_10": ("tpe", 10), "tpe_20": ("tpe", 20)}
RIVALS = ["sum", "main", *SEARCHES]
OURS = ["balanced", "goal", "goal_from_good", "goal_from_far", "tune", "tune_no_goal"]
_KEPT_UNDER = ["sum", "main", "trial", "gp_trial", "chosen", *OURS]

Line = dict[str, Any]


class Outcome(NamedTuple):
    """Medians over seeds: the test error, and the CPU time that it took to have the model."""

    error: float
    seconds: float


def far_from(weights: Weights) -> Weights:
    """Every weight but the main one 100 times off, up and down in turn."""
    main, *others = weights
    factors = {name: 0.01 if k % 2 else 100 for k, name in enumerate(others)}
    return {main: weights[main]} | {name: weights[name] * factors[name] for name in others}


class Comparison:
    """The runs of one job. One that is not in the file is made if ``may_train``, else `Missing`."""

    def __init__(self, job: str, may_train: bool = False, folder: Path = FOLDER) -> None:
        self._job, self._may_train, self._results = job, may_train, Results(job, folder)

    def outcome(self, method: str, seeds: Iterable[int] = SEEDS) -> Outcome:
        runs = [self._run(method, seed) for seed in seeds]
        return Outcome(*(median(run[key] for run in runs) for key in ("test", "seconds")))

    def searched_weights(self, runs: int = 20) -> Weights:
        return best(self._trials("tpe", runs))

    def drop(self, method: str) -> None:
        """Forget the runs of one of `OURS`."""
        self._results.verify(method, fingerprint=[])  # which no run was made under

    def drop_stale(self) -> None:
        """Forget all runs if a few steps of the job no longer give what they gave then."""
        run = train(self._job, weighted(), seed=0, steps=4)
        fresh = JOBS[self._job]()
        fingerprint = [str(fresh.steps), str(fresh.rate), run.validation, run.test]
        for method in _KEPT_UNDER:
            self._results.verify(method, fingerprint)

    def _run(self, method: str, seed: int) -> Line:
        if method in SEARCHES:
            trials = self._trials(*SEARCHES[method])
            run = self._fixed("chosen", best(trials), seed)
            return run | {"seconds": sum(trial["seconds"] for trial in trials)}
        if method in ("tune", "tune_no_goal"):
            return self._get(method, partial(self._tuned, method, seed), seed=seed)
        if method in ("goal_from_good", "goal_from_far"):
            good = self.searched_weights()
            start = good if method == "goal_from_good" else far_from(good)
            return self._get(method, partial(self._steer, seed, start=start), seed=seed)
        if method == "goal":
            return self._get(method, partial(self._steer, seed), seed=seed)
        plain = {"sum": weighted, "main": main_alone, "balanced": balanced}[method]()
        return self._get(method, lambda: _line(train(self._job, plain, seed)), seed=seed)

    def _fixed(self, kept_under: str, weights: Weights, seed: int) -> Line:
        """The weights are part of the key, so searches that choose the same ones share a run."""

        def run() -> Line:
            return _line(train(self._job, weighted(weights), seed))

        return self._get(kept_under, run, seed=seed, weights=weights)

    def _steer(self, seed: int, **arguments: Any) -> Line:
        return _line(train(self._job, with_goal(**arguments), seed))

    def _tuned(self, method: str, seed: int) -> Line:
        """The best run of a search on seed 0, made again on this seed. Its time is the search's."""

        def run(wrap: Callable[..., Any], seed: int) -> Run:
            def build(optimizer: Any, job: Any) -> Any:
                return wrap(optimizer, goal=job.goal if method == "tune" else None)

            return train(self._job, build, seed)

        def search() -> Line:
            began = time.process_time()
            found = torch_moo.tune(lambda wrap: run(wrap, 0).validation, progress=False)
            return {"runs": found.runs, "seconds": round(time.process_time() - began, 2)}

        kept = self._get(method, search, seed=0)
        found = torch_moo.TuneResult([torch_moo.TuneRun(*each) for each in kept["runs"]], False)
        return _line(run(found.wrap, seed)) | {"seconds": kept["seconds"]}

    def _trials(self, kind: str, count: int) -> list[Trial]:
        trials: list[Trial] = []
        for number in range(count):
            run = partial(next_trial, self._job, trials, kind)
            trials.append(self._get("trial" if kind == "tpe" else "gp_trial", run, number=number))
        return trials

    def _get(self, kept_under: str, run: Callable[[], Line], **key: Any) -> Line:
        return self._results.get(kept_under, run if self._may_train else _missing, **key)


def _line(run: Run) -> Line:
    return {"test": run.test, "validation": run.validation, "seconds": round(run.seconds, 2)}


def _missing() -> Line:
    raise Missing
