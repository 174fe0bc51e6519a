"""The time of a whole run of `Balanced`, early measurements included, over that of the plain sum.

The methods take turns in one process. Every step of the sum or of exact mode costs the same, so
they take fewer steps, and their time is scaled up.
"""

import argparse
import time

import torch

import torch_moo
from benchmarks.training._models import TRUNKS, Training

_TURN = 20


def ratios(model: str, m: int, steps: int) -> tuple[float, float]:
    """Those of `Balanced`, and of central descent in exact mode."""
    plain, exact, ours = (Training(model, m, method) for method in ("sum", "exact", "tracked"))
    ours.opt = torch_moo.Balanced(ours.opt.wrapped)
    plain.step(), exact.step()
    seconds: dict[Training, list[float]] = {plain: [], exact: [], ours: []}
    for turn in range(steps // _TURN):
        for training, count in ((ours, _TURN), (plain, 3), (exact, turn % 25 == 0)):
            for _ in range(count):
                start = time.perf_counter()
                training.step()
                seconds[training].append(time.perf_counter() - start)
    mean = {training: sum(times) / len(times) for training, times in seconds.items()}
    return mean[ours] / mean[plain], mean[exact] / mean[plain]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=TRUNKS, default=["mlp", "transformer"])
    parser.add_argument("--heads", nargs="+", type=int, default=[2, 10, 40])
    parser.add_argument("--steps", type=int, default=2000)
    args = parser.parse_args()
    torch.set_num_threads(2)
    print("| Model | Losses | Balanced | Central descent, exact |\n|---|---|---|---|")
    for model in args.models:
        for m in args.heads:
            ours, exact = ratios(model, m, args.steps)
            print(f"| {model} | {m} | {ours:.2f} | {exact:.1f} |", flush=True)


if __name__ == "__main__":
    main()
