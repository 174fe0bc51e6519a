"""Split CSV, TSV and space-separated text into rows of cells."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from torch_moo._errors import InputError
from torch_moo.tables.formats import _limits

Row = tuple[int, list[str]]  # The line it starts on, and its cells.

_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_SAMPLED = 2**20  # Characters, in which the separator is looked for.
# A row is split before its cells can be counted, so its separators are counted first. This allows
# for those within quotes.
_MOST_SEPARATORS = 100 * _limits.MAX_COLUMNS


def split_text(source: str, data: bytes, separator: str | None) -> tuple[Iterator[Row], str]:
    """The rows of UTF-8 ``data``, and the separator used."""
    lines = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline=None)
    head = list(itertools.islice(lines, 200))
    if hint := re.fullmatch(r'"?sep=(.)"?\s*', head[0] if head else ""):  # Excel's convention.
        head[0], separator = "\n", separator or hint[1]
    separator = _NAMED.get(separator or "", separator) or _find_separator(_sample(head))
    if len(separator) != 1 or separator in '"\r\n':
        raise InputError(
            f"--separator must be one character, 'tab' or 'space', but is {separator!r}."
        )
    return _rows(source, itertools.chain(head, lines), separator), separator


def _sample(head: list[str]) -> list[str]:
    starts = itertools.accumulate(map(len, head), initial=0)
    return [line[:_SAMPLED] for line, start in zip(head, starts, strict=False) if start < _SAMPLED]


def _reader(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.strip().replace("\t", " ") + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _rows(source: str, lines: Iterable[str], separator: str) -> Iterator[Row]:
    # The csv module lets an open quote swallow the rest of the file. Then it swallows this too.
    end = "\uffffend"
    line, separators = 1, 0

    def counted(text: str) -> str:
        nonlocal separators
        separators += text.count(separator)
        if separators > _MOST_SEPARATORS:
            raise InputError(
                f"{source}, line {line}, has more cells than the limit of {_limits.MAX_COLUMNS:,} "
                "columns. Check its line ends, or save only the columns you need."
            )
        return text

    reader = _reader(itertools.chain(map(counted, lines), [end]), separator)
    try:
        for cells in reader:
            if cells and cells[-1].endswith((end, end + "\n")):
                if cells == [end]:
                    return
                break
            yield line, cells
            line, separators = reader.line_num + 1, 0  # type: ignore[attr-defined]
    except csv.Error:
        pass
    raise InputError(
        f"{source}, line {line}, opens a quote that is not closed, or has a cell of over "
        f"{csv.field_size_limit():,} characters. Correct that line."
    )


def _find_separator(head: list[str]) -> str:
    """The separator that gives the most rows of one width; of close ones, the widest."""
    rows, count, width = {}, {}, {}
    unquoted = "".join(re.sub(r'"[^"]*"', "", line) for line in head)
    for separator in (candidate for candidate in ",;\t| " if candidate in unquoted):
        try:
            rows[separator] = list(_reader(head, separator))
        except csv.Error:
            continue
        widths = Counter(len(cells) for cells in rows[separator] if len(cells) > 1)
        if widths:
            count[separator], width[separator] = max((n, w) for w, n in widths.items())
    for separator in set(count) - {","}:
        if _commas_are_decimal(rows[separator]) and count[separator] >= count.get(",", 0):
            count.pop(",", None)
    close = [separator for separator, n in count.items() if n >= 0.8 * max(count.values())]
    # Spaces also occur beside any other separator, and in titles, so they need a clear lead.
    if close == [" "]:
        close = [s for s, n in count.items() if n >= 0.4 * count[" "] and n > 1]
    return max(close, key=lambda separator: (separator != " ", width[separator]), default=",")


def _commas_are_decimal(rows: list[list[str]]) -> bool:
    cells = [cell for row in rows for cell in row if "," in cell]
    numbers = sum(bool(re.fullmatch(r"\W?[\d. ]+,\d+\W*", cell)) for cell in cells)
    return numbers > 0.8 * len(cells)
