"""Find where a table starts among a file's first rows, and whether it has a header."""

import re
import statistics
from collections.abc import Sequence

from torch_moo._errors import InputError, listing, quote
from torch_moo.tables._text import MISSING_AMONG_NUMBERS, name_key
from torch_moo.tables.formats._file import File

Row = tuple[int, list[str]]  # The line it starts on, and its cells.

_FIGURE = re.compile(r"[^\w]*\d[\d\W]*(e[-+]?\d+|t[\d\W]+z?)?")  # A number, date or time.


def find_start(file: File, head: list[Row], width: int) -> tuple[int, bool]:
    """Which of the first non-blank rows is the table's first, and whether it is a header."""
    given, lines = file.options.header_row, [line for line, _ in head]
    if given and given not in lines:
        raise InputError(
            f"--header-row {given} names a row of {file.name} that is blank, or is not "
            f"among the first {len(head)}. Count from 1, as an editor does."
        )
    if given:
        return lines.index(given), True
    usual = statistics.median(_filled(cells) for _, cells in head if len(cells) == width)
    if given is None and (start := _row_naming(head, file.expected, usual)) is not None:
        return start, True
    start = _count_titles(head, width, usual)
    return start, given is None and _is_header(file, head[start:])


def _filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _row_naming(head: list[Row], expected: Sequence[str], usual: float) -> int | None:
    """The first of the well-filled rows that hold most, and at least half, of the names."""
    wanted = {name_key(name) for name in expected if not name.strip().isdigit()}
    matches = [
        len(wanted.intersection(map(name_key, cells))) * (_filled(cells) > usual / 2)
        for _, cells in head[:50]
    ]
    return matches.index(max(matches)) if 2 * max(matches) >= len(wanted) > 0 else None


def _count_titles(head: list[Row], width: int, usual: float) -> int:
    for index, (_, cells) in enumerate(head):
        sparse = _filled(cells) <= usual / 2
        if len(cells) == width:
            first = next(column for column, cell in enumerate(cells) if cell.strip())
            if not sparse or _evidence(cells[first], head[index + 1 :], first) < 0:
                return index
        elif not sparse and len(cells) > 1 and not cells[0].startswith("#"):
            return index  # A header or a broken row, which must not vanish as a title.
    return 0


def _evidence(cell: str, rows: list[Row], column: int) -> int:
    """Positive if ``cell`` looks like the name of that column of ``rows``, negative if a value."""
    cell = cell.strip().lower()
    values = (cells[column].strip().lower() for _, cells in rows[:100] if column < len(cells))
    below = [value for value in values if value not in MISSING_AMONG_NUMBERS]
    if cell in MISSING_AMONG_NUMBERS:
        return 0
    if _FIGURE.fullmatch(cell) or cell in below:
        return -1
    if sum(bool(_FIGURE.fullmatch(value)) for value in below) > len(below) / 2:
        return 2
    return int(2 * len(set(below)) <= len(below) > 0)


def _is_header(file: File, rows: list[Row]) -> bool:
    line, cells = rows[0]
    shift = int(len(rows) > 1 and len(rows[1][1]) == len(cells) + 1 and rows[1][1][-1] != "")
    votes = [_evidence(cell, rows[1:], i + shift) for i, cell in enumerate(cells)]
    names, values = sum(vote for vote in votes if vote > 0), votes.count(-1)
    figures = [int(cell) for cell in cells if re.fullmatch(r"[0-9]{1,4}", cell)]
    counting = len(figures) == values > 2 and figures == list(range(figures[0], figures[-1] + 1))
    if file.headerless:
        return 3 * values < names
    if counting or 3 * values <= names:  # Columns are also named 0, 1, 2, ..., or by year.
        return True
    if 3 * names <= values:
        return False
    raise InputError(
        f"{file.name}, line {line} ({listing(map(quote, cells), 4)}), could be the header or a row "
        f"of data. Pass --header-row {line} if it is the header, or --header-row 0 if none is."
    )
