"""Gather rows of text cells, from delimited text or a workbook, into columns."""

import itertools
import re
from array import array
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_moo._errors import InputError
from torch_moo.tables.cells import listing, plural, quote
from torch_moo.tables.formats import _limits
from torch_moo.tables.formats._delimited import Row
from torch_moo.tables.formats._header import Hints, Layout, find_layout
from torch_moo.tables.formats._parsed import Parsed

_CELLS_PER_BLOCK = 500_000
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


def gather(
    source: str,
    rows: Iterable[Row],
    hints: Hints,
    notes: list[str],
) -> Parsed:
    """Skip titles, blank rows and footnotes, and refuse a row of the wrong width."""
    filled = (row for row in rows if "".join(row[1]).strip())
    head = []
    for row in itertools.islice(filled, 200):
        _limits.check_shape(source, 1, len(row[1]))
        head.append(row)
    if not head:
        raise InputError(f"{source} is empty. Export the table again.")
    layout = find_layout(source, head, hints)
    _limits.check_shape(source, 1, layout.width)
    if layout.titles:
        title = quote(layout.titles[0][1][0] or " ".join(layout.titles[0][1]).strip())
        notes.append(f"skipped {plural(len(layout.titles), 'line')} above the table: {title}")

    lines = array("q")
    blocks: list[list[pa.Array]] = [[] for _ in range(layout.width)]
    body = _regular(source, itertools.chain(layout.body, filled), layout, notes)
    while flat := _next_cells(body, 1 + _CELLS_PER_BLOCK // layout.width, lines):
        _limits.check_shape(source, len(lines), layout.width)
        cells = pc.utf8_trim_whitespace(pa.array(flat, pa.string()))
        for index, column in enumerate(blocks):
            column.append(cells.take(np.arange(index, len(flat), layout.width)))
    columns = []
    for column in blocks:
        columns.append(pa.chunked_array(column, pa.string()).combine_chunks())
        column.clear()
    if len(lines) > 1 and _ends_in_totals(columns):
        notes.append(f"skipped the totals on line {lines.pop()}")
        columns = [column[:-1] for column in columns]
    return Parsed(layout.header, columns, np.asarray(lines, dtype=np.int64))


def _next_cells(rows: Iterator[Row], count: int, lines: "array[int]") -> list[str]:
    """One flat list, since a list per row would keep the garbage collector busy."""
    flat: list[str] = []
    for line, cells in itertools.islice(rows, count):
        lines.append(line)
        flat += cells
    return flat


def _ends_in_totals(columns: list[pa.Array]) -> bool:
    """Whether the last row starts with a word like Total, which no other row has there."""
    column = next((column for column in columns if column[-1].as_py()), columns[0])
    named = _TOTAL.fullmatch(column[-1].as_py())
    return bool(named) and not pc.any(pc.equal(column[:-1], column[-1])).as_py()


def _regular(source: str, rows: Iterable[Row], layout: Layout, notes: list[str]) -> Iterator[Row]:
    width, header = layout.width, layout.header
    named = _named_width(header) if header else width
    footnotes: list[Row] = []
    skipped = []
    for line, cells in rows:
        if len(cells) != width:
            if cells[0].startswith("#"):
                skipped.append(line)
                continue
            if len(cells) == 1 and named > 1:
                footnotes.append((line, cells))
                continue
            if len(cells) < named or "".join(cells[width:]).strip():
                raise _ragged(source, line, cells, width)
            cells = (cells + [""] * width)[:width]
        if footnotes:
            raise _ragged(source, *footnotes[0], width)
        if cells == header and not "".join(header).isdigit():
            skipped.append(line)
            continue
        yield line, cells
    if skipped:
        notes.append(f"skipped comments or repeated headers on line {listing(map(str, skipped))}")
    if footnotes:
        text = quote(footnotes[0][1][0])
        notes.append(f"skipped {plural(len(footnotes), 'line')} below the table: {text}")


def _named_width(header: list[str]) -> int:
    """Up to the last column that has a name."""
    return max((place for place, name in enumerate(header, 1) if name.strip()), default=1)


def _ragged(source: str, line: int, cells: list[str], width: int) -> InputError:
    cause = "is cut short" if len(cells) < width else "has a separator in a cell without quotes"
    return InputError(
        f"{source}, line {line}, has {plural(len(cells), 'cell')} where the table has {width}. "
        f"If it {cause}, correct it; otherwise pass --separator or --header-row."
    )
