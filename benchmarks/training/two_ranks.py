"""Time a step under DDP against DDP on the plain sum, and count what each sends. 10 heads.

Run: torchrun --nproc-per-node 2 -m benchmarks.training.two_ranks
"""

import argparse
import os
import time
from unittest import mock

import torch
import torch.distributed as dist

from benchmarks.training._models import Training
from benchmarks.training.step_cost import ROUNDS, skip_warm_up
from torch_moo.weightings import refresh_period

HEADS = 10
METHODS = ("weighted_sum", "tracked", "features", "incremental", "exact")


def timed(training: Training, steps: int) -> float:
    """By the wall clock, since ranks wait for each other."""
    start = time.perf_counter()
    for _ in range(steps):
        training.step()
    return time.perf_counter() - start


def steps_per_round(method: str) -> int:
    """Tracked mode runs exactly one refresh cycle in all."""
    return {"tracked": refresh_period(HEADS) // ROUNDS, "exact": 1}.get(method, 4)


def ratios(runs: dict[str, Training]) -> dict[str, float]:
    """Each method's turn comes between two of the plain sum's."""
    spent = {method: [0.0, 0.0] for method in runs if method != "sum"}
    for _ in range(ROUNDS):
        before = timed(runs["sum"], 3) / 3
        for method, pair in spent.items():
            pair[0] += timed(runs[method], steps_per_round(method)) / steps_per_round(method)
            after = timed(runs["sum"], 3) / 3
            pair[1] += (before + after) / 2
            before = after
    return {method: own / plain for method, (own, plain) in spent.items()}


def traffic(training: Training) -> tuple[float, int]:
    """One step's bytes, in gradients, and how many messages are ours and not DDP's."""
    ours, theirs, all_reduce = [], [], dist.all_reduce

    def our_message(tensor: torch.Tensor, *arguments: object, **options: object) -> object:
        ours.append(tensor.nbytes)
        return all_reduce(tensor, *arguments, **options)

    def bucket_of_ddp(_: object, bucket: dist.GradBucket) -> torch.futures.Future[torch.Tensor]:
        theirs.append(bucket.buffer().nbytes)
        work = all_reduce(bucket.buffer().div_(dist.get_world_size()), async_op=True)
        return work.get_future().then(lambda done: done.value()[0])

    training.network.register_comm_hook(None, bucket_of_ddp)
    with mock.patch.object(dist, "all_reduce", our_message):
        training.step()
    return sum(ours + theirs) / sum(p.nbytes for p in training.parameters), len(ours)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=["mlp", "transformer"])
    parser.add_argument("--methods", nargs="+", default=METHODS)
    parser.add_argument("--device", default="cpu", help="a kind, such as cuda: each rank takes one")
    args = parser.parse_args()
    device = args.device
    if device != "cpu":
        device += f":{os.environ['LOCAL_RANK']}"
        torch.get_device_module(device).set_device(device)
    dist.init_process_group(dist.Backend.default_device_backend_map[args.device])
    show = print if dist.get_rank() == 0 else lambda *_: None
    show("| model | method | time, in plain steps | gradients sent | our messages |")
    for model in args.models:
        names = "sum", *args.methods
        runs = {name: Training(model, HEADS, name, device=device, ddp=True) for name in names}
        for name, training in runs.items():
            timed(training, 2)
            if name == "tracked":
                skip_warm_up(training, HEADS)
            timed(training, 1)
        for method, ratio in ratios(runs).items():
            sent, messages = traffic(runs[method])
            show(f"| {model} | {method} | {ratio:.2f} | {sent:.3f} | {messages} |")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
