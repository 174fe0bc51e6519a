"""Test error of `Balanced` and its rivals on ordinary jobs.

Each method's rate is tuned on seed 0, and a cell is the median of five other seeds. Finished runs
are kept in results/, so this prints at once. With --minutes it first makes any missing runs, and
drops those of a job or method that has changed.
"""

import argparse
import math
import time
import warnings
from collections.abc import Iterable
from contextlib import suppress
from statistics import geometric_mean

import torch

from benchmarks.training._methods import OURS, RIVALS
from benchmarks.training._protocol import Outcome, Trial
from benchmarks.training._results import Missing
from benchmarks.training._swept import swept
from benchmarks.training.jobs import JOBS

METHODS = OURS | RIVALS
ONE_LINE = ("logs", "first values", "roots")
COMPARED = [*RIVALS, "swept"]
Row = dict[str, Outcome | None]  # by method: None if it does not apply, and absent if not run


def collect(job: str, methods: list[str], deadline: float, device: str) -> Row:
    row: Row = {}
    for method in methods:
        if method == "swept" and JOBS[job].kind != "supervised":
            continue
        with suppress(Missing):
            factory = swept(job, deadline) if method == "swept" else METHODS[method]
            trial = Trial(job, method, factory, deadline, device)
            if time.monotonic() < deadline:
                trial.verify()
            row[method] = trial.outcome()
    return row


def errors_table(rows: dict[str, Row], methods: list[str]) -> None:
    def cell(row: Row, method: str) -> str:
        if method not in row or (outcome := row[method]) is None:
            return "n/a" if method in row else "not run"
        is_best = outcome.median == min(other.median for other in row.values() if other)
        return ("**{:#.3g}**" if is_best else "{:#.3g}").format(outcome.median)

    print_table(
        ["Job", *methods], ([job, *(cell(row, k) for k in methods)] for job, row in rows.items())
    )


def ratios_table(rows: dict[str, Row]) -> None:
    def cells(job: str, row: Row) -> list[str]:
        ours, plain = row["Balanced"], row["sum"]
        rivals = {name: outcome.median for name in COMPARED if (outcome := row.get(name))}
        best = min(rivals, key=rivals.__getitem__)
        one_line = min(rivals.get(name, math.inf) for name in ONE_LINE)
        passes = sorted(run["passes"] for run in ours.runs if "passes" in run)
        return [
            job,
            *(f"{min(each.errors):#.3g} to {max(each.errors):#.3g}" for each in (ours, plain)),
            f"{ours.median / plain.median:.2f}",
            f"{ours.median / one_line:.2f}" if one_line < math.inf else "not run",
            f"{ours.median / rivals[best]:.2f} ({best})",
            f"{passes[len(passes) // 2]:.2f}",
            str(sum("held" in run for run in ours.runs)),
        ]

    header = ["Job", "Balanced, five seeds", "Sum, five seeds", "Over the sum"]
    header += [
        "Over the best one-line rule",
        "Over the best rival",
        "Passes a step",
        "Runs that ended at the user's ratio",
    ]
    print_table(header, (cells(job, row) for job, row in rows.items()))


def means_table(rows: dict[str, Row]) -> None:
    """Each rival is compared on the jobs where it has a result."""

    def cell(kind: str, rival: str) -> str:
        pairs = [(r["Balanced"], r.get(rival)) for k, r in rows.items() if JOBS[k].kind == kind]
        ratios = [ours.median / theirs.median for ours, theirs in pairs if theirs]
        return f"{geometric_mean(ratios):.2f} ({len(ratios)})" if ratios else "not run"

    kinds = ("physics", "supervised", "regulariser", "rough")
    lines = ([kind, *(cell(kind, rival) for rival in COMPARED)] for kind in kinds)
    print_table(["Balanced over the rival (jobs)", *COMPARED], lines)


def print_table(header: list[str], lines: Iterable[list[str]]) -> None:
    for line in (header, ["---"] * len(header), *lines):
        print("| " + " | ".join(line) + " |")
    print()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument(
        "--methods", nargs="+", choices=[*OURS, *COMPARED], default=["Balanced", *COMPARED]
    )
    parser.add_argument("--minutes", type=float, default=0, help="the time to spend on new runs")
    parser.add_argument("--device", default="cpu", help="another device's runs are kept in out/")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    deadline = time.monotonic() + 60 * args.minutes
    rows = {job: collect(job, args.methods, deadline, args.device) for job in args.jobs}
    compared = {job: row for job, row in rows.items() if row.get("Balanced") and row.get("sum")}
    for title, held_out in (("Jobs that shaped the design", False), ("Jobs set aside", True)):
        print(f"{title}:\n")
        errors_table({k: v for k, v in rows.items() if JOBS[k].held_out == held_out}, args.methods)
        ratios_table({k: v for k, v in compared.items() if JOBS[k].held_out == held_out})
    means_table(compared)


if __name__ == "__main__":
    main()
