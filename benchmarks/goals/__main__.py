"""Test error of one run with a validation goal, and of tune, against a search over fixed weights.

Each job has a main loss and others that may help it, all passed with no coefficients. Every method
trains it with Adam at the job's one rate, under cosine decay. A cell is the median test error of
seeds 1 to 3. The data are the same for every seed, and test rows never decide anything.

  sum             The plain sum.
  main            The main loss alone.
  tpe_N           Optuna's TPE, stopped after N runs on seed 0. The main weight is 1, and the others
                  are log-uniform from 1e-4 to 1e4. The first run is the plain sum, and the next
                  four are random. The weights with the best validation figure are trained afresh
                  on each seed. Its time is that of the N runs.
  gp_6            Optuna's Gaussian process on the logarithm of the validation figure, likewise.
                  Two runs are random.
  balanced        Balanced without a goal.
  goal            Balanced with a goal, on batches of the validation rows that the search uses.
  goal_from_good  The same, starting from the weights of tpe_20. Their search is not in its time.
  goal_from_far   The same, with all of those but the main one 100 times off, up and down in turn.
  tune            torch_moo.tune with its six runs on seed 0, judged by the search's validation
                  figure. Its best run is made afresh on each seed. Its time is that of the six.
  tune_no_goal    The same without a goal.

Five jobs are set aside, to test a rule that was designed on the others. Finished runs
are kept in results/, so this prints at once unless --methods or --rerun asks for more. A run's
CPU time depends on what else the machine is doing, so compare times only under the same load.
"""

import argparse
from contextlib import suppress

import torch

from benchmarks.goals._protocol import OURS, RIVALS, SEEDS, Comparison
from benchmarks.goals._tables import Row, table
from benchmarks.goals.jobs import DESIGN, JOBS, SET_ASIDE
from benchmarks.training._results import Missing

METHODS = RIVALS + OURS


def make_runs(job: str, methods: list[str], seeds: list[int], rerun: bool) -> None:
    comparison = Comparison(job, may_train=True)
    if rerun:
        for method in set(methods) & set(OURS):
            comparison.drop(method)
    comparison.drop_stale()
    for method in methods:
        comparison.outcome(method, seeds)


def read(job: str, seeds: list[int]) -> Row:
    row: Row = {}
    for method in METHODS:
        with suppress(Missing):
            row[method] = Comparison(job).outcome(method, seeds)
    return row


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--jobs", nargs="+", choices=JOBS, help="default: those not set aside")
    parser.add_argument("--set-aside", action="store_true", help="add the jobs that are set aside")
    parser.add_argument("--methods", nargs="+", choices=METHODS, help="make their missing runs")
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    parser.add_argument(
        "--rerun", action="store_true", help="run torch_moo's methods anew, or those in --methods"
    )
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # or weights that a penalty drives to zero distort the times
    jobs = dict.fromkeys((args.jobs or DESIGN) + (SET_ASIDE if args.set_aside else []))
    if methods := args.methods or (OURS if args.rerun else []):
        for job in jobs:
            make_runs(job, methods, args.seeds, args.rerun)
    for title, group in (("Jobs that shaped the design", DESIGN), ("Jobs set aside", SET_ASIDE)):
        if rows := {job: read(job, args.seeds) for job in group if job in jobs}:
            shown = [method for method in METHODS if any(method in row for row in rows.values())]
            print(f"{title}:\n\n{table(rows, shown)}\n")


if __name__ == "__main__":
    main()
