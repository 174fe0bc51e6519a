"""Processor time and memory of a fit, for a number and for three classes against two classes.

The rows are drawn from Adult with replacement, and the outcome is the working hours. Each fit has a
process of its own, and the kinds take turns. Memory is how far the fit raises the process's peak.
"""

import argparse
import itertools
import multiprocessing
import resource
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from benchmarks.fairness._fair_data import adult
from torch_moo.fairness import FairClassifier, FairRegressor

KINDS = {
    "two classes": (FairClassifier, lambda hours: hours > 40),
    "a number": (FairRegressor, lambda hours: hours),
    "three classes": (FairClassifier, lambda hours: np.sign(hours - 40)),
}


def megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def fit(kind: str, table: pd.DataFrame, rows: int, model: str, seed: int) -> dict[str, float]:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    (estimator, outcome), X = KINDS[kind], table.sample(rows, replace=True, random_state=seed)
    y, male = outcome(X.pop("12")), X.pop("male")
    before, started = megabytes(), time.process_time()
    estimator(model=model, random_state=seed).fit(X, y, sensitive_features=male)
    return {"s": time.process_time() - started, "MB": megabytes() - before, "peak": megabytes()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-dir", type=Path, required=True)
    parser.add_argument("--rows", nargs="+", type=int, default=[30_000, 300_000])
    parser.add_argument("--models", nargs="+", default=["linear", "trees"])
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    features, _, male = adult(args.data_dir)
    table = features.assign(male=male.to_numpy()).reset_index(drop=True)
    for model, rows in itertools.product(args.models, args.rows):
        runs = []
        for seed in range(args.repeats):
            with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
                found = {kind: pool.apply(fit, (kind, table, rows, model, seed)) for kind in KINDS}
            frame = pd.DataFrame(found).T
            runs.append(frame.join((frame / frame.iloc[0]).add_suffix(" ratio")))
        medians = pd.concat(runs).groupby(level=0, sort=False).median()
        print(f"\n{model}, {rows:,} rows\n{medians.round(2).to_string()}", flush=True)


if __name__ == "__main__":
    main()
