"""A goal under other optimizers and schedules, with few validation rows, and when it is noise.

The rivals run under the same setting: the plain sum, and the weights that the search found under
Adam with cosine decay, scaled to add up to 1. A cell is a geometric mean over jobs, on one seed.
"""

import warnings
from statistics import geometric_mean
from typing import Any

import torch
from torch.optim import Optimizer

import torch_moo
from benchmarks.goals._protocol import Comparison
from benchmarks.goals._training import train, weighted, with_goal
from benchmarks.goals.jobs import Job

JOBS = ("sources", "penalty", "unlearning", "convolutional")
SETTINGS: dict[str, dict[str, Any]] = {
    "Adam, cosine decay": {},
    "AdamW": {"optimizer": "adamw"},
    "SGD with momentum": {"optimizer": "sgd", "rate": 0.03},
    "A constant rate": {"schedule": "constant"},
    "A warm-up": {"schedule": "warm-up"},
    "100 validation rows": {"validation_rows": 100},
}


def ratios(job: str, setting: dict[str, Any]) -> list[float]:
    searched = Comparison(job).searched_weights()
    scaled = {name: weight / sum(searched.values()) for name, weight in searched.items()}
    ours, *rivals = (
        train(job, method, **setting).test for method in (with_goal(), weighted(), weighted(scaled))
    )
    return [ours / rival for rival in rivals]


def cell(found: tuple[float, ...]) -> str:
    """A ratio of zero means that the rival diverged."""
    mean = geometric_mean(ratio for ratio in found if ratio)
    return f"{mean:.2f}" + (f", and it diverged on {found.count(0)}" if 0 in found else "")


def drift_under_noise(job: str) -> float:
    """The largest factor by which two of the typical weights have moved against each other."""
    start = Comparison(job).searched_weights()

    def with_noise(optimizer: Optimizer, made: Job) -> torch_moo.Balanced:
        def goal() -> torch.Tensor:
            return sum((p * torch.randn_like(p)).sum() for p in made.model.parameters())

        return torch_moo.Balanced(optimizer, goal=goal, start=start)

    weights = train(job, with_noise).opt.summary().weights
    factors = [weights[name] / start[name] for name in start]
    return max(factors) / min(factors)


def main() -> None:
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    print("| Setting | Over the plain sum | Over the searched weights |\n|---|---|---|")
    for name, setting in SETTINGS.items():
        plain, searched = map(cell, zip(*(ratios(j, setting) for j in JOBS), strict=True))
        print(f"| {name} | {plain} | {searched} |", flush=True)
    print("Drift under noise:", {job: round(drift_under_noise(job), 2) for job in JOBS})


if __name__ == "__main__":
    main()
