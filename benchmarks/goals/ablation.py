"""The test error of a run with a goal without each part of its rule, over that of the whole rule.

A cell is a geometric mean over the jobs that shaped the design, on a seed that did not.
"""

import math
import warnings
from dataclasses import replace
from statistics import geometric_mean
from typing import Any
from unittest.mock import patch

import torch

from benchmarks.goals._training import train, with_goal
from benchmarks.goals.jobs import DESIGN
from torch_moo.weightings import Goal

SEEDS = (4,)
PARTS: dict[str, dict[str, Any]] = {
    "pull": {"pull": 0.0},
    "doubt": {"doubt": -math.inf},
    "early trust": {"early_trust": 0.0},
    "early rounds": {"early_gap": 10.0},
    "backstop": {"worse": math.inf},
}


def errors(**changes: Any) -> dict[str, float]:
    with patch.object(Goal, "tuning", replace(Goal.tuning, **changes)):
        return {
            job: geometric_mean(train(job, with_goal(), seed).test for seed in SEEDS)
            for job in DESIGN
        }


def main() -> None:
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    whole = errors()
    print("| Without | All jobs | Worst job |\n|---|---|---|")
    for part, changes in PARTS.items():
        ratios = {job: error / whole[job] for job, error in errors(**changes).items()}
        mean, worst = geometric_mean(ratios.values()), max(ratios, key=ratios.__getitem__)
        print(f"| {part} | {mean:.2f} | {ratios[worst]:.2f} ({worst}) |", flush=True)


if __name__ == "__main__":
    main()
