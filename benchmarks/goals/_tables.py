"""The outcomes as Markdown."""

import math
from collections.abc import Callable
from statistics import fmean

from benchmarks.goals._protocol import Outcome

Row = dict[str, Outcome]  # by method, and absent if not run


def over_search(row: Row, method: str) -> float:
    return row[method].error / row["tpe_20"].error


def over_best_rival(row: Row, method: str) -> float:
    return row[method].error / min(row["tpe_20"].error, row["balanced"].error)


def plain_runs(row: Row, method: str) -> float:
    return row[method].seconds / row["sum"].seconds


def geometric_mean(ratios: list[float]) -> float:
    """Infinite if a run diverged."""
    return math.exp(fmean(map(math.log, ratios)))


def table(rows: dict[str, Row], methods: list[str]) -> str:
    """A line of test errors for each job, and then lines that sum up all the jobs."""

    def summed_up(reduce: Callable, ratio: Callable[[Row, str], float], *needs: str) -> list[str]:
        # A figure over some of the jobs could not be compared with its neighbours.
        return [
            f"{reduce([ratio(row, method) for row in rows.values()]):.3g}"
            if all({method, *needs} <= row.keys() for row in rows.values())
            else "not run"
            for method in methods
        ]

    lines = {
        job: [f"{row[method].error:#.3g}" if method in row else "not run" for method in methods]
        for job, row in rows.items()
    }
    lines["Over tpe_20, geometric mean"] = summed_up(geometric_mean, over_search, "tpe_20")
    lines["Over the better of tpe_20 and balanced, worst job"] = summed_up(
        max, over_best_rival, "tpe_20", "balanced"
    )
    lines["CPU time in plain runs, geometric mean"] = summed_up(geometric_mean, plain_runs, "sum")
    cells = [["Job", *methods], ["---"] * (1 + len(methods))]
    cells += [[title, *line] for title, line in lines.items()]
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)
