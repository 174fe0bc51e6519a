"""A warning, in two parts for two kinds of reader."""

import math
import shlex
from collections.abc import Iterable
from typing import NamedTuple

from torch_moo import _errors


class Notice(NamedTuple):
    text: str  # In plain words, for anyone who reads the report.
    advice: str = ""  # For whoever runs the program. It may name flags or arguments.

    def __str__(self) -> str:
        return f"{self.text} {self.advice}".strip()


def warn(notices: Iterable[Notice], category: type[Warning] = UserWarning) -> None:
    for notice in notices:
        _errors.warn(str(notice), category)


def amount_text(value: float) -> str:
    """A figure in the outcome's unit, to four digits or to whole units."""
    if not 1e-6 < abs(value) < 1e15:
        return "undefined" if math.isnan(value) else f"{value:.4g}"
    return f"{value:,.{max(3 - math.floor(math.log10(abs(value))), 0)}f}"


class Wording(NamedTuple):
    """How advice names things: as the command's flags, or as the estimator's arguments."""

    flags: bool
    drop: str
    keep: str
    fewer_classes: str
    merge: str

    def option(self, name: str, value: object) -> str:
        return f"--{name} {shlex.quote(str(value))}" if self.flags else f"{name}={value!r}"


IN_PYTHON = Wording(
    flags=False,
    drop="drop it from X",
    keep="name it in keep=[...]",
    fewer_classes="Merge classes, or for a number use FairRegressor.",
    merge="Merge groups, or split a numeric column at a threshold, as in age >= 25.",
)
FLAGS = Wording(
    flags=True,
    drop="leave it out with --drop",
    keep="name it in --features",
    fewer_classes="Correct or merge classes, leave rows out with --where, set some classes against "
    "the others with --positive, or for a number pass --outcome number.",
    merge="Merge groups, as in --sensitive race=White,Black or --sensitive age:25.",
)
