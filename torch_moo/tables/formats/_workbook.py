"""Read a sheet of an xlsx, xls or ods workbook through calamine."""

import io
import re
import zipfile

from python_calamine import CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from torch_moo._errors import InputError, listing, quote
from torch_moo.tables._text import exact_text, name_key
from torch_moo.tables.formats._file import MAX_CELLS, File, Parsed, check_size
from torch_moo.tables.formats._grid import gather


def parse_workbook(file: File) -> Parsed:
    """The named sheet, or the only one that can hold the table."""
    if file.data.startswith(b"PK"):
        _check_archive(file.name, zipfile.ZipFile(io.BytesIO(file.data)))
    book = CalamineWorkbook.from_filelike(io.BytesIO(file.data))
    name = _choose(file, book)
    rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    if len(book.sheet_names) > 1:
        file.notes.append(f"read the sheet {quote(name)}")
    texts = ([exact_text(cell).replace("\0", "") for cell in row] for row in rows)
    return gather(file, enumerate(texts, 1))


def _check_archive(source: str, archive: zipfile.ZipFile) -> None:
    """The parser allocates a sheet's whole rectangle, so one stray far cell can exhaust memory."""
    members = archive.namelist()
    if not any(member.startswith(("xl/", "content.xml")) for member in members):
        raise InputError(f"{source} is an archive of several files, and no workbook. Unpack it.")
    for member in (member for member in members if member.startswith("xl/worksheets/")):
        head = archive.open(member).read(4096)
        if extent := re.search(rb'dimension ref="\w+:(([A-Z]{1,3})(\d{1,9}))"', head):
            columns = sum((c - 64) * 26**i for i, c in enumerate(reversed(extent[2])))
            where = f"{source}, with a sheet that reaches cell {extent[1].decode()},"
            if columns * int(extent[3]) > MAX_CELLS:  # Formatting alone can make a sheet wide.
                check_size(where, int(extent[3]), columns)


def _choose(file: File, book: CalamineWorkbook) -> str:
    sheets = [meta for meta in book.sheets_metadata if meta.typ == SheetTypeEnum.WorkSheet]
    names = [meta.name for meta in sheets]
    if (given := file.options.sheet) is not None:
        known = {str(n): name for n, name in enumerate(names, 1)} | {name_key(n): n for n in names}
        best = [known[name_key(given)]] if name_key(given) in known else []
    else:
        best = [meta.name for meta in sheets if meta.visible == SheetVisibleEnum.Visible] or names
    if len(best) > 1:
        scores = {name: _promise(file, book.get_sheet_by_name(name)) for name in best}
        best = [name for name in best if scores[name] == max(scores.values())]
    if len(best) != 1:
        raise InputError(
            f"{file.name} has the sheets {listing(map(quote, best or names))}. "
            "Choose one of them with --sheet."
        )
    return best[0]


def _promise(file: File, sheet: CalamineSheet) -> tuple[int, bool, bool]:
    """How many expected names a sheet has, whether it has a grid, and whether it has anything."""
    head, wanted = sheet.to_python(nrows=50), set(map(name_key, file.expected))
    matches = (len(wanted.intersection(name_key(str(cell)) for cell in row)) for row in head)
    return max(matches, default=0), len(head) > 1 and len(head[0]) > 1, bool(head)
