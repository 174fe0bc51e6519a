"""The time of `Balanced` over that of the plain sum: in whole runs, and on an ordinary step.

The methods take turns in one process. On the CPU they are timed by CPU time, on one thread. Every
step of the sum costs the same, so it takes fewer steps, and its time is scaled up.
"""

import argparse
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from types import FrameType

import torch

import torch_moo
from benchmarks.training._models import TRUNKS, Training

Step = Callable[[], object]
_TURN = 20


def seconds(step: Step, count: int, device: str) -> float:
    """The mean of ``count`` steps."""
    clock = time.process_time if device == "cpu" else time.perf_counter
    began = clock()
    for _ in range(count):
        step()
    torch.zeros((), device=device).item()  # which waits for the device
    return (clock() - began) / count


def ratio(ours: Step, plain: Step, steps: int, device: str, plain_turn: int = 3) -> float:
    seconds(plain, 3, device)
    turns = [
        (seconds(ours, _TURN, device), seconds(plain, plain_turn, device))
        for _ in range(steps // _TURN)
    ]
    return sum(turn[0] for turn in turns) / sum(turn[1] for turn in turns)


def with_heads(model: str, m: int, steps: int, has_goal: bool, device: str) -> float:
    """The goal is the first head's loss, on a batch of the usual size."""
    methods = "sum", "goal" if has_goal else "balanced"
    plain, ours = (Training(model, m, method, device=device) for method in methods)
    return ratio(ours.step, plain.step, steps, device)


def readme_loop(steps: int, device: str) -> float:
    def step(model: torch.nn.Module, opt: torch.optim.Optimizer) -> None:
        x = torch.randn(64, 4, device=device)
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
        return partial(step, model, wrap(torch.optim.Adam(model.to(device).parameters())))

    return ratio(training(torch_moo.Balanced), training(lambda adam: adam), steps, device, _TURN)


def ordinary_step(device: str) -> tuple[float, int]:
    """On the deep transformer: the median ratio, and the files of ours that such a step enters."""
    plain, ours = (Training("deep", 3, method, device=device) for method in ("sum", "balanced"))
    ratios, counts, files = [], [], set()

    def note(frame: FrameType, *_: object) -> None:
        files.add(frame.f_code.co_filename)

    for step in range(120):
        sys.setprofile(note if step >= 110 else None)
        found = seconds(ours.step, 1, device) / seconds(plain.step, 1, device)
        sys.setprofile(None)
        if ours.opt.last.grad_norms is None and step < 110:
            ratios.append(found)
        elif ours.opt.last.grad_norms is None:
            counts.append(sum(Path(torch_moo.__file__).parent in Path(f).parents for f in files))
        files.clear()
    return median(ratios), round(median(counts))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="*", choices=TRUNKS, default=["mlp", "transformer"])
    parser.add_argument("--heads", nargs="+", type=int, default=[10, 40])
    parser.add_argument("--steps", type=int, default=2000)
    parser.add_argument("--goal", action="store_true")
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    print("| Model | Losses | Time |\n|---|---|---|")
    if not args.goal:
        print(f"| README | 2 | {readme_loop(args.steps, args.device):.2f} |", flush=True)
        print(
            "| deep, an ordinary step | 3 | {:.2f}, in {} files |".format(
                *ordinary_step(args.device)
            )
        )
    for model in args.models:
        for m in args.heads:
            found = with_heads(model, m, args.steps, args.goal, args.device)
            print(f"| {model} | {m} | {found:.2f} |", flush=True)


if __name__ == "__main__":
    main()
