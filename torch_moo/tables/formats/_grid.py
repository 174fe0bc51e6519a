"""Gather rows of text cells, from delimited text or a workbook, into columns."""

import itertools
import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_moo._errors import InputError, listing, plural, quote
from torch_moo.tables.formats._file import File, Parsed, check_size, stack
from torch_moo.tables.formats._header import Row, find_start

_CELLS_PER_BLOCK = 100_000
_BLANK = "\0 \t\r\n\xa0\u3000"
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


def gather(file: File, rows: Iterator[Row]) -> Parsed:
    """Skip titles, blank rows and footnotes, and refuse a row of the wrong width."""
    top: list[Row] = []
    head: list[Row] = []  # Those of them that are not blank.
    while len(head) < 200 and (row := next(rows, None)):
        check_size(file.name, columns=len(row[1]))
        top.append(row)
        if "".join(row[1]).strip():
            head.append(row)
    if not head:
        raise InputError(f"{file.name} is empty. Export the table again.")
    widths = Counter(len(cells) for _, cells in head)
    width = max(widths, key=lambda width: width * widths[width])
    start, has_header = find_start(file, head, width)
    if start:
        title = quote(" ".join(head[0][1]).strip())
        file.notes.append(f"skipped {plural(start, 'line')} above the table: {title}")
    header = _header(head[start:], width) if has_header else None
    width = len(header) if header else width
    # Without a header, empty rows at the top are records too.
    above = head[start + has_header - 1][0] if start or has_header else 0
    body = itertools.chain((row for row in top if row[0] > above), rows)

    places = array("i")
    blocks = _blocks(_data(file, body, header, width, places), width)
    columns = list(stack(file.name, blocks).values())
    lines, records = np.asarray(places).reshape(-1, 2).T
    if len(lines) > 1 and _ends_in_totals(columns):
        file.notes.append(f"skipped the totals on line {lines[-1]}")
        return Parsed(header, [column[:-1] for column in columns], lines[:-1], records[:-1])
    return Parsed(header, columns, lines, records)


def _header(rows: list[Row], width: int) -> list[str]:
    """R leaves the column of row names out of the header."""
    header, *body = (cells for _, cells in rows)
    full = all(len(cells) == width for cells in body) and any(c[-1].strip() for c in body)
    has_row_names = len(header) == width - 1 and full and len({c[0] for c in body}) == len(body)
    return ["", *header] if has_row_names else header


def _data(
    file: File, rows: Iterable[Row], header: list[str] | None, width: int, places: "array[int]"
) -> Iterator[str]:
    """The rows of data, with NUL between their cells.

    The line and the record of each are added to ``places``.
    """
    # A row need not reach the columns after the last name.
    named = max((n for n, name in enumerate(header or (), 1) if name.strip()), default=width)
    repeated = None if "".join(header or ()).isdigit() else header
    skipped, footnote, record = [], None, 0
    for line, cells in rows:
        text, fits = "\0".join(cells), len(cells) == width
        filled = text.strip(_BLANK)
        if filled or fits or len(cells) > 1:  # A blank line of text is no record.
            record += 1
        if not filled:
            continue
        if cells == repeated or (not fits and cells[0].startswith("#")):
            skipped.append(line)
        elif not fits and len(cells) == 1 < named:
            skipped.append(line)
            footnote = footnote or (line, cells)
        else:
            places.append(line)
            places.append(record)
            # A footnote that has data below it is a row that was cut short.
            odd = footnote or (not fits and (line, cells))
            yield "\0".join(_fitted(file, odd, named, width)) if odd else text
    if skipped:
        lines = listing(map(str, skipped))
        file.notes.append(f"skipped comments, footnotes or repeated headers on line {lines}")


def _blocks(rows: Iterator[str], width: int) -> Iterator[dict[int, pa.Array]]:
    """Arrow splits the rows again, which is quicker than handing it each cell."""
    while block := list(itertools.islice(rows, 1 + _CELLS_PER_BLOCK // width)):
        cells = pc.split_pattern(pa.array(block, pa.string()), "\0").flatten()
        yield {place: cells.take(np.arange(place, len(cells), width)) for place in range(width)}


def _fitted(file: File, row: Row, least: int, width: int) -> list[str]:
    """The row with ``width`` cells, if that takes only adding or dropping empty ones."""
    line, cells = row
    if len(cells) >= least and not "".join(cells[width:]).strip():
        return (cells + [""] * width)[:width]
    cause = "is cut short" if len(cells) < width else "has a separator in a cell without quotes"
    raise InputError(
        f"{file.name}, line {line}, has {plural(len(cells), 'cell')} where the table has {width}. "
        f"If it {cause}, correct it; otherwise pass --separator or --header-row."
    )


def _ends_in_totals(columns: list[pa.Array]) -> bool:
    """Whether the last row starts with a word like Total, which no other row has there."""
    column = next((column for column in columns if column[-1].as_py()), columns[0])
    named = _TOTAL.fullmatch(column[-1].as_py())
    return bool(named) and not pc.any(pc.equal(column[:-1], column[-1])).as_py()
