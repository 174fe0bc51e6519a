"""Trace the Pareto front that a TOML config describes, and write a run folder."""

import argparse
import os
from pathlib import Path

from torch_moo._errors import require


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "config", type=Path, metavar="CONFIG.toml", help="such as configs/heart.toml"
    )
    parser.add_argument(
        "--data-dir",
        type=Path,
        metavar="DIR",
        help="where data files are, or are downloaded to (default: $TORCH_MOO_DATA, or data)",
    )
    add_folder_flags(parser, "the run folder; an unfinished run is resumed (default: runs/CONFIG)")
    parser.add_argument("--seed", type=int, metavar="N", help="replaces the config's seed")


def add_folder_flags(parser: argparse.ArgumentParser, out_help: str) -> None:
    """Add the flags of a command that writes a run folder."""
    parser.add_argument("--out", type=Path, metavar="DIR", help=out_help)
    parser.add_argument("--overwrite", action="store_true", help="replace an existing run")


def execute(args: argparse.Namespace) -> None:
    require("fair", "matplotlib", "pandas")
    from torch_moo.cli._config import read_config

    config = read_config(args.config)
    if args.seed is not None:
        config["front"]["seed"] = args.seed

    from torch_moo.runs.run import run

    data_dir = args.data_dir or Path(os.environ.get("TORCH_MOO_DATA") or "data")
    out = args.out or Path("runs", args.config.stem)
    run(config, data_dir.expanduser(), out.expanduser(), overwrite=args.overwrite)
