"""What each format's parser is given and hands back, and the limits that all of them keep."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_moo._errors import InputError
from torch_moo.tables._options import ReadOptions

# docs/reference/tables.md states these.
MAX_BYTES = 2**30
MAX_COLUMNS = 5_000
MAX_CELLS = 200_000_000


@dataclasses.dataclass
class File:
    path: Path
    data: bytes  # Unpacked and, for a format that is text, in UTF-8.
    options: ReadOptions
    expected: Sequence[str]  # A row that holds these names is the header.
    headerless: bool  # Whether, in doubt, there is no header.
    notes: list[str] = dataclasses.field(default_factory=list)  # What was inferred.

    @property
    def name(self) -> str:
        return self.path.name


class Parsed(NamedTuple):
    header: list[str] | None
    columns: list[pa.Array]  # Trimmed text, or numbers where the format stores them as such.
    lines: np.ndarray | None = None  # Where each row is in the file, if not simply in order.
    records: np.ndarray | None = None  # See Table.
    nominal: Sequence[int] = ()  # Columns that the file declares to be categories.
    codes: Mapping[int, pa.Array] = {}  # The numbers behind the columns that hold value labels.
    separator: str | None = None
    row_index: Sequence[int] = ()  # Columns in which pandas stored its index.


def check_size(source: str, rows: int = 0, columns: int = 0, size: int = 0) -> None:
    """Refuse a table past a limit. ``size`` is in bytes."""
    if size > MAX_BYTES:
        excess = f"more than the limit of {MAX_BYTES / 2**30:g} GiB, uncompressed"
    elif columns > MAX_COLUMNS:
        excess = f"{columns:,} columns, and the limit is {MAX_COLUMNS:,}"
    elif rows * columns > MAX_CELLS:
        excess = f"at least {rows:,} rows of {columns:,} cells, and the limit is {MAX_CELLS:,}"
    else:
        return
    raise InputError(f"{source} has {excess}. Save a sample, or only the columns you need.")


def stack(source: str, blocks: Iterable[Mapping[Any, pa.Array]]) -> dict[Any, pa.Array]:
    """Join blocks of rows into columns, and stop as soon as they pass a limit.

    A column may first appear in a later block, and is then empty in the earlier ones.
    """
    parts: dict[Any, list[pa.Array]] = {}
    rows = size = 0
    for block in blocks:
        for key, column in block.items():
            parts.setdefault(key, [pa.nulls(rows)]).append(column)
            if column.type == pa.string():  # Four bytes of each cell are its offset.
                size += column.nbytes - 4 * len(column)
        rows += max(map(len, block.values()), default=0)
        check_size(source, rows, len(parts), size)
    return {key: _joined(parts.pop(key)) for key in list(parts)}


def _joined(parts: list[pa.Array]) -> pa.Array:
    kind = next((part.type for part in parts if part.type != pa.null()), pa.string())
    column = pa.concat_arrays([part if part.type == kind else part.cast(kind) for part in parts])
    return pc.utf8_trim_whitespace(column.fill_null("")) if kind == pa.string() else column
