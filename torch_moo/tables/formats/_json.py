"""Read JSON records: an array of objects, or one object on each line."""

import itertools
import json
import re
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from torch_moo._errors import InputError, listing
from torch_moo.tables._text import exact_text
from torch_moo.tables.formats._file import File, Parsed, check_size, stack

_RECORDS_PER_BLOCK = 2000
# What may stand between records: the array's punctuation, comments and Markdown fences.
_BETWEEN = re.compile(r"(?:[\s,\[]+|(\])|(?://|#|```)[^\r\n]*)*")


def parse_json(file: File) -> Parsed:
    """A nested object gives columns such as ``address.town``. A key left out is an empty cell."""
    lists: set[str] = set()

    def blocks(records: Iterator[dict[str, str]]) -> Iterator[dict[str, pa.Array]]:
        names: dict[str, None] = {}
        while block := list(itertools.islice(records, _RECORDS_PER_BLOCK)):
            names |= dict.fromkeys(itertools.chain.from_iterable(block))
            check_size(file.name, columns=len(names))
            rows = pa.array(block, pa.struct([(name, pa.string()) for name in names]))
            yield dict(zip(names, rows.flatten(), strict=True))

    columns = stack(file.name, blocks(_cells(r, "", lists) for r in _records(file)))
    if lists:
        file.notes.append(f"read lists as empty, in {listing(sorted(lists))}")
    return Parsed(list(columns), list(columns.values()))


def _records(file: File) -> Iterator[dict[str, Any]]:
    """One at a time, since all of them as objects would take many times the file's size."""
    text, file.data = file.data.decode(), b""
    decode = json.JSONDecoder(parse_int=str).raw_decode  # A long identifier keeps its digits.
    gap: Any = _BETWEEN.match(text)
    is_array, first = "[" in gap[0], gap.end()
    while (start := gap.end()) < len(text):
        value, end = decode(text, start)
        gap = _BETWEEN.match(text, end)
        is_whole_file = start == first and gap.end() == len(text) and not is_array
        for record in _unwrapped(value) if is_whole_file else [value]:
            if not isinstance(record, dict):
                raise InputError(
                    f"{file.name} holds JSON, but not one list of records. Save one object for "
                    'each row, as pandas does with to_json(orient="records").'
                )
            yield record
    if is_array and not gap[1]:
        raise ValueError("the array is not closed")


def _unwrapped(only: Any) -> list[Any]:
    """The rows of a file that is one object: those of its one list of records, or itself."""
    values = only.values() if isinstance(only, dict) else ()
    tables = [v for v in values if v and isinstance(v, list) and isinstance(v[0], dict)]
    if len(tables) == 1:
        return tables[0]
    return [None if tables or all(isinstance(v, dict | list) for v in values) else only]


def _cells(record: dict[str, Any], prefix: str, lists: set[str]) -> dict[str, str]:
    cells = {}
    for key, value in record.items():
        if isinstance(value, str):
            cells[prefix + key] = value
        elif isinstance(value, dict):
            cells.update(_cells(value, f"{prefix}{key}.", lists))
        elif isinstance(value, list):
            lists.add(prefix + key)
            cells[prefix + key] = ""
        else:
            cells[prefix + key] = "" if value is None else exact_text(value)
    return cells
