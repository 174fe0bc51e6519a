"""Parse a file, and name its columns."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_moo._errors import InputError, suggest
from torch_moo.tables._options import ReadOptions
from torch_moo.tables._table import Table
from torch_moo.tables._text import name_key, tidy
from torch_moo.tables.formats import File, Parsed, parse, read_bytes


def read_table(
    path: str | Path,
    options: ReadOptions | None = None,
    expected: Sequence[str] = (),
    *,
    headerless: bool = False,
) -> Table:
    """Read a table of at least one row, or raise an ``InputError`` that says why not.

    Args:
        path: A file in any of the formats.
        options: What the user said about the file.
        expected: Column names that the caller will ask for. They help to find the header.
        headerless: The file is like one without a header, so in doubt it has none either.
    """
    path, options = Path(path).expanduser(), options or ReadOptions()
    file = File(path, read_bytes(path), options, () if options.names else expected, headerless)
    digest = hashlib.sha256(file.data).hexdigest()
    kind, parsed = parse(file)
    if not parsed.columns or not len(parsed.columns[0]):
        raise InputError(f"{path.name} has no rows of data. Export the table again.")

    names, repeated, copies = _name_columns(path.name, parsed, options.names, file.notes)
    in_order = np.arange(1, len(parsed.columns[0]) + 1)
    table = Table(
        source=path.name,
        format=kind,
        columns=dict(zip(names, parsed.columns, strict=False)),
        lines=in_order if parsed.lines is None else parsed.lines,
        records=in_order if parsed.records is None else parsed.records,
        digest=digest,
        has_header=parsed.header is not None,
        nominal=frozenset(names[index] for index in parsed.nominal if index < len(names)),
        codes={names[index]: codes for index, codes in parsed.codes.items()},
        repeated=repeated,
        copies=copies,
        separator=parsed.separator,
        options=options,
        notes=tuple(file.notes),
        row_index=frozenset(names[index] for index in parsed.row_index if index < len(names)),
    )
    for column in options.latest_years():
        if column and table.named(column) is None:
            raise InputError(
                f"--latest-year: {path.name} has no column {column!r}.{suggest(column, names)}"
            )
    return table


def _name_columns(
    source: str, parsed: Parsed, given: Sequence[str], notes: list[str]
) -> tuple[list[str], frozenset[str], dict[str, str]]:
    """Unique names, up to the last column in use; then ``repeated`` and ``copies`` of a table."""
    header = [tidy(name) for name in parsed.header or [""] * len(parsed.columns)]
    while len(header) > max(len(given), 1) and not header[-1]:
        last = parsed.columns[len(header) - 1]
        if last.type != pa.string() or pc.any(pc.not_equal(last, "")).as_py():
            break
        header.pop()
    if given and len(given) != len(header):
        raise InputError(
            f"--names gives {len(given)} names, and {source} has {len(header)} columns. "
            "Give one name for each column, separated by commas."
        )
    header = [tidy(name) or str(position) for position, name in enumerate(given or header, 1)]
    taken, seen = set(map(name_key, header)), Counter[str]()
    names: list[str] = []
    firsts: dict[str, int] = {}
    repeated, copies = set(), {}
    for index, name in enumerate(header):
        key, unique = name_key(name), name
        seen[key] += 1
        if (first := firsts.setdefault(key, index)) != index:
            while name_key(unique := f"{name}_{seen[key]}") in taken:
                seen[key] += 1
            taken.add(name_key(unique))
            if parsed.columns[index].equals(parsed.columns[first]):
                copies[unique] = names[first]
            else:
                repeated.add(names[first])
                notes.append(f"column {index + 1} repeats the name {name!r}, so it is {unique!r}")
        names.append(unique)
    return names, frozenset(repeated), copies
