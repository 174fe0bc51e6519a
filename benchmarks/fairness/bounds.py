"""How often a bound is missed on new rows, how often it is refused, and what it costs.

Each split fits on a few rows of a large table, and measures the chosen point on all the others.
Three rules choose it: the default confidence; its sequence of tests without the last test of the
likeliest point; and no confidence. A refusal is *needless* if the front had a point that truly
meets the bound and is of use. A point is *useless* if it is nearly constant, or truly does not beat
the baseline.
"""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.fairness._kept import add_keep, kept
from benchmarks.fairness._large_tables import TABLES
from torch_moo.fairness import FairClassifier, FairRegressor

BOUNDS = ["max_gap=0.05", "max_gap=0.1", "min_ratio=0.8"]


def selected(model: FairClassifier, **demand: float | None) -> int | None:
    """The point, or None if the bound was refused."""
    try:
        return model.select(**demand).point_
    except ValueError:
        return None


def in_sequence(model: FairClassifier, name: str, bound: float) -> int | None:
    points = model._fitted.candidates
    of, most = ("gap", bound) if name == "max_gap" else ("ratio", 1 - bound)
    passed = points.evidence.assured(of, 0.9) <= most
    return int(np.where(passed, points.quality, -np.inf).argmax()) if passed.any() else None


def one_split(table: tuple, several: bool, rows: int, bounds: list[str], options: dict, seed: int):
    X, y, groups = table[0], np.asarray(table[1]), np.asarray(table[3 if several else 2])
    fit, rest = np.split(np.random.default_rng(seed).permutation(len(y)), [rows])
    if y.dtype.kind == "f":
        model, baseline = FairRegressor(random_state=seed, **options), 0
    else:
        model = FairClassifier(favourable=y.max(), random_state=seed, **options)
        baseline = np.bincount(y[rest]).max() / len(rest)
    model.fit(X.iloc[fit], y[fit], sensitive_features=groups[fit])
    figures = model.evaluate(X.iloc[rest], y[rest], sensitive_features=groups[rest])
    accuracy = 100 * figures[model.metric]
    useless = (figures[model.metric] <= baseline) | model.front_.nearly_constant
    for name, text in (bound.split("=") for bound in bounds):
        bound = float(text)
        missed = figures.gap > bound if name == "max_gap" else ~(figures.ratio >= bound)
        points = {
            "default": selected(model, **{name: bound}),
            "sequence": in_sequence(model, name, bound),
            "none": selected(model, **{name: bound}, confidence=None),
        }
        for rule, point in points.items():
            yield {
                "bound": f"{name}={bound}",
                "rule": rule,
                "missed": missed.get(point, False),
                "useless": useless.get(point, False),
                "refused": point is None,
                "needless": point is None and not (missed | useless).all(),
                "cost": accuracy.get(points["none"], np.nan) - accuracy.get(point, np.nan),
            }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data-dir", type=Path, required=True)
    add("--data", nargs="+", default=list(TABLES)[:3], choices=TABLES)
    add("--rows", nargs="+", type=int, default=[10_000, 1000])
    add("--groups", nargs="+", default=["two", "several"], choices=["two", "several"])
    add("--seeds", nargs=2, type=int, default=[1000, 1025], metavar=("FROM", "TO"))
    add("--bounds", nargs="+", default=BOUNDS)
    add("--criterion", default="demographic_parity")
    add("--model", default="linear")
    add_keep(parser)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    options, seeds = {"criterion": args.criterion, "model": args.model}, range(*args.seeds)
    tables = []
    for rows, name, groups in itertools.product(args.rows, args.data, args.groups):
        table = TABLES[name](args.data_dir)
        case = groups == "several", rows, args.bounds, options
        splits = (
            kept(args.keep, [name, *case, seed], one_split(table, *case, seed)) for seed in seeds
        )
        tables.append(pd.DataFrame(itertools.chain(*splits)).assign(rows=rows))
        print(f"\n{name}: {rows:,} of {len(table[0]):,} rows, {groups} groups, {len(seeds)} splits")
        show(tables[-1])
    print("\nAll together")
    show(pd.concat(tables))


def show(table: pd.DataFrame) -> None:
    found = table.groupby(["rows", "bound", "rule"])
    print(found.sum().assign(cost=found.cost.mean().round(2)).to_string(), flush=True)


if __name__ == "__main__":
    main()
