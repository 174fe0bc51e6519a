"""`adapters` against nine separate trainings on weighted sums, and five of them, on test rows.

The front is filtered on validation rows. Its time is for all of `trace`, over that of one separate
training in the same process. `rise` is the most that a loss rises with more preference for it, as
a share of its range.
"""

import argparse
import functools
import json
import time
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from benchmarks.fronts._adapter_jobs import JOBS, fresh_network, held_out_losses, train_sum
from benchmarks.fronts._front_cases import timed
from benchmarks.full_batch._descent_runs import print_row
from torch_moo.front import hypervolume_share, trace
from torch_moo.problems import ModuleProblem

SECONDS_OF_TIMING = 15


def cached(folder, key, function):
    file = Path(folder, f"{key}.json") if folder else None
    if file and file.exists():
        return json.loads(file.read_text())
    result = function()
    if file:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(result))
    return result


def separate(job, seed, weights):
    return held_out_losses(train_sum(fresh_network(job, seed), job, weights), job)


def trainings(name, job, seed, cache):
    runs = [functools.partial(separate, job, seed, weights) for weights in job.weights]
    return np.array([cached(cache, f"{name}-{seed}-{i}", run) for i, run in enumerate(runs)])


def with_adapters(job, seed, length):
    # The first step in a process loads much of torch, which must not count for either side.
    separate(job._replace(epochs=1, train=[next(iter(job.train))]), seed, job.weights[0])
    options = {"epochs": round(length * job.epochs), "lr": job.lr, "validation": job.validation}
    ratios, started = [], time.perf_counter()
    # A short run's time is noisy, so such runs are repeated, in turn with the separate training.
    while not ratios or time.perf_counter() - started < SECONDS_OF_TIMING:
        one = timed(train_sum, fresh_network(job, seed), job, job.weights[4])[1]
        problem = ModuleProblem(fresh_network(job, seed), job.losses, job.train)
        front, seconds = timed(trace, problem, "adapters", seed=seed, progress=False, **options)
        ratios.append(seconds / one)
    result = {"values": front.evaluate(job.test).tolist(), "time": np.median(ratios), "rise": None}
    if len(front.names) == 2:
        shares = np.linspace([0, 1], [1, 0], 21)
        first, second = front.evaluate(job.test, shares).numpy().T
        rises = [(v - np.minimum.accumulate(v)).max() / np.ptp(v) for v in (first, second[::-1])]
        result["rise"] = max(rises)
    return result | {"names": front.names}


def plot(axes, name, sums, results):
    axes.plot(*sums[:, :2].T, "o", color="#999999", label="nine trainings")
    for length, result in results.items():
        axes.plot(*np.array(result["values"])[:, :2].T, ".", label=f"adapters, {length:g}x epochs")
    axes.set(title=name, xlabel=result["names"][0], ylabel=result["names"][1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(JOBS), help="jobs (default: all)")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--lengths", type=float, nargs="+", default=[1, 1.5], help="of the epochs")
    parser.add_argument("--cache", metavar="DIR", help="keep the results here, to use them again")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--out", metavar="PNG", help="draw the first seed's fronts")
    args = parser.parse_args()
    torch.set_num_threads(1)
    if args.cache and args.device != "cpu":
        args.cache = Path(args.cache, args.device)
    rows = -(-len(args.names) // 3)
    figure = Figure(figsize=(10.8, 3.2 * rows), layout="constrained")
    grid = figure.subplots(rows, 3)
    print_row("job", "seed", "epochs", "of five", "of nine", "range", "time", "rise")
    for name, axes in zip(args.names, grid.flat, strict=False):
        job = JOBS[name]()._replace(device=args.device)
        for seed in args.seeds:
            sums = trainings(name, job, seed, args.cache)
            results = {}
            for length in args.lengths:
                run = functools.partial(with_adapters, job, seed, length)
                result = results[length] = cached(args.cache, f"{name}-{seed}-{length:g}x", run)
                ranges = np.ptp(result["values"], axis=0) / np.ptp(sums, axis=0)
                shares = (hypervolume_share(result["values"], x) for x in (sums[::2], sums))
                print_row(
                    *(name, seed, f"{length:g}x", *(f"{share:.3f}" for share in shares)),
                    ", ".join(f"{share:.2f}" for share in ranges),
                    f"{result['time']:.2f}x",
                    "" if result["rise"] is None else f"{result['rise']:.3f}",
                )
            if seed == args.seeds[0]:
                plot(axes, name, sums, results)
    if args.out:
        figure.axes[0].legend(frameon=False)
        figure.savefig(args.out, dpi=90)


if __name__ == "__main__":
    main()
