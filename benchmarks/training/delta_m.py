"""Delta-m: how much higher each task's error is than that of a network for it alone, on average.

The measure is from Maninis, Radosavovic and Kokkinos, "Attentive single-tasking of multiple tasks".
Lower is better, and under zero the tasks have helped each other. Every network has its own tuned
rate, and a task's error is the median of five seeds. With --minutes it first makes missing runs.
"""

import argparse
import time
import warnings
from functools import partial

import numpy as np
import torch

from benchmarks.training._methods import Factory, OneTask
from benchmarks.training._protocol import Trial
from benchmarks.training._results import Missing
from benchmarks.training.quality import METHODS, ONE_LINE, print_table

JOBS = ("census", "scaled_tanh", "two_items", "pretrained")
COMPARED = ("Balanced", "sum", *ONE_LINE, "uncertainty", "FAMO")


def delta_m(errors: np.ndarray, alone: np.ndarray) -> float:
    return float(np.mean(errors / alone - 1))


def task_errors(job: str, method: str, factory: Factory, deadline: float) -> np.ndarray:
    outcome = Trial(job, method, factory, deadline).outcome()
    return np.median([run["test"] for run in outcome.runs], axis=0)


def row(job: str, deadline: float) -> list[str]:
    try:
        together = [task_errors(job, name, METHODS[name], deadline) for name in COMPARED]
        alone = [
            task_errors(job, f"task {task} alone", partial(OneTask, task=task), deadline)[0]
            for task in range(len(together[0]))
        ]
    except Missing:
        return [job, *["not run"] * len(COMPARED)]
    return [job, *(f"{delta_m(errors, np.array(alone)):+.1%}" for errors in together)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=JOBS)
    parser.add_argument("--minutes", type=float, default=0, help="the time to spend on new runs")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    deadline = time.monotonic() + 60 * args.minutes
    print_table(["Job", *COMPARED], (row(job, deadline) for job in args.jobs))


if __name__ == "__main__":
    main()
