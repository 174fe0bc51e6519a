"""The rivals that users have: Optuna's samplers, over the logarithms of fixed weights."""

import math
import zlib
from collections.abc import Iterable
from typing import Any

from benchmarks.goals._training import Weights, loss_names, train, weighted
from benchmarks.training._results import rounded

Trial = dict[str, Any]  # its "weights", and the "validation" error and "seconds" of their run
LOWEST, HIGHEST = 1e-4, 1e4
SAMPLERS = {"tpe": ("TPESampler", 5), "gp": ("GPSampler", 3)}  # each with its first, random trials


def propose(names: list[str], trials: list[Trial], seed: int, kind: str = "tpe") -> Weights:
    """The weights to try next: first the plain sum, and always 1 for the main loss.

    The study is made anew from the trials, so that a search can go on from a file.
    """
    if not trials:
        return dict.fromkeys(names, 1.0)
    import optuna

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    main, *others = names
    space = dict.fromkeys(others, optuna.distributions.FloatDistribution(LOWEST, HIGHEST, log=True))
    name, startup = SAMPLERS[kind]
    sampler = getattr(optuna.samplers, name)(n_startup_trials=startup, seed=seed + len(trials))
    study = optuna.create_study(sampler=sampler)
    for trial in trials:
        tried = {name: trial["weights"][name] for name in others}
        value = trial["validation"]
        value = math.log(value) if kind == "gp" else value  # which a smooth model fits far better
        study.add_trial(optuna.trial.create_trial(params=tried, distributions=space, value=value))
    proposed = study.ask(space).params
    return {main: 1.0} | dict(zip(proposed, rounded(proposed.values()), strict=True))


def seed_of(job: str) -> int:
    """Each job has its own random trials, so that one lucky draw does not serve them all."""
    return zlib.crc32(job.encode()) // 2


def next_trial(job: str, trials: list[Trial], kind: str = "tpe") -> Trial:
    weights = propose(loss_names(job), trials, seed_of(job), kind)
    run = train(job, weighted(weights), seed=0)
    return {"weights": weights, "validation": run.validation, "seconds": round(run.seconds, 2)}


def best(trials: Iterable[Trial]) -> Weights:
    return min(trials, key=lambda trial: trial["validation"])["weights"]
