"""Predict for each row of a table with one point of a fair run, and write CSV."""

import argparse
from pathlib import Path

from torch_moo._errors import require
from torch_moo.cli._fair import confidence
from torch_moo.cli._table_flags import add_table_flags, read_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = (
        "%(prog)s DIR DATA (--max-gap G | --min-ratio R | --min-accuracy A | --point N) [options]"
    )
    add = parser.add_argument
    add("run", type=Path, metavar="DIR", help="a folder written by torch-moo fair")
    add("data", type=Path, metavar="DATA", help="the rows; they need no target or sensitive column")
    choose = parser.add_mutually_exclusive_group(required=True).add_argument
    choose(
        "--max-gap",
        type=float,
        metavar="G",
        help="the best point whose gap is at most G: a share from 0 to 1, or for "
        "mean_parity and equal_error an amount of the target",
    )
    choose(
        "--min-ratio",
        type=float,
        metavar="R",
        help="the best point whose lowest selection rate is at least R times the highest; "
        "0.8 is the four-fifths rule",
    )
    choose(
        "--min-score",
        type=float,
        metavar="S",
        help="the fairest point that reaches S on validation rows, by the run's --metric",
    )
    choose(
        "--min-accuracy",
        type=float,
        metavar="A",
        help="the fairest point whose validation accuracy is at least A, from 0 to 1",
    )
    choose("--point", type=int, metavar="N", help="a point of front.csv")
    add(
        "--confidence",
        type=confidence,
        default=argparse.SUPPRESS,
        metavar="C",
        help="the probability with which --max-gap or --min-ratio holds on new people, or none "
        "(default: the run's own, which is 0.9 unless it was changed)",
    )
    add("--where", action="append", default=[], metavar="RULE", help="predict only for these rows")
    add(
        "--keep", action="append", default=[], metavar="COLS", help="columns to copy, such as an id"
    )
    add("--out", type=Path, metavar="FILE", help="default: standard output")
    add("--overwrite", action="store_true", help="replace an existing file")
    add_table_flags(parser)


def execute(args: argparse.Namespace) -> None:
    require("fair", "pandas", "pyarrow", "sklearn")
    from torch_moo.fairness.training import Demand
    from torch_moo.runs.predict import predict

    predict(
        args.run.expanduser(),
        args.data.expanduser(),
        Demand._make(getattr(args, name, "auto") for name in Demand._fields),
        reading=read_options(args),
        keep=args.keep,
        where=args.where,
        out=args.out and args.out.expanduser(),
        overwrite=args.overwrite,
    )
