"""Read the formats that declare their own columns: Parquet, ARFF, LIBSVM and MATLAB."""

import io
import re

import arff
import numpy as np
import pyarrow as pa

from torch_moo._errors import InputError, listing, quote
from torch_moo.tables.formats._file import File, Parsed, check_size, stack

# Parquet stores repeated text once, so its size shows only as it is read.
_PARQUET_ROWS_AT_ONCE = 4096
_ARFF_DATE = re.compile(r"""(?i)^(@attribute +(?:'.*?'|".*?"|\S+) +)date\b.*$""")


def parse_parquet(file: File) -> Parsed:
    import pyarrow.parquet

    reader = pyarrow.parquet.ParquetFile(pa.BufferReader(file.data))
    meta, schema = reader.metadata, reader.schema_arrow
    size = sum(meta.row_group(group).total_byte_size for group in range(meta.num_row_groups))
    check_size(file.name, meta.num_rows, meta.num_columns, size)
    batches = reader.iter_batches(_PARQUET_ROWS_AT_ONCE, use_threads=False)
    columns = stack(file.name, (dict(enumerate(map(_plain, b.columns))) for b in batches))
    if unusable := [field.name for field in schema if _is_unusable(field.type)]:
        file.notes.append(f"read as empty, being lists or binary data: {listing(unusable)}")
    header = [re.sub(r"^__index_level_\d+__$", "", name) for name in schema.names]
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    nominal = [i for i, field in enumerate(schema) if pa.types.is_dictionary(field.type)]
    row_index = [i for i, name in enumerate(schema.names) if name in index or name != header[i]]
    return Parsed(header, list(columns.values()), nominal=nominal, row_index=row_index)


def _is_unusable(kind: pa.DataType) -> bool:
    opaque = pa.types.is_nested(kind) or isinstance(kind, pa.BaseExtensionType)
    return opaque or "binary" in str(kind)


def _plain(column: pa.Array) -> pa.Array:
    """The column as numbers or as text."""
    kind = column.type
    if _is_unusable(kind):
        return pa.nulls(len(column))
    if pa.types.is_dictionary(kind):
        return _plain(column.dictionary_decode())
    if pa.types.is_integer(kind) or kind == pa.float32():
        return column
    if pa.types.is_duration(kind):
        return column.cast(pa.duration("s"), safe=False).cast(pa.int64())
    is_number = pa.types.is_decimal(kind) or pa.types.is_floating(kind)
    return column.cast(pa.float64() if is_number else pa.string())


def parse_arff(file: File) -> Parsed:
    def prepared(line: str) -> str:
        """The parser knows no dates. As strings, they are inferred like those of any other file."""
        return _ARFF_DATE.sub(r"\1string", line.replace("\t", " ")) if line[:1] == "@" else line

    rows = max(map(file.data.count, b"\r\n"))
    check_size(file.name, rows, len(re.findall(rb"@(?i:attribute)", file.data)))
    lines = io.TextIOWrapper(io.BytesIO(file.data), "utf-8")
    content = arff.load(prepared(line.strip()) for line in lines)
    names, kinds = zip(*content["attributes"], strict=True)
    block = {i: _plain(pa.array([row[i] for row in content["data"]])) for i in range(len(names))}
    nominal = [place for place, kind in enumerate(kinds) if isinstance(kind, list)]
    return Parsed(list(names), list(stack(file.name, [block]).values()), nominal=nominal)


def parse_libsvm(file: File) -> Parsed:
    from sklearn.datasets import load_svmlight_file

    # Reading from 0 keeps each feature's own index, whichever the file starts at.
    lines = io.BytesIO(file.data.replace(b"\r", b"\n"))
    features, labels = load_svmlight_file(lines, zero_based=True)
    indices = range(0 if (features.indices == 0).any() else 1, features.shape[1])
    check_size(file.name, len(labels), len(indices) + 1)
    dense = features.toarray(order="F")
    columns = [pa.array(labels), *(pa.array(dense[:, index]) for index in indices)]
    return Parsed(["label", *map(str, indices)], columns)


def parse_matlab(file: File) -> Parsed:
    import scipy.io

    shapes = {
        name: shape
        for name, shape, kind in scipy.io.whosmat(io.BytesIO(file.data))
        if len(shape) == 2 and re.fullmatch(r"double|single|u?int\d+", kind)
    }
    name = file.options.sheet or (next(iter(shapes)) if len(shapes) == 1 else "")
    if name not in shapes:
        names = listing(map(quote, shapes)) or "none"
        raise InputError(f"Choose a numeric matrix of {file.name} with --sheet. It has {names}.")
    check_size(file.name, *shapes[name])
    matrix = scipy.io.loadmat(io.BytesIO(file.data), variable_names=[name])[name]
    return Parsed(None, [pa.array(c.astype(np.float64, casting="safe")) for c in matrix.T])
