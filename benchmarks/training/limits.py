"""``limits=`` against the best fixed weights and Cooper, and a sweep of ``priority=``.

Finished runs are kept in results/. Those of `Balanced` are made again when its rule has changed.
"""

import argparse
import math
import warnings
from functools import partial
from typing import Any

import numpy as np
import torch

from benchmarks.training._methods import Factory, FixedWeights, Method, Wrapped, train
from benchmarks.training._protocol import (
    Trial,
    best_on_grid,
    long_fingerprint,
    weights_on_a_linear_job,
)
from benchmarks.training._results import Results, rounded
from benchmarks.training.jobs import LIMITED, Job

SEEDS = (1, 2, 3)
_AIDS = [
    ("easy_and_hard", ["footwear"]),
    ("weight_penalty", ["penalty"]),
    ("aids", ["footwear", "noise"]),
    ("aids", ["group", "footwear", "noise"]),
]
_MET = 0.01  # the miss that a fixed weight is allowed, as a share of the unit


class Cooper(Method):
    """Cooper's Lagrangian, with simultaneous gradient ascent on the multipliers."""

    def __init__(self, job: Job, rate: float, limits: dict[str, float], dual_rate: float) -> None:
        import cooper

        class Problem(cooper.ConstrainedMinimizationProblem):
            def compute_cmp_state(self, batch: Any) -> cooper.CMPState:
                main, *others = job.losses(batch).values()
                violation = torch.stack(others) - torch.tensor(list(limits.values()))
                observed = {self.limit: cooper.ConstraintState(violation=violation)}
                return cooper.CMPState(loss=main, observed_constraints=observed)

        super().__init__(job, rate)
        problem, multiplier = Problem(), cooper.multipliers.DenseMultiplier(len(limits))
        problem.limit = cooper.Constraint(cooper.ConstraintType.INEQUALITY, multiplier=multiplier)
        dual = torch.optim.SGD(problem.dual_parameters(), dual_rate, maximize=True)
        self._both = cooper.optim.SimultaneousOptimizer(problem, self.opt, dual)

    def step(self, batch: Any) -> None:
        self._both.roll({"batch": batch})


def _fingerprint_of_the_control() -> list[float]:
    """A job's own limits may not bind in its first steps. This noisy one does."""

    def losses(y: torch.Tensor, x: torch.Tensor) -> dict[str, torch.Tensor]:
        return {"fit": (y - x[:, :1]).square().mean(), "size": y.square().mean()}

    factory = partial(Wrapped, wrapper="Balanced", limits={"size": 0.1})
    return weights_on_a_linear_job(factory, losses, 100, out_features=1, bias=False)


class Case:
    """One job with limits. A run gives the main loss, and each limit's miss over its unit."""

    def __init__(self, name: str) -> None:
        self._name, self._limited, self._results = name, LIMITED[name], Results("limits")

    def balanced(self, seed: int) -> np.ndarray:
        build, limits, _, rate, *_ = self._limited
        factory = partial(Wrapped, wrapper="Balanced", limits=limits)
        fingerprint = rounded(train(build, factory, rate / 10, 0, 60).opt.last.weights.tolist())
        fingerprint += long_fingerprint("Balanced") + _fingerprint_of_the_control()
        self._results.verify(f"{self._name}: Balanced", fingerprint)
        return self._run("Balanced", factory, seed)

    def cooper(self, dual_rate: float, seed: int) -> np.ndarray:
        factory = partial(Cooper, limits=self._limited.limits, dual_rate=dual_rate)
        return self._run(f"Cooper {dual_rate:g}", factory, seed)

    def best_dual_rate(self) -> float:
        """The lowest main loss on seed 0, among the rates that end within 5% of the limits."""

        def score(dual_rate: float) -> float:
            main, *misses = self.cooper(dual_rate, 0)
            return main if max(misses) <= 0.05 else 1e6 * (1 + max(misses))

        return best_on_grid(score, self._limited.dual_rate)

    def best_fixed(self, seed: int) -> float:
        """The main loss of fixed weights that just meet the limits, found by the secant method."""
        logs, slopes, last = np.log(self._limited.weights), -0.7, None
        best = math.inf
        for _ in range(8):
            weights = rounded(np.exp(logs))
            run = self._run(f"fixed {weights}", partial(FixedWeights, weights=[1, *weights]), seed)
            misses = run[1:]
            if misses.max() <= _MET:
                best = min(best, run[0])
                if misses.min() > -2 * _MET:
                    break
            if last is not None:
                moved = np.where(logs == last[0], np.inf, logs - last[0])
                slopes = np.clip((misses - last[1]) / moved, -3, -0.15)
            last, logs = (logs, misses), logs - np.clip(misses / slopes, -1, 1)
        return best

    def _run(self, method: str, factory: Factory, seed: int) -> np.ndarray:
        build, limits, units, rate, *_ = self._limited

        def run() -> dict[str, Any]:
            job = train(build, factory, rate, seed).job
            with torch.no_grad():
                return {"losses": rounded(job.errors("test"))}

        main, *others = self._results.get(f"{self._name}: {method}", run, seed=seed)["losses"]
        return np.array([main, *((np.array(others) - list(limits.values())) / units)])


def limits_table() -> None:
    print("| Job | Limits | Balanced: miss | main loss | Cooper: dual rate | miss | main loss |")
    print("|---|---|---|---|---|---|---|")
    for name, limited in LIMITED.items():
        case = Case(name)
        fixed, dual_rate = np.array([case.best_fixed(k) for k in SEEDS]), case.best_dual_rate()
        cells = []
        for run in (case.balanced, partial(case.cooper, dual_rate)):
            runs = np.array([run(seed) for seed in SEEDS])
            misses = ", ".join(f"{miss:+.1%}" for miss in np.median(runs[:, 1:], 0))
            cells.append(f"{misses} | {np.median(runs[:, 0] / fixed):.3f}")
        limits = ", ".join(f"{key} ≤ {value:g}" for key, value in limited.limits.items())
        print(f"| {name} | {limits} | {cells[0]} | {dual_rate:g} | {cells[1]} |", flush=True)


def _trial(job: str, method: str, factory: Factory) -> Trial:
    trial = Trial(job, method, factory, math.inf)
    trial.verify()
    return trial


def aids_table() -> None:
    print("\n| Job | Priority 0.1 on | Plain sum | Main task alone | Balanced |")
    print("|---|---|---|---|---|")
    for job, aids in _AIDS:
        alone = partial(FixedWeights, weights=[1.0, 0, 0, 0] if job == "aids" else [1.0, 0])
        ours = partial(Wrapped, wrapper="Balanced", priority=dict.fromkeys(aids, 0.1))
        methods = {"sum": Method, "alone": alone, f"Balanced, 0.1 on {' '.join(aids)}": ours}
        errors = (_trial(job, *method).outcome().median for method in methods.items())
        print(f"| {job} | {', '.join(aids)} |", *(f"{e:.3f} |" for e in errors), flush=True)


def sweep_table() -> None:
    """One task's priority on ``sarcos``, at one rate."""
    print("\n| Priority of the first torque | Its test loss | The other six |\n|---|---|---|")
    for priority in (0.1, 0.3, 1, 3, 10):
        factory = partial(Wrapped, wrapper="Balanced", priority={"task 0": priority})
        sweep = _trial("sarcos", f"Balanced, first at {priority:g}", factory)
        errors = np.median([sweep.run(2e-2, seed)["test"] for seed in SEEDS], 0)
        print(f"| {priority:g} | {errors[0]:.1f} | {np.exp(np.log(errors[1:]).mean()):.3f} |")


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    limits_table()
    aids_table()
    sweep_table()


if __name__ == "__main__":
    main()
