"""The work behind ``torch-moo demo``."""

import tempfile
from pathlib import Path

import torch

from torch_moo.runs.demo._digits import run_digits_demo
from torch_moo.runs.demo._goal import run_goal_demo
from torch_moo.runs.demo._tables import run_fair_demo


def run_demo(out: Path, *, overwrite: bool) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        picture, threads = Path(scratch, "goal.png"), torch.get_num_threads()
        torch.set_num_threads(1)  # On such small networks, more threads only wait for each other.
        try:
            print("1. Several losses, no loss weights\n")
            run_digits_demo()
            print("\n2. One run in place of a sweep\n")
            run_goal_demo(picture)
        finally:
            torch.set_num_threads(threads)
        print("\n3. Accuracy against fairness, on the wages of women and men\n", flush=True)
        run_fair_demo(out, picture, overwrite=overwrite)
    print(f"The picture of one run against a sweep is {out / picture.name}")
