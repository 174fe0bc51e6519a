"""`RewardLimits` on the GRPO example, against sweeps of five fixed weights in plain TRL.

Each model is judged after training, on 960 new completions. Finished runs are kept in results/:
delete a line there to repeat it.
"""

import argparse
import tempfile
import time
from functools import partial
from operator import itemgetter
from pathlib import Path
from statistics import fmean, median
from typing import Any

import torch
import transformers

from benchmarks.training._results import Results
from examples.fine_tuning import grpo_with_limits as example
from torch_moo.integrations import RewardLimits

Line = dict[str, Any]

KL, MAIN, FLOORED = example.FIGURES
# For each job: the settings that our runs start from, their bounds, and the sweep's settings.
JOBS: dict[str, tuple[Line, list[Line], list[Line]]] = {
    "kl": (
        {"reward_weights": [1, 0]},
        [{"max_kl": 0.3}, {"max_kl": 1.0}],
        [{"beta": beta, "reward_weights": [1, 0]} for beta in (0.05, 0.1, 0.2, 0.4, 0.8)],
    ),
    "floor": (
        {},
        [{"min_rewards": {"full_stop": floor}} for floor in (0.7, 0.9)],
        [{"reward_weights": [1, weight]} for weight in (0.125, 0.25, 0.5, 1, 2)],
    ),
}
BOTH = {"max_kl": example.MAX_KL, "min_rewards": {"full_stop": example.MIN_FULL_STOP}}
SEEDS = [2, 5, 6]  # The method was shaped on seeds 1, 3 and 4.
_STEPS, _TOLERANCE = 150, 0.1


def _trained(seed: int, settings: Line, bounds: Line, steps: int = _STEPS) -> tuple[Any, float]:
    """Returns the trainer, and the CPU time of its training."""
    transformers.set_seed(seed)
    with tempfile.TemporaryDirectory() as out:
        trainer = example.plain_trainer(Path(out), steps, seed=seed, disable_tqdm=True, **settings)
        trainer.remove_callback(transformers.PrinterCallback)
        if bounds:
            trainer.add_callback(RewardLimits(trainer, **bounds))
        began = time.process_time()
        trainer.train()
        return trainer, time.process_time() - began


def _run(job: str, seed: int, settings: Line, bounds: Line) -> Line:
    def figures() -> Line:
        return example.evaluated(_trained(seed, settings, bounds)[0], 6)

    return Results("grpo").get(job, figures, seed=seed, settings=settings, bounds=bounds)


def _meets(run: Line, bounds: Line) -> bool:
    floor = bounds.get("min_rewards", {}).get("full_stop", 0)
    is_near = run[KL] <= (1 + _TOLERANCE) * bounds.get("max_kl", run[KL])
    return is_near and run[FLOORED] >= (1 - _TOLERANCE) * floor


def quality(job: str, seed: int) -> None:
    start, every, sweep = JOBS[job]
    fixed = [_run(job, seed, settings, {}) for settings in sweep]
    print(f"\n{job}, seed {seed}", *fixed, sep="\n")
    for bounds in every:
        ours = _run(job, seed, start, bounds)
        best = max((run[MAIN] for run in fixed if _meets(run, bounds)), default=None)
        print(ours, f"{ours[MAIN] / best:.3f} of the sweep's best" if best else "no rival meets it")


def on_average(job: str, seeds: list[int]) -> None:
    """Against the one setting that is best over all seeds, so that no run's luck chooses it."""
    start, every, sweep = JOBS[job]

    def mean(settings: Line, bounds: Line) -> Line:
        runs = [_run(job, seed, settings, bounds) for seed in seeds]
        return {key: round(fmean(run[key] for run in runs), 3) for key in example.FIGURES}

    fixed = [mean(settings, {}) for settings in sweep]
    for bounds in every:
        best = max((run for run in fixed if _meets(run, bounds)), key=itemgetter(MAIN), default={})
        print(f"\n{bounds}, on average: {mean(start, bounds)}, against {best}")


def _time_ratio() -> Line:
    """The median over pairs of short runs that take turns."""
    seconds = partial(_trained, 0, {}, steps=15)
    return {"ratio": round(median(seconds(BOTH)[1] / seconds({})[1] for _ in range(7)), 3)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    seeds = parser.parse_args().seeds
    torch.set_num_threads(1)
    for seed in seeds:
        for job in JOBS:
            quality(job, seed)
        print(_run("both", seed, {}, BOTH))
    for job in JOBS:
        on_average(job, seeds)
    print(Results("grpo").get("time", _time_ratio))


if __name__ == "__main__":
    main()
