"""Read a sheet of an xlsx, xls or ods workbook as rows of text cells."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from torch_moo._errors import InputError, suggest
from torch_moo.tables.cells import exact_text, listing, name_key, quote
from torch_moo.tables.formats import _limits
from torch_moo.tables.formats._delimited import Row


def split_workbook(
    source: str, data: bytes, sheet: str | None, expected: Sequence[str], notes: list[str]
) -> Iterator[Row]:
    """The rows of the named sheet, or of the only one that can hold the table."""
    try:
        _check_extent(source, data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        name = _choose(source, book, sheet, expected)
        rows = _sheet(book, name).to_python(skip_empty_area=False)
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{source} cannot be read as a workbook ({error}). Save it again, without a "
            "password, or export it as CSV."
        ) from None
    if len(book.sheet_names) > 1:
        notes.append(f"read the sheet {quote(name)}")
    return ((line, list(map(exact_text, cells))) for line, cells in enumerate(rows, 1))


def _sheet(book: Any, name: str) -> Any:
    """Merged ranges are never used here. The argument that says so needs Python 3.11."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*load_merged_cells", DeprecationWarning)
        return book.get_sheet_by_name(name)


def _check_extent(source: str, data: bytes) -> None:
    """The parser allocates a sheet's whole rectangle, so one stray far cell can exhaust memory."""
    if not data.startswith(b"PK"):
        return
    archive = zipfile.ZipFile(io.BytesIO(data))
    for member in archive.namelist():
        if not member.startswith("xl/worksheets/"):
            continue
        with archive.open(member) as stream:
            extent = re.search(rb'dimension ref="\w+:([A-Z]{1,3})(\d{1,9})"', stream.read(4096))
        if extent:
            columns = sum((c - 64) * 26**i for i, c in enumerate(reversed(extent[1])))
            where = f"{source}, with a sheet that reaches cell {(extent[1] + extent[2]).decode()},"
            if columns * int(extent[2]) > _limits.MAX_CELLS:
                _limits.check_shape(where, int(extent[2]), columns)


def _choose(source: str, book: Any, sheet: str | None, expected: Sequence[str]) -> str:
    sheets = [meta for meta in book.sheets_metadata if meta.typ == SheetTypeEnum.WorkSheet]
    names = [meta.name for meta in sheets]
    if sheet is not None:
        for name in names:
            if name_key(name) == name_key(sheet):
                return name
        if sheet.isdecimal() and 1 <= int(sheet) <= len(names):
            return names[int(sheet) - 1]
        hint = suggest(sheet, names) or f" Its sheets are {listing(map(quote, names))}."
        raise InputError(f"{source} has no sheet {sheet!r}.{hint}")
    visible = [meta.name for meta in sheets if meta.visible == SheetVisibleEnum.Visible] or names
    if not visible:
        raise InputError(f"{source} has no sheet of cells. Export the table again.")
    if len(visible) == 1:
        return visible[0]
    wanted = set(map(name_key, expected))
    scores = {}
    for name in visible:
        head = _sheet(book, name).to_python(nrows=50)
        matches = [len(wanted.intersection(name_key(str(cell)) for cell in row)) for row in head]
        scores[name] = (max(matches, default=0), len(head) > 1 and len(head[0]) > 1, bool(head))
    best = [name for name in visible if scores[name] == max(scores.values())]
    if len(best) > 1 and scores[best[0]][2]:
        raise InputError(
            f"{source} has tables on several sheets: {listing(map(quote, best))}. "
            "Choose one with --sheet."
        )
    return best[0]
