"""What each part of the adapters' training earns, on the two jobs that shaped it.

A cell is the mean share of the hypervolume of five trainings, in as many epochs as one of them.
"""

import argparse
from statistics import fmean
from unittest import mock

import torch

from benchmarks.fronts._adapter_jobs import JOBS, PAIRS, fresh_network
from benchmarks.fronts.adapter_quality import trainings
from benchmarks.full_batch._descent_runs import print_row
from torch_moo.front import hypervolume_share, trace
from torch_moo.front.methods.adapters import _learner, _preferred, _rates, _training
from torch_moo.problems import ModuleProblem

NAMES = ("small_items", "bottleneck")
WITHOUT = {
    "nothing": (_rates, "_WARM_UP", _rates._WARM_UP),
    "the slow start": (_rates, "_SAFE_RATE", 1.0),
    "the level rate": (_rates, "_COOL_DOWN", 1.0),
    "Adam's short memory": (_learner, "_BETAS", (0.9, 0.999)),
    "doubting a noisy lag": (_preferred, "_DOUBT", 0),
    "all but 8 steps of each trial": (_training, "_TRIAL_SHARE", 0.0),
}


def share(name, job, seed, cache):
    problem = ModuleProblem(fresh_network(job, seed), job.losses, job.train)
    options = {"epochs": job.epochs, "lr": job.lr, "validation": job.validation}
    front = trace(problem, "adapters", seed=seed, progress=False, **options)
    return hypervolume_share(front.evaluate(job.test), trainings(name, job, seed, cache))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3, 4])
    parser.add_argument("--cache", metavar="DIR", default="runs/adapters")
    parser.add_argument("--lr", type=float, default=0.01, help="for both sides")
    args = parser.parse_args()
    torch.set_num_threads(1)
    jobs = {
        f"{name} at {args.lr:g}": JOBS[name]()._replace(lr=args.lr, weights=PAIRS[::2])
        for name in NAMES
    }
    print_row("without", *jobs)
    for part, change in WITHOUT.items():
        with mock.patch.object(*change):
            shares = [
                [share(*job, seed, args.cache) for seed in args.seeds] for job in jobs.items()
            ]
        print_row(part, *(f"{fmean(each):.2f}" for each in shares))


if __name__ == "__main__":
    main()
