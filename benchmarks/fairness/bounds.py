"""How often a bound is missed on new rows, how often it is refused, and what it costs.

Each split fits on a few rows of a large table, and measures the chosen point on all the others.
Three rules choose it: the plain bound, a margin of 1.645 standard errors, and a confidence of 0.9.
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
CONFIDENCE = 0.9


def selected(model: FairClassifier, **demand: float) -> tuple[int | None, bool]:
    """The point, or None if the bound was refused; and whether there was a warning on it."""
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        try:
            point = model.select(**demand).point_
        except ValueError:
            return None, False
    return point, any("on new rows" in str(warning.message) for warning in told)


def with_margin(model: FairClassifier, groups: np.ndarray, bound: float) -> int | None:
    """For parity: the best point whose validation gap is 1.645 standard errors under the bound."""
    evidence, front = model._fitted.candidates.evidence, model.front_
    rates = evidence.trials["gap"].means[0].value[evidence.models, 0].clip(0, 1)
    variances = rates * (1 - rates) / (model.validation_fraction * np.bincount(groups))
    ends = np.column_stack([rates.argmin(1), rates.argmax(1)])
    errors = np.sqrt(np.take_along_axis(variances, ends, 1).sum(1))
    passed = front[(front.val_gap + 1.645 * errors <= bound) & ~front.nearly_constant]
    return passed.val_accuracy.idxmax() if len(passed) else None


def one_split(table: tuple, several: bool, rows: int, bounds: list[str], options: dict, seed: int):
    X, y, groups = table[0], np.asarray(table[1]), np.asarray(table[3 if several else 2])
    fit, rest = np.split(np.random.default_rng(seed).permutation(len(y)), [rows])
    kind = FairRegressor if y.dtype.kind == "f" else FairClassifier
    model = kind(confidence=CONFIDENCE, random_state=seed, **options)
    model.fit(X.iloc[fit], y[fit], sensitive_features=groups[fit]).set_params(confidence=None)
    figures = model.evaluate(X.iloc[rest], y[rest], sensitive_features=groups[rest])
    for name, text in (bound.split("=") for bound in bounds):
        bound = float(text)
        missed = figures.gap > bound if name == "max_gap" else figures.ratio < bound
        plain, warned = selected(model, **{name: bound})
        points = {
            "plain": plain,
            "sure": selected(model, **{name: bound}, confidence=CONFIDENCE)[0],
        }
        if name == "max_gap" and model.criterion == "demographic_parity" and len(set(y)) == 2:
            points["margin"] = with_margin(model, groups[fit], bound)
        accuracy = 100 * figures[model.metric]
        for rule, point in points.items():
            yield {
                "bound": f"{name}={bound}",
                "rule": rule,
                "binding": missed[0],
                "missed": missed.get(point, False),
                "unwarned": missed.get(point, False) and not (rule == "plain" and warned),
                "refused": point is None,
                "cost": accuracy.get(plain, np.nan) - accuracy.get(point, np.nan),
            }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data-dir", type=Path, required=True)
    add("--data", nargs="+", default=list(TABLES)[:3], choices=TABLES)
    add("--rows", nargs="+", type=int, default=[10_000, 1000])
    add("--groups", nargs="+", default=["two", "several"], choices=["two", "several"])
    add("--seeds", nargs=2, type=int, default=[1000, 1050], metavar=("FROM", "TO"))
    add("--bounds", nargs="+", default=BOUNDS)
    add("--criterion", default="demographic_parity")
    add("--model", default="linear")
    add_keep(parser)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    options, seeds = {"criterion": args.criterion, "model": args.model}, range(*args.seeds)
    for rows, name, groups in itertools.product(args.rows, args.data, args.groups):
        table = TABLES[name](args.data_dir)
        case = groups == "several", rows, args.bounds, options
        splits = (
            kept(args.keep, [name, *case, seed], one_split(table, *case, seed)) for seed in seeds
        )
        found = pd.DataFrame(itertools.chain(*splits)).groupby(["bound", "rule"])
        print(f"\n{name}: {rows:,} of {len(table[0]):,} rows, {groups} groups, {len(seeds)} splits")
        print(found.sum().assign(cost=found.cost.mean().round(2)).to_string(), flush=True)


if __name__ == "__main__":
    main()
