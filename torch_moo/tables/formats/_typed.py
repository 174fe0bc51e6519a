"""Read the formats that declare their own columns: Parquet, ARFF, LIBSVM and MATLAB."""

import bisect
import io
import json
import re
import zlib
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_moo._errors import InputError, require
from torch_moo.tables.cells import listing, quote, tidy
from torch_moo.tables.formats import _limits
from torch_moo.tables.formats._parsed import Parsed


def parse_parquet(source: str, data: bytes, notes: list[str]) -> Parsed:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(data))
        meta = file.metadata
        _limits.check_shape(source, meta.num_rows, meta.num_columns)
        size = sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups))
        _limits.check_bytes(source, size)
        schema = file.schema_arrow
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        read = iter(_usable_columns(source, data, file))
        columns = [
            pa.repeat("", meta.num_rows) if _is_unusable(field.type) else _plain(next(read))
            for field in schema
        ]
    except (pa.ArrowException, OSError, json.JSONDecodeError) as error:
        raise _damaged(source, "Parquet", error) from None
    if unusable := [field.name for field in schema if _is_unusable(field.type)]:
        notes.append(f"read as empty, being lists or binary data: {listing(unusable)}")
    header = [re.sub(r"^__index_level_\d+__$", "", name) for name in schema.names]
    nominal = (i for i, field in enumerate(schema) if pa.types.is_dictionary(field.type))
    row_index = (i for i, name in enumerate(schema.names) if name in index or name != header[i])
    return Parsed(header, columns, nominal=frozenset(nominal), row_index=frozenset(row_index))


def _usable_columns(source: str, data: bytes, file: Any) -> list[pa.ChunkedArray]:
    """A file stores repeated text once, so the text is measured before it is spelt out."""
    meta = file.metadata
    groups = map(meta.row_group, range(meta.num_row_groups))
    chunks = [group.column(index) for group in groups for index in range(meta.num_columns)]
    # Text in these encodings cannot be read as a dictionary, and so is read a little at a time.
    delta = {c.path_in_schema for c in chunks if any("BYTE_ARRAY" in e for e in c.encodings)}
    names = dict.fromkeys(f.name for f in file.schema_arrow if not _is_unusable(f.type))
    file = type(file)(pa.BufferReader(data), read_dictionary=list(names.keys() - delta))
    batches, size = [], 0
    for batch in file.iter_batches(256 if delta else 2**18, columns=list(names)):
        size += sum(map(_spelt_out_size, batch.columns))
        _limits.check_bytes(source, size)
        batches.append(batch)
    table = pa.Table.from_batches(batches) if batches else file.read(list(names))
    # Columns of one name come back side by side.
    places = {name: iter(table.schema.get_all_field_indices(name)) for name in names}
    usable = (field.name for field in file.schema_arrow if not _is_unusable(field.type))
    return [table.column(next(places[name])) for name in usable]


def _spelt_out_size(column: pa.Array) -> int:
    """The bytes of a column's text. Numbers are bounded by the limit on cells."""
    coded = pa.types.is_dictionary(column.type)
    values = column.dictionary if coded else column
    if "string" not in str(values.type):
        return 0
    lengths = pc.binary_length(values.cast(pa.large_string()))
    return pc.sum(lengths.take(column.indices) if coded else lengths).as_py() or 0


def _is_unusable(kind: pa.DataType) -> bool:
    opaque = pa.types.is_nested(kind) or isinstance(kind, pa.BaseExtensionType)
    return opaque or "binary" in str(kind)


def _plain(column: pa.ChunkedArray) -> pa.Array:
    kind = column.type
    if _is_unusable(kind):
        return pa.repeat("", len(column))
    if pa.types.is_dictionary(kind):
        return _plain(column.cast(kind.value_type))
    if pa.types.is_integer(kind) or kind in (pa.float32(), pa.float64()):
        return column.combine_chunks()
    if pa.types.is_duration(kind):
        return _plain(column.cast(pa.duration("s"), safe=False).cast(pa.int64()))
    if pa.types.is_decimal(kind) or pa.types.is_floating(kind):
        return _plain(column.cast(pa.float64()))
    return pc.utf8_trim_whitespace(column.cast(pa.string()).fill_null("")).combine_chunks()


def parse_arff(source: str, data: bytes) -> Parsed:
    require("fair", "arff")
    import arff

    text = "\n".join(line.strip() for line in io.StringIO(data.decode(), newline=None))
    start = re.search(r"(?im)^@data\b", text)
    if start is None:
        raise _damaged(source, "ARFF", "it has no @data line")
    head, body = text[: start.start()].replace("\t", " "), text[start.start() :]
    # The parser knows no dates. As strings, they are inferred like those of any other file.
    head = re.sub(r"""(?im)^(@attribute +(?:'.*?'|".*?"|\S+) +)date\b.*$""", r"\1string", head)
    _limits.check_shape(source, body.count("\n"), len(re.findall(r"(?im)^@attribute", head)))
    try:
        content = arff.loads(head + body)
    except (arff.BadNominalValue, arff.BadNumericalValue) as error:
        raise _damaged(source, "ARFF", _undeclared(head, body, error.line)) from None
    except (arff.ArffException, ValueError, IndexError) as error:
        raise _damaged(source, "ARFF", error) from None
    columns = []
    for index, (_, kind) in enumerate(content["attributes"]):
        values = [row[index] for row in content["data"]]
        numeric = kind in ("NUMERIC", "REAL", "INTEGER")
        columns.append(_plain(pa.chunked_array([values], pa.float64() if numeric else pa.string())))
    nominal = (i for i, (_, kind) in enumerate(content["attributes"]) if isinstance(kind, list))
    return Parsed([name for name, _ in content["attributes"]], columns, nominal=frozenset(nominal))


def _undeclared(head: str, body: str, line: int) -> str:
    """Name the first attribute whose declaration a line of an ARFF file breaks."""
    import arff

    row = (head + body).split("\n")[line - 1]
    declared = re.findall(r"(?im)^@attribute.*$", head)
    loose = [f"@attribute loose{place} string" for place in range(len(declared))]

    def breaks(count: int) -> bool:
        try:
            arff.loads("\n".join(["@relation r", *declared[:count], *loose[count:], "@data", row]))
        except arff.ArffException:
            return True
        return False

    place = bisect.bisect_left(range(1, len(declared)), True, key=breaks)
    name, kind = arff.loads(f"{head}@data")["attributes"][place]
    allowed = f"none of {listing(kind)}" if isinstance(kind, list) else "not a number"
    return f"on line {line}, the value in column {name!r} is {allowed}"


def parse_libsvm(source: str, data: bytes) -> Parsed:
    from sklearn.datasets import load_svmlight_file

    data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    try:
        # Reading from 0 keeps each feature's own index, whichever the file starts at.
        features, labels = load_svmlight_file(io.BytesIO(data), zero_based=True)
    except (ValueError, OverflowError) as error:
        raise _damaged(source, "LIBSVM", error) from None
    first = 0 if (features.indices == 0).any() else 1
    _limits.check_shape(source, features.shape[0], features.shape[1] + 1 - first)
    dense = features.toarray(order="F")
    indices = range(first, dense.shape[1])
    columns = [pa.array(labels), *(pa.array(dense[:, index]) for index in indices)]
    return Parsed(["label", *map(str, indices)], columns)


def parse_matlab(source: str, data: bytes, variable: str | None) -> Parsed:
    import scipy.io

    errors = (ValueError, TypeError, IndexError, OSError, NotImplementedError, zlib.error)
    try:
        shapes = {
            name: shape
            for name, shape, kind in scipy.io.whosmat(io.BytesIO(data))
            if len(shape) == 2 and re.fullmatch(r"double|single|u?int\d+", kind)
        }
    except (scipy.io.matlab.MatReadError, *errors) as error:
        raise _damaged(source, "MATLAB", error) from None
    if variable is None and len(shapes) == 1:
        (variable,) = shapes
    if variable not in shapes:
        names = listing(map(quote, shapes)) or "none"
        raise InputError(f"Choose a numeric matrix of {source} with --sheet. It has {names}.")
    _limits.check_shape(source, *shapes[variable])
    try:
        matrix = scipy.io.loadmat(io.BytesIO(data), variable_names=[variable])[variable]
        return Parsed(None, [pa.array(c.astype(np.float64, casting="safe")) for c in matrix.T])
    except errors as error:
        raise _damaged(source, "MATLAB", error) from None


def _damaged(source: str, kind: str, error: object) -> InputError:
    cause = tidy(str(error))[:200].rstrip(".")
    return InputError(
        f"{source} cannot be read as {kind}: {cause}. Correct or save it again; or, if it is "
        "another kind of file, pass --format."
    )
