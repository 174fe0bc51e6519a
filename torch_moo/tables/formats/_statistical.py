"""Read the files of Stata, SPSS and SAS through pyreadstat, with their value labels."""

import io
import re
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from torch_moo._errors import listing
from torch_moo.tables._numbers import read_numbers
from torch_moo.tables._text import exact_text, label_key, tidy
from torch_moo.tables.formats._bytes import read_bytes
from torch_moo.tables.formats._file import MAX_CELLS, File, Parsed, check_size, stack

_CELLS_AT_ONCE = 10_000_000
# The formats that SAS itself defines for numbers, dates and text. Any other is a set of labels.
_SAS_OWN = re.compile(
    r"\$?(BEST|CHAR|COMMAX?|DOLLARX?|EUROX?|PERCENTN?|[EFZ]|\w*(DATE|TIME|YY|8601)\w*|HHMM|TOD|)"
)


def parse_stata(file: File) -> Parsed:
    columns, meta = _read(file, "read_dta")
    return _labelled(columns, meta.variable_value_labels)


def parse_spss(file: File) -> Parsed:
    columns, meta = _read(file, "read_sav" if file.data.startswith(b"$FL") else "read_por")
    for name, shown_as in meta.original_variable_types.items():
        if (shown_as or "").startswith("PCT"):  # SPSS alone stores 45% as 45.
            shown = pc.binary_join_element_wise(columns[name].cast(pa.string()), "%", "")
            columns[name] = pa.array(read_numbers(shown.fill_null("")).point)
            meta.variable_value_labels.pop(name, None)
    return _labelled(columns, meta.variable_value_labels)


def parse_sas(file: File) -> Parsed:
    """SAS keeps value labels in a file of their own, which is looked for beside the data."""
    columns, meta = _read(file, "read_xport" if file.data.startswith(b"HEAD") else "read_sas7bdat")
    formats = {name: used.rstrip("0123456789.") for name, used in meta.variable_to_label.items()}
    beside = (file.path.with_name(f"{n}.sas7bcat") for n in (file.name.split(".")[0], "formats"))
    known = {}
    if formats and (catalog := next((path for path in beside if path.is_file()), None)):
        known = _call("read_sas7bcat", read_bytes(catalog))[1].value_labels
        file.notes.append(f"read value labels from {catalog.name}")
    if lacking := [n for n, f in formats.items() if f not in known and not _SAS_OWN.fullmatch(f)]:
        file.notes.append(
            f"read codes in {listing(lacking)}, whose labels are in no formats.sas7bcat beside it"
        )
    return _labelled(columns, {name: known.get(used, {}) for name, used in formats.items()})


def _call(function: str, data: bytes, **options: Any) -> Any:
    import pyreadstat

    return getattr(pyreadstat, function)(io.BytesIO(data), output_format="dict", **options)


def _read(file: File, function: str) -> tuple[dict[str, Any], Any]:
    """The columns by name, and the file's metadata. Some formats do not state their rows."""
    options = {} if function == "read_por" else {"encoding": file.options.encoding}
    _, meta = _call(function, file.data, metadataonly=True, **options)
    rows, types = max(meta.number_rows or 0, 0), meta.readstat_variable_types
    check_size(file.name, rows, len(types), rows * sum(meta.variable_storage_width.values()))
    size = _CELLS_AT_ONCE // max(len(types), 1)

    def blocks() -> Iterator[dict[str, pa.Array]]:
        for start in range(0, rows or MAX_CELLS, size):
            block, _ = _call(function, file.data, row_offset=start, row_limit=size, **options)
            yield {name: _as_array(block[name], stored_as) for name, stored_as in types.items()}
            if len(next(iter(block.values()), ())) < size:
                return

    return stack(file.name, blocks()), meta


def _as_array(values: Any, stored_as: str) -> pa.Array:
    first = next((value for value in values if value is not None), None)
    if first is None:
        return pa.nulls(len(values))
    if isinstance(first, int | float):
        return pa.array(values, pa.float32() if stored_as == "float" else pa.float64())
    return pa.array([None if value is None else str(value) for value in values])  # Dates too.


def _labelled(columns: dict[str, pa.Array], labels: dict[str, dict[Any, str]]) -> Parsed:
    """A column with value labels holds the labels, and ``codes`` holds its numbers."""
    shown, codes = list(columns.values()), {}
    for place, (name, column) in enumerate(columns.items()):
        if not labels.get(name):
            continue
        encoded = column.dictionary_encode()
        plain = {v: "" if v != v else exact_text(v) for v in encoded.dictionary.to_pylist()}
        texts = [tidy(labels[name].get(value, "")) or text for value, text in plain.items()]
        if list(map(label_key, texts)) != list(map(label_key, plain.values())):
            shown[place] = pa.array(texts, pa.string()).take(encoded.indices).fill_null("")
            if column.type != pa.string():
                codes[place] = column
    return Parsed(list(columns), shown, codes=codes)
