"""Train models on a table that trade accuracy against fairness, and write a run folder."""

import argparse
import dataclasses
import io
import sys
from pathlib import Path
from typing import Any

from torch_moo._errors import require
from torch_moo.cli._table_flags import add_table_flags, read_options

_CRITERIA = (
    "demographic_parity",
    "equal_opportunity",
    "false_positive_parity",
    "equalized_odds",
    "group_loss",
    "mean_parity",
    "equal_error",
)
_REPEATED: dict[str, Any] = {"action": "append", "default": []}


def confidence(text: str) -> float | None:
    return None if text.casefold() == "none" else float(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s DATA --target COL --sensitive COL [options]"
    add = parser.add_argument
    add(
        "data",
        type=Path,
        metavar="DATA",
        help="CSV, xlsx, Parquet, JSON, Stata, SPSS, SAS and more",
    )
    add(
        "--target",
        required=True,
        metavar="COL",
        help="the column to predict, by name or position from 1; grade:10 means 10 or more, and "
        "grade:10,15 makes three bands",
    )
    add(
        "--outcome",
        choices=("classes", "number"),
        help="what the target is, where it could be either, as with grades from 1 to 5",
    )
    add(
        "--sensitive",
        **_REPEATED,
        required=True,
        metavar="COL",
        help="the column of groups; age:25 splits at 25, and race=White sets one value against "
        "the rest; repeat it for one objective each",
    )
    add("--positive", **_REPEATED, metavar="VALUE", help="the positive class; may be repeated")
    add(
        "--favorable",
        "--favourable",
        dest="favourable",
        metavar="VALUE",
        help="the class that people want, which equal opportunity and the ratio are about",
    )
    add("--test", type=Path, metavar="FILE", help="test rows (default: a share of DATA)")
    add("--test-sheet", metavar="NAME", help="the sheet of test rows, in --test or else in DATA")
    add(
        "--criterion",
        choices=_CRITERIA,
        help="default: demographic_parity; a number takes that or one of the last two",
    )
    add(
        "--metric",
        choices=("accuracy", "balanced_accuracy", "f1", "r2"),
        help="what is traded against the gap; by default accuracy, which misleads for a rare "
        "class, or r2 for a number",
    )
    choose = parser.add_mutually_exclusive_group().add_argument
    choose("--model", choices=("linear", "mlp", "trees"), help="default: linear")
    choose(
        "--scores",
        metavar="COL",
        help="audit and repair an existing model, from its chances or predictions; for other "
        "scores, risk:5 means that 5 or more is positive",
    )
    add("--out", type=Path, metavar="DIR", help="the run folder (default: runs/DATA)")
    add("--overwrite", action="store_true", help="replace an existing run")
    add("--seed", type=int, metavar="N", help="for the split and the training (default: 0)")

    bound = parser.add_argument_group("a bound (predict can also set one later)")
    choose = bound.add_mutually_exclusive_group().add_argument
    choose("--max-gap", type=float, metavar="G", help="report on the best point with this gap")
    choose("--min-ratio", type=float, metavar="R", help="or on the best with this ratio")
    bound.add_argument(
        "--confidence",
        type=confidence,
        default=argparse.SUPPRESS,
        metavar="C",
        help="the probability with which a bound holds on new people (default: 0.9); none goes by "
        "the validation rows alone, and trains in half the time",
    )

    add = parser.add_argument_group("rows and groups").add_argument
    add(
        "--where",
        **_REPEATED,
        metavar="RULE",
        help="keep only these rows, as in race=Black,White, 'age>=18' or 'status!=void'; may be "
        "repeated",
    )
    add("--cross", action="store_true", help="compare the sensitive columns' combinations")
    add(
        "--person",
        metavar="COL",
        help="whose each row is, if some have several (default: an identifier that repeats)",
    )
    add("--weights", metavar="COL", help="how much each row counts, such as a survey weight")

    add = parser.add_argument_group("columns (COLS is a list with commas)").add_argument
    add(
        "--features",
        **_REPEATED,
        metavar="COLS",
        help="use only these, even one that gives the target away",
    )
    add("--drop", **_REPEATED, metavar="COLS", help="leave these out")
    add("--categorical", **_REPEATED, metavar="COLS", help="read these as categories")
    add("--numeric", **_REPEATED, metavar="COLS", help="read these as numbers")
    add("--use-sensitive", action="store_true", help="make the sensitive columns features too")

    add = parser.add_argument_group("training").add_argument
    add("--val-share", type=float, metavar="S", help="rows to choose points on (default: 0.2)")
    add("--test-share", type=float, metavar="S", help="rows to report on (default: 0.2)")
    add("--hidden", type=int, metavar="N", help="units of the mlp (default: 32)")
    add("--weight-decay", type=float, metavar="W", help="default: 1 / rows, or 3 / rows for mlp")
    add("--population", type=int, metavar="N", help="models to train (default: 48 or 96)")
    add("--iterations", type=int, metavar="N", help="steps per stage (default: by the rows)")
    add("--lr", type=float, metavar="RATE", help="Adam's rate")
    add("--batch-size", type=int, metavar="N", help="rows per step (default: 2,048 or more)")
    add_table_flags(parser)


def execute(args: argparse.Namespace) -> None:
    require("fair", "matplotlib", "pandas", "pyarrow", "sklearn")
    from torch_moo.fairness.training import OWN_MODEL, Training
    from torch_moo.runs.fair import FairRequest, run_fair

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A code page may lack a name's letters.
    own: dict[str, Any] = {} if args.scores is None else {"model": OWN_MODEL}
    training = Training(**_given(args, Training) | own)
    request = FairRequest(
        **_given(args, FairRequest), reading=read_options(args), training=training
    )
    if "confidence" in args:
        request = dataclasses.replace(request, confidence=args.confidence)
    out = args.out or Path("runs", args.data.name.strip(".").split(".")[0] or "table")
    run_fair(request, out.expanduser(), overwrite=args.overwrite)


def _given(args: argparse.Namespace, settings: Any) -> dict[str, Any]:
    """The flags that were given, of those named like a field of ``settings``."""
    values = {f.name: getattr(args, f.name, None) for f in dataclasses.fields(settings)}
    given = {name: value for name, value in values.items() if value is not None}
    return {name: tuple(v) if isinstance(v, list) else v for name, v in given.items()}
