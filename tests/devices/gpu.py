"""``make gpu``: run the device tests and the cost benchmarks on CUDA, and print their tables."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import warnings
from importlib.util import find_spec
from pathlib import Path

BENCHMARKS = (
    "whole_run --models mlp transformer --heads 10 --steps 1000",
    "step_cost --models mlp transformer --heads 2 10 --without-torchjd",
    "step_memory --models mlp transformer --heads 10",
)


def describe(device):
    """Exits with a message unless all that is needed is there."""
    if missing := [name for name in ("torch", "daqp", "moocore", "pytest") if not find_spec(name)]:
        sys.exit(f"{sys.executable} lacks {', '.join(missing)}. Run: pip install . pytest")
    import torch

    if device == "cuda" and not torch.cuda.is_available():
        cause = "finds none" if torch.version.cuda else "was built without CUDA"
        sys.exit(f"No CUDA GPU, so nothing was run: torch {torch.__version__} {cause}.")
    name = torch.cuda.get_device_name() if device == "cuda" else device
    return f"{name}, torch {torch.__version__}"


def run_scenarios(device):
    """Prints each failure and the table, and returns whether all have passed."""
    os.environ["TORCH_MOO_TEST_DEVICE"] = device
    import torch

    from tests.devices.real_device import SCENARIOS

    torch.backends.cudnn.allow_tf32 = False  # Results are compared with the CPU's.
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        SCENARIOS.run(file := Path(folder, "verdicts.json"))
        verdicts = json.loads(file.read_text())
    groups = {}
    for name, verdict in verdicts.items():
        groups.setdefault(name.partition("[")[0], []).append(verdict == "passed")
        if verdict != "passed":
            print(f"{name} failed:\n{verdict}")
    print("| Test | Passed |\n|---|---|")
    for name, passed in groups.items():
        print(f"| {name.replace('_', ' ')} | {sum(passed)} of {len(passed)} |", flush=True)
    return all(map(all, groups.values()))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=["cuda", "cpu"], default="cuda", help="cpu rehearses")
    device = parser.parse_args().device
    print(describe(device), end="\n\n")
    has_passed = run_scenarios(device)
    for benchmark in BENCHMARKS:
        name, *options = benchmark.split()
        print(f"\n{name}:", flush=True)
        command = [sys.executable, "-m", f"benchmarks.training.{name}", "--device", device]
        has_passed &= subprocess.run([*command, *options]).returncode == 0
    sys.exit(not has_passed)


if __name__ == "__main__":
    main()
