"""How often a bound on a skewed or heavy-tailed outcome is missed on new rows, or refused.

The outcome is linear in two columns, plus noise that is larger in a small group. A model's true
errors follow from its distance to that line and the noise's variance. For mean parity, the columns
have the tail as well. Bounds are multiples of the gap of the true line. The rule ``no tail`` is the
default one without its allowance for a tail that the rows do not show.
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd

from benchmarks.fairness._kept import add_keep, kept
from torch_moo.fairness import FairRegressor
from torch_moo.fairness.training import Demand

# Each has a mean of 0 and a variance of 1.
TAILS = {
    "normal": lambda rng, size: rng.normal(size=size),
    "log-normal": lambda rng, size: (
        (rng.lognormal(size=size) - np.e**0.5) / (np.e**2 - np.e) ** 0.5
    ),
    "student": lambda rng, size: rng.standard_t(3, size) / 3**0.5,
    "pareto": lambda rng, size: (rng.pareto(3, size) - 0.5) / 0.75**0.5,
}
# The criterion, and the tails of the large group and of the small one.
CASES = [
    *(("equal_error", tail, tail) for tail in TAILS),
    ("equal_error", "normal", "log-normal"),
    ("mean_parity", "log-normal", "log-normal"),
]
NOISE, SHIFT, SMALL = np.array([1.2, 2.0]), 0.5, 0.15
MULTIPLES = [0.5, 0.8, 0.95, 2]


def people(rng, rows: int, criterion: str, *tails: str):
    group = (rng.random(rows) < SMALL).astype(int)
    draws = np.where(group, *(TAILS[tail](rng, (3, rows)) for tail in tails[::-1])).T
    X = draws[:, 1:] if criterion == "mean_parity" else rng.normal(size=(rows, 2))
    X = X + np.outer(group, [SHIFT, 0])
    return X, 2 * X.sum(1) + NOISE[group] * draws[:, 0], group


def true_gap(model: FairRegressor, point: int) -> float:
    origin, *steps = model.select(point=point).predict([[0, 0], [1, 0], [0, 1]])
    slopes = steps - origin
    if model.criterion == "mean_parity":
        return abs(SHIFT * slopes[0])
    biases = origin + np.array([0, SHIFT]) * (slopes[0] - 2)
    return np.ptp(np.sqrt(biases**2 + np.square(slopes - 2).sum() + NOISE**2))


def without_tails(points):
    trial = points.evidence.trials["gap"]
    trial = trial._replace(means=[means._replace(tails=None) for means in trial.means])
    return points._replace(evidence=points.evidence._replace(trials={"gap": trial}))


def one_fit(case: tuple, rows: int, seed: int):
    X, y, group = people(np.random.default_rng(seed), rows, *case)
    model = FairRegressor(case[0], random_state=seed, keep=[0, 1])
    points = model.fit(X, y, sensitive_features=group)._fitted.candidates
    widest = 2 * SHIFT if case[0] == "mean_parity" else np.ptp(NOISE)
    rules = {"default": points, "no tail": without_tails(points)}
    for (rule, among), multiple in itertools.product(rules.items(), MULTIPLES):
        try:
            width = true_gap(model, among.choose(Demand(multiple * widest, confidence=0.9)))
        except ValueError:
            width = np.nan
        found = {"missed": width > multiple * widest, "refused": np.isnan(width)}
        yield {"case": ", ".join(case), "rule": rule, "bound": multiple, **found}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1500)
    parser.add_argument("--seeds", nargs=2, type=int, default=[1000, 1040], metavar=("FROM", "TO"))
    add_keep(parser)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    jobs = itertools.product(range(*args.seeds), CASES)
    fits = (kept(args.keep, [*case, args.rows, s], one_fit(case, args.rows, s)) for s, case in jobs)
    found = pd.DataFrame(itertools.chain(*fits)).groupby(["case", "rule", "bound"]).sum()
    print(f"Of {len(range(*args.seeds))} fits on {args.rows:,} rows\n{found.unstack().to_string()}")


if __name__ == "__main__":
    main()
