"""Time a whole training step in each mode, against a plain summed step and against TorchJD.

All methods of a cell take turns in one process. Tracked mode runs exactly one refresh cycle of its
steady state. On the CPU, times are CPU times on one thread. TorchJD needs the dev extra.
"""

import argparse
import json
import math
import statistics
import warnings
from pathlib import Path

import torch

from benchmarks.training._models import Training
from benchmarks.training.whole_run import seconds as seconds_of
from torch_moo.weightings import refresh_period

OURS = ("tracked", "features", "incremental", "exact")
TORCHJD = ("torchjd-1", "torchjd-None")
ROUNDS = 8
SLOT = 0.3  # seconds that a method gets in each round, if one step is shorter


def timed(training: Training, steps: int) -> float:
    return steps and steps * seconds_of(training.step, steps, training.device.type)


def skip_warm_up(training: Training, m: int) -> None:
    """Move the clock past the early refreshes, to the middle of a cycle."""
    state = training.opt.state_dict()
    schedule = state["param_groups"][0]["torch_moo"][0]["state"]["schedule"]
    schedule["clock"] = [10**6, 10**6, 10**6 + refresh_period(m) // 2]
    training.opt.load_state_dict(state)


def measure(
    model: str, m: int, methods: tuple[str, ...], cycles: int, device: str
) -> dict[str, float]:
    """Mean seconds per step, by method."""
    runs = {method: Training(model, m, method, device=device) for method in ("sum", *methods)}
    plan = {}
    for method, training in runs.items():
        first = timed(training, 1)
        if method == "tracked":
            skip_warm_up(training, m)
            plan[method] = [cycles * refresh_period(m) // ROUNDS] * ROUNDS
        elif first > 1.5 and method in ("exact", *TORCHJD):
            plan[method] = [k % 3 == 0 for k in range(ROUNDS)]
        else:
            plan[method] = [math.ceil(SLOT / timed(training, 1))] * ROUNDS
    # The yardstick is short, so it runs before every other method's turn.
    spent, steps = dict.fromkeys(runs, 0.0), dict.fromkeys(runs, 0)
    for round_ in range(ROUNDS):
        for other in methods:
            for method in ("sum", other):
                count = plan[method][round_]
                count = math.ceil(count / 3) if method == "sum" else count
                spent[method] += timed(runs[method], count)
                steps[method] += count
    return {method: spent[method] / steps[method] for method in runs}


def row(model: str, m: int, seconds: dict[str, float]) -> str:
    cells = [model, str(m), f"{1000 * seconds['sum']:.3g}"]
    cells += [f"{seconds[k] / seconds['sum']:.2f}" if k in seconds else "" for k in OURS]
    if "torchjd-1" in seconds:
        peer = min(seconds[k] for k in TORCHJD)
        cells += [f"{peer / seconds['sum']:.2f}", f"{seconds['exact'] / peer:.2f}"]
    return f"| {' | '.join(cells)} |"


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=["lenet", "mlp", "resnet18", "transformer"])
    parser.add_argument("--heads", nargs="+", type=int, default=[2, 10, 40])
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--modes", nargs="+", choices=OURS, default=OURS)
    parser.add_argument("--without-torchjd", action="store_true")
    parser.add_argument("--cycles", type=int, default=1, help="refresh cycles of tracked mode")
    parser.add_argument("--json", type=Path, help="add the times to this file, a line per cell")
    args = parser.parse_args(arguments)
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    methods = tuple(args.modes) if args.without_torchjd else (*{*args.modes, "exact"}, *TORCHJD)
    print(f"torch {torch.__version__}, {args.device}:")
    print("| model | m | sum, ms | " + " | ".join(OURS), end="")
    print(" | TorchJD | exact / TorchJD |")
    shares = []
    for model in args.models:
        for m in args.heads:
            seconds = measure(model, m, methods, args.cycles, args.device)
            print(row(model, m, seconds), flush=True)
            if args.json:
                with args.json.open("a") as file:
                    print(json.dumps({"model": model, "m": m, **seconds}), file=file)
            if not args.without_torchjd:
                shares.append(seconds["exact"] / min(seconds[k] for k in TORCHJD))
    if shares:
        print(f"exact / TorchJD, geometric mean: {statistics.geometric_mean(shares):.2f}")


if __name__ == "__main__":
    main()
