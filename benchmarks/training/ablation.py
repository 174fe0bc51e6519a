"""The test error of `Balanced` without each part of its rule, over that of the whole rule.

Each job runs at the rate that was tuned for the whole rule, on two seeds. A cell is a geometric
mean over a group of jobs, and the worst job follows. None of them is one that is set aside.
"""

import argparse
import math
import warnings
from dataclasses import replace
from statistics import geometric_mean
from typing import Any
from unittest.mock import patch

import torch

from benchmarks.training._methods import OURS
from benchmarks.training._protocol import Trial
from torch_moo.weightings import Balance

SEEDS = (1, 2)
GROUPS = {
    "physics": ("wave", "kovasznay", "helmholtz"),
    "supervised": ("aids", "sarcos"),
    "rough": ("spikes", "bad_runs", "bad_start", "from_zero", "from_zero_sgd", "satisfied"),
}
PARTS: dict[str, dict[str, Any]] = {
    "fading": {"fading": 0.0},
    "forgetting": {"forgetting": 0.0},
    "starts at zero": {"zero": 0.0},
    "jumps": {"follows_jumps": False},
    "solved starts": {"rise": math.inf},
    "boost": {"boost": 0.0},
    "measuring sooner on cancelling": {"heeds_cancelling": False},
}
PARTS["all: averaged norms"] = {k: v for part in PARTS.values() for k, v in part.items()}


def ratio(job: str, part: str) -> float:
    whole = Trial(job, "Balanced", OURS["Balanced"], math.inf)
    whole.verify()
    rate = whole.outcome().rate
    ablated = Trial(job, f"Balanced, without {part}", OURS["Balanced"], math.inf)
    ablated.verify()
    with patch.object(Balance, "tuning", replace(Balance.tuning, **PARTS[part])):
        errors = [ablated.run(rate, seed)["test"] for seed in SEEDS]
    before = [whole.run(rate, seed)["test"] for seed in SEEDS]
    return geometric_mean(map(geometric_mean, errors)) / geometric_mean(map(geometric_mean, before))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--groups", nargs="+", choices=GROUPS, default=list(GROUPS))
    groups = parser.parse_args().groups
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    print(f"| Without | {' | '.join(groups)} | Worst job |")
    print("|---" * (len(groups) + 2) + "|")
    for part in PARTS:
        ratios = {job: ratio(job, part) for group in groups for job in GROUPS[group]}
        means = (geometric_mean(ratios[job] for job in GROUPS[group]) for group in groups)
        worst = max(ratios, key=ratios.__getitem__)
        cells = [*(f"{mean:.2f}" for mean in means), f"{ratios[worst]:.2f} ({worst})"]
        print(f"| {part} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
