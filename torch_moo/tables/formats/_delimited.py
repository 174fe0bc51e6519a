"""Split CSV, TSV and space-separated text into rows of cells."""

import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterator

from torch_moo._errors import InputError
from torch_moo.tables.formats._file import MAX_COLUMNS, File, Parsed
from torch_moo.tables.formats._grid import gather
from torch_moo.tables.formats._header import Row

_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_LONGEST_ROW = 2**21  # Characters. A row is split before its cells can be counted.


def parse_delimited(file: File) -> Parsed:
    given = file.options.separator
    if hint := re.match(rb'"?sep=([ -~\t])"?(?=\s*[\r\n])', file.data):  # Excel's convention.
        file.data, given = file.data[hint.end() :], given or hint[1].decode()
    separator = _NAMED.get(given, given) if given else _find_separator(file)
    if len(separator) != 1 or separator in '"\r\n':
        raise InputError(f"--separator must be one character, 'tab' or 'space', but is {given!r}.")
    return gather(file, _rows(file, separator))._replace(separator=separator)


def _find_separator(file: File) -> str:
    import clevercsv

    head = io.StringIO(file.data[: 2**17].decode(errors="ignore"), newline=None)
    sample = "".join(itertools.islice(filter(str.strip, head), 100))
    sample = re.sub(r"([,;\t| ]) +", r"\1", sample)  # Spaces after a separator are skipped.
    dialect = clevercsv.Detector().detect(sample, ",;\t| ", method="consistency")
    if dialect is None and sample:
        raise InputError(f"{file.name} could be split in several ways. Pass --separator.")
    return (dialect and dialect.delimiter) or ","


def _rows(file: File, separator: str) -> Iterator[Row]:
    def blocks_of_lines() -> Iterator[list[str]]:
        stream, started = io.TextIOWrapper(io.BytesIO(file.data), "utf-8"), 0
        file.data = b""  # So that it is freed before the columns are joined.
        while lines := stream.readlines(_LONGEST_ROW):
            if started == line or len(lines[-1]) > _LONGEST_ROW:
                first = line if started == line else reader.line_num + len(lines)
                raise InputError(
                    f"{file.name}, line {first}, starts a row past the limit of {MAX_COLUMNS:,} "
                    "columns or 2 MB. Check its line ends, or save only the columns you need."
                )
            started = line
            if separator == " ":
                lines = [text.strip().replace("\t", " ") + "\n" for text in lines]
            yield lines
        yield ["\n", "\n"]  # The last row is then blank, unless an open quote swallows it.

    lines = itertools.chain.from_iterable(blocks_of_lines())
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    row: Row = (0, [])
    with contextlib.suppress(csv.Error):
        for cells in reader:
            yield row
            row, line = (line, cells), reader.line_num + 1
        if not row[1]:
            return
        line = row[0]
    raise InputError(
        f"{file.name}, line {line}, opens a quote that is not closed, or has a cell of over "
        f"{csv.field_size_limit():,} characters. Correct that line."
    )
