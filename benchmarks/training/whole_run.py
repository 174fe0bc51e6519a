"""The time of whole runs of `Balanced`, early measurements included, over that of the plain sum.

The methods take turns in one process, and are timed by its CPU time on one thread. Every step of
the sum costs the same, so it takes fewer steps, and its time is scaled up.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import torch

import torch_moo
from benchmarks.training._models import TRUNKS, Training

Step = Callable[[], object]
_TURN = 20


def ratio(ours: Step, plain: Step, steps: int, plain_turn: int = 3) -> float:
    plain()
    seconds = {ours: 0.0, plain: 0.0}
    for _ in range(steps // _TURN):
        for step, count in ((ours, _TURN), (plain, plain_turn)):
            began = time.process_time()
            for _ in range(count):
                step()
            seconds[step] += (time.process_time() - began) / count
    return seconds[ours] / seconds[plain]


def with_heads(model: str, m: int, steps: int, has_goal: bool) -> float:
    """The goal is the first head's loss, on a batch of the usual size."""
    plain, ours = (Training(model, m, k) for k in ("sum", "goal" if has_goal else "balanced"))
    return ratio(ours.step, plain.step, steps)


def readme_loop(steps: int) -> float:
    def step(model: torch.nn.Module, opt: torch.optim.Optimizer) -> None:
        x = torch.randn(64, 4)
        depth, tilt = model(x).unbind(1)
        depth_loss = (1000 * (depth - x[:, 0])).square().mean()
        tilt_loss = (tilt - x[:, 1]).square().mean()
        opt.zero_grad()
        if isinstance(opt, torch_moo.Balanced):
            opt.backward({"depth": depth_loss, "tilt": tilt_loss})
        else:
            (depth_loss + tilt_loss).backward()
        opt.step()

    def training(wrap: Callable[..., torch.optim.Optimizer]) -> Step:
        model = torch.nn.Sequential(torch.nn.Linear(4, 32), torch.nn.ReLU(), torch.nn.Linear(32, 2))
        return partial(step, model, wrap(torch.optim.Adam(model.parameters())))

    return ratio(training(torch_moo.Balanced), training(lambda adam: adam), steps, _TURN)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="*", choices=TRUNKS, default=["mlp", "transformer"])
    parser.add_argument("--heads", nargs="+", type=int, default=[10, 40])
    parser.add_argument("--steps", type=int, default=2000)
    parser.add_argument("--goal", action="store_true")
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    print("| Model | Losses | Time |\n|---|---|---|")
    if not args.goal:
        print(f"| README | 2 | {readme_loop(args.steps):.2f} |", flush=True)
    for model in args.models:
        for m in args.heads:
            print(
                f"| {model} | {m} | {with_heads(model, m, args.steps, args.goal):.2f} |", flush=True
            )


if __name__ == "__main__":
    main()
