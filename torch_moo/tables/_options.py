"""What a user can say about a file when inference is not enough."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from torch_moo._errors import InputError
from torch_moo.tables._text import name_key

# These describe one file. The others describe its values, and hold for any file of the same rows.
LAYOUT_OPTIONS = ("format", "separator", "sheet", "header_row")


@dataclass(frozen=True)
class ReadOptions:
    """One field per command-line flag of the same name. ``None`` means "infer it"."""

    format: str | None = None
    encoding: str | None = None
    separator: str | None = None
    sheet: str | None = None
    header_row: int | None = None  # Counted from 1. Zero says that there is no header.
    names: tuple[str, ...] = ()
    decimal: str | None = None
    date_order: str | None = None
    latest_year: tuple[str, ...] = ()  # Each is YEAR, or COLUMN=YEAR.
    missing: tuple[str, ...] = ()
    not_missing: tuple[str, ...] = ()

    def latest_years(self) -> dict[str, int]:
        """The last year given for each column's key, and under ``""`` for every column."""
        years = {}
        for column, _, year in (text.rpartition("=") for text in self.latest_year):
            if not re.fullmatch(r"(1[89]|2[01])\d\d", year.strip(), re.ASCII):
                raise InputError(
                    f"--latest-year takes a year from 1800 to 2199, as in 2030 or born=2010, but "
                    f"is {year!r}."
                )
            years[name_key(column)] = int(year)
        return years


class Spelling(NamedTuple):
    """How a column's values were written, as far as the file showed it."""

    decimal: str | None = None  # "." or ",".
    date_order: str | None = None
    latest_year: int | None = None  # A two-digit year is this one, or one of the 99 before.
