"""The test error of `Balanced` through ``combine``, over that through ``backward``.

Both take the same number of steps, at the rate that was tuned for ``backward``, so the steps that
only measure count against ``combine``. Errors are medians of five seeds.
"""

import argparse
import math
import warnings
from statistics import geometric_mean, median

import torch

from benchmarks.training._methods import OURS, Method
from benchmarks.training._protocol import SEEDS, Trial
from benchmarks.training.jobs import JOBS

_JOBS = [name for name, entry in JOBS.items() if entry.kind in ("supervised", "physics")]


def row(job: str) -> str:
    plain = Trial(job, "sum", Method, math.inf)
    several, one = (Trial(job, k, OURS[k], math.inf) for k in ("Balanced", "Balanced, combine"))
    one.verify()
    rate = several.outcome().rate
    errors = [
        median(geometric_mean(trial.run(each, seed)["test"]) for seed in SEEDS)
        for trial, each in ((plain, plain.outcome().rate), (several, rate), (one, rate))
    ]
    idle = median(one.run(rate, seed)["idle"] for seed in SEEDS)
    cells = [*(f"{error:#.3g}" for error in errors), f"{errors[2] / errors[1]:.2f}", f"{idle:.1%}"]
    return f"| {job} | {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=_JOBS)
    jobs = parser.parse_args().jobs
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    print(
        "| Job | Sum | backward | combine | Ratio | Steps that only measure |\n" + "|---" * 6 + "|"
    )
    for job in jobs:
        print(row(job), flush=True)


if __name__ == "__main__":
    main()
