"""Time and memory to read a table of 15 columns in each format, beside another checkout."""

import argparse
import gzip
import os
import statistics
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd
import pyreadstat

from benchmarks.fairness.fair_memory import write_table

ROOT = Path(__file__).parents[2]
# The libraries that a reader imports count as part of its cost.
MEASURE = """
import resource, sys, time
import pandas, pyarrow.compute, torch_moo.fairness.data
peak = lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
memory, seconds = peak(), time.process_time()
from torch_moo.tables import read_table
read_table(sys.argv[1])
print(time.process_time() - seconds, peak() - memory)
"""


def arff(frame: pd.DataFrame, path: Path) -> None:
    kinds = {name: "real" if frame[name].dtype.kind in "if" else "string" for name in frame}
    head = "".join(f"@attribute {name} {kind}\n" for name, kind in kinds.items())
    rows = frame.to_csv(index=False, header=False, quoting=2)
    path.write_text(f"@relation table\n{head}@data\n{rows}")


WRITERS = {
    "csv": lambda f, path: f.to_csv(path, index=False),
    "cp1252": lambda f, path: f.replace("male", "männlich").to_csv(
        path, index=False, sep=";", decimal=",", encoding="cp1252"
    ),
    "gzip": lambda f, path: path.write_bytes(gzip.compress(f.to_csv(index=False).encode(), 1)),
    "parquet": lambda f, path: f.to_parquet(path),
    "json": lambda f, path: f.to_json(path, orient="records"),
    "stata": lambda f, path: pyreadstat.write_dta(f, path),
    "arff": arff,
    "xlsx": lambda f, path: f.to_excel(path.with_suffix(".xlsx"), index=False),
}


def write(folder: Path, rows: int, formats: list[str]) -> None:
    write_table(folder / "source", rows, 15)
    frame = pd.read_csv(folder / "source")
    for name in formats:
        if not any(folder.glob(f"{name}*")):
            WRITERS[name](frame, folder / name)


def measure(checkout: Path, file: Path) -> tuple[float, ...]:
    """Seconds of processor time, and MB that are added to the peak."""
    command = [sys.executable, "-c", MEASURE, str(file)]
    env = os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1"}
    return tuple(map(float, subprocess.check_output(command, cwd=checkout, env=env).split()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=300_000)
    parser.add_argument("--formats", nargs="+", choices=WRITERS, default=list(WRITERS))
    parser.add_argument("--against", type=Path, help="another checkout, which takes turns")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--folder", type=Path, help="keeps the files between runs")
    args = parser.parse_args()
    checkouts = [ROOT, args.against] if args.against else [ROOT]
    with tempfile.TemporaryDirectory() as scratch:
        folder = (args.folder or Path(scratch)).resolve()
        folder.mkdir(exist_ok=True)
        # In a process of its own, because a child's peak memory starts from its parent's.
        with ProcessPoolExecutor(1) as pool:
            pool.submit(write, folder, args.rows, args.formats).result()
        for name in args.formats:
            (file,) = folder.glob(f"{name}*")
            turns = [[measure(c, file) for c in checkouts] for _ in range(args.repeats)]
            for checkout, runs in zip(checkouts, zip(*turns, strict=True), strict=True):
                seconds, memory = map(statistics.median, zip(*runs, strict=True))
                print(f"{name:8}{seconds:6.2f} s{memory:6.0f} MB  {checkout}", flush=True)


if __name__ == "__main__":
    main()
