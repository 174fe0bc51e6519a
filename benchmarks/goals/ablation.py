"""The test error of a run with a goal without each part of its rule, over that of the whole rule.

The same follows for the parts of tune's search, whose choice is trained again on the next seed.

A cell is a geometric mean over the jobs that shaped the design, on a seed that did not.
"""

import math
import warnings
from dataclasses import replace
from operator import itemgetter
from statistics import geometric_mean
from typing import Any
from unittest.mock import patch

import torch

import torch_moo
from benchmarks.goals._training import Run, train, with_goal
from benchmarks.goals.jobs import DESIGN
from torch_moo.optim.tuning import _search, _tune
from torch_moo.weightings import Goal
from torch_moo.weightings._conflicts import Conflicts

SEEDS = (4,)
PARTS: dict[str, dict[str, Any]] = {
    "pull": {"pull": 0.0},
    "doubt": {"doubt": -math.inf},
    "early trust": {"early_trust": 0.0},
    "early rounds": {"early_gap": 10.0},
    "brake": {"brake": 0.0},
    "backstop": {"worse": math.inf},
}

SEARCH_PARTS: dict[str, tuple[Any, str, Any]] = {
    "the line to equal norms": (
        _tune,
        "proposals",
        lambda results, *_: _search.proposals(results, min(results, key=itemgetter(1))[0]),
    ),
    "long strides": (_search, "STEP", math.log(3)),
}


def errors(**changes: Any) -> dict[str, float]:
    with patch.object(Goal, "tuning", replace(Goal.tuning, **changes)):
        return {
            job: geometric_mean(train(job, with_goal(), seed).test for seed in SEEDS)
            for job in DESIGN
        }


def tuned_error(job: str) -> float:
    def run(wrap: Any, seed: int = SEEDS[0]) -> Run:
        return train(job, lambda optimizer, each: wrap(optimizer, goal=each.goal), seed)

    found = torch_moo.tune(lambda wrap: run(wrap).validation, progress=False)
    return run(found.wrap, SEEDS[0] + 1).test


def print_row(part: str, ablated: dict[str, float], whole: dict[str, float]) -> None:
    ratios = {job: error / whole[job] for job, error in ablated.items()}
    mean, worst = geometric_mean(ratios.values()), max(ratios, key=ratios.__getitem__)
    print(f"| {part} | {mean:.2f} | {ratios[worst]:.2f} ({worst}) |", flush=True)


def main() -> None:
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    print("| Without | All jobs | Worst job |\n|---|---|---|")
    whole = errors()
    for part, changes in PARTS.items():
        print_row(part, errors(**changes), whole)
    with patch.object(Conflicts, "offsets", property(lambda _: {}, lambda *_: None)):
        print_row("veto", errors(), whole)
    whole = {job: tuned_error(job) for job in DESIGN}
    for part, change in SEARCH_PARTS.items():
        with patch.object(*change):
            print_row(part, {job: tuned_error(job) for job in DESIGN}, whole)


if __name__ == "__main__":
    main()
