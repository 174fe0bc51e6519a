"""Peak memory of a training step beyond that of a plain summed step, in copies of the gradient.

Each figure is the peak resident memory of a process of its own, over steps of which some
measure. That needs Linux. On another device it is the peak that torch has allocated there.
"""

import argparse
import ctypes
import gc
import multiprocessing
import re
from functools import partial
from pathlib import Path

import torch
import torch._dynamo

from benchmarks.training._models import Training

METHODS = ("tracked", "features", "incremental", "exact", "combine", "goal")
_STEPS = {"combine": 50, "goal": 100}  # enough for whole rounds, and for the history to fill
_MMAP_THRESHOLD = -3


def resident(field: str) -> int:
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def peak(model: str, m: int, method: str) -> tuple[int, int]:
    """Bytes at the peak, and bytes in one gradient."""
    # Make malloc return every freed tensor at once, so that resident memory is memory in use.
    ctypes.CDLL(None).mallopt(_MMAP_THRESHOLD, 16384)
    torch.set_num_threads(1)
    # Page in the code first, on the same kernels but with two rows and two heads.
    for warm_up in ("sum", *METHODS):
        small = Training(model, 2, warm_up, rows=2)
        for _ in range(2):
            small.step()
    del small
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    before = resident("VmRSS")
    Path("/proc/self/clear_refs").write_text("5")
    training = Training(model, m, method)
    for _ in range(_STEPS.get(method, 2)):
        training.step()
    return resident("VmHWM") - before, sum(4 * p.numel() for p in training.parameters)


def peak_on_device(model: str, m: int, method: str, device: str) -> tuple[int, int]:
    """The same from the device's allocator."""
    training = Training(model, m, method, device=device)
    for _ in range(_STEPS.get(method, 2)):
        training.step()
    gradient = sum(4 * p.numel() for p in training.parameters)
    return torch.get_device_module(device).max_memory_allocated(device), gradient


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=["lenet", "mlp", "resnet18", "transformer"])
    parser.add_argument("--heads", nargs="+", type=int, default=[2, 10, 40])
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args(arguments)
    on_cpu = args.device == "cpu"
    measure = peak if on_cpu else partial(peak_on_device, device=args.device)
    print("| model | m | gradient, MB | summed step, MB | " + " | ".join(METHODS) + " |")
    with multiprocessing.get_context("fork" if on_cpu else "spawn").Pool(
        1, maxtasksperchild=1
    ) as pool:
        for model in args.models:
            for m in args.heads:
                plain, gradient = pool.apply(measure, (model, m, "sum"))
                extra = [pool.apply(measure, (model, m, method))[0] - plain for method in METHODS]
                copies = " | ".join(f"{size / gradient:.1f}" for size in extra)
                sizes = f"{gradient / 1e6:.2f} | {plain / 1e6:.0f}"
                print(f"| {model} | {m} | {sizes} | {copies} |", flush=True)


if __name__ == "__main__":
    main()
