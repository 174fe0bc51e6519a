"""The test error of `Balanced` without each part of its rule, over that of the whole rule.

A part is tried on jobs where it acts, none of which is set aside. Each job runs at the rate that
was tuned for the whole rule, and a figure is a geometric mean over three seeds.
"""

import argparse
import math
import warnings
from dataclasses import replace
from statistics import geometric_mean
from typing import Any, NamedTuple
from unittest.mock import patch

import torch

from benchmarks.training._methods import OURS
from benchmarks.training._protocol import Trial
from torch_moo.weightings import Balance, _schedule
from torch_moo.weightings._statistics import Statistics

SEEDS = (1, 2, 3)


class Part(NamedTuple):
    """``change`` gives the arguments of ``patch.object`` that turn it off."""

    change: tuple[Any, str, Any]
    jobs: tuple[str, ...]


def _tuned(**constants: float) -> tuple[Any, str, Any]:
    return Balance, "tuning", replace(Balance.tuning, **constants)


PARTS = {
    "holds": Part(_tuned(steady=2.0), ("weight_penalty", "confidence", "lasso")),
    "fading": Part(_tuned(fading=0.0), ("kovasznay",)),
    "forgetting": Part(_tuned(forgetting=0.0), ("kovasznay",)),
    "boost": Part(_tuned(boost=0.0), ("kovasznay",)),
    "tilt": Part(_tuned(most_tilt=1.0), ("moments", "precise")),
    "growth": Part(_tuned(growth=0.0, growth_task=0.0), ("moments", "kovasznay")),
    "starts at zero": Part(_tuned(zero=0.0), ("from_zero", "from_zero_sgd")),
    "signed losses": Part((Statistics, "reliability", lambda *_: 1.0), ("ritz", "clipped_policy")),
    "outliers": Part((_schedule, "_FACTOR", math.inf), ("spikes", "bad_start")),
}


def ratio(job: str, part: str) -> float:
    whole = Trial(job, "Balanced", OURS["Balanced"], math.inf)
    rate = whole.outcome().rate
    ablated = Trial(job, f"Balanced, without {part}", OURS["Balanced"], math.inf)
    ablated.verify()
    with patch.object(*PARTS[part].change):
        errors = [ablated.run(rate, seed)["test"] for seed in SEEDS]
    before = [whole.run(rate, seed)["test"] for seed in SEEDS]
    return geometric_mean(map(geometric_mean, errors)) / geometric_mean(map(geometric_mean, before))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parts = parser.parse_args().parts
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    print("| Without | Error |\n|---|---|")
    for part in parts:
        cells = (f"{job} {ratio(job, part):.2f}" for job in PARTS[part].jobs)
        print(f"| {part} | {', '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
