"""From a path to unpacked bytes, and from those to UTF-8."""

import io
import re
import zipfile
from pathlib import Path
from typing import BinaryIO

from xopen import xopen

from torch_moo._errors import InputError, quote, suggest
from torch_moo.tables.formats._file import MAX_BYTES, File, check_size

_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
# How other alphabets, and UTF-8 with a damaged byte, look when they are read as cp1252.
_GARBLED = r"([^\0-\x7f\xa0])(?!\1{3})[^\0-\x7f\xa0]{3}|Ã[^\0-\x7f]|ï»¿"


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if it is gzip, bzip2, xz, Zstandard or a zip of one file."""
    if not path.exists() or path.is_dir():
        nearby = (entry.name for entry in path.parent.glob("*") if entry.is_file())
        raise InputError(f"There is no file {path}.{suggest(path.name, nearby)}")
    check_size(path.name, size=path.stat().st_size)
    with path.open("rb") as stream:
        data = _up_to_limit(stream)  # A pipe does not say its size.
    try:
        data = _up_to_limit(xopen(io.BytesIO(data), "rb", threads=0))
        archive = zipfile.ZipFile(io.BytesIO(data)) if data.startswith(b"PK\x03\x04") else None
        members = archive.infolist() if archive else []
        size = max(len(data), sum(member.file_size for member in members))
        files = [member for member in members if not re.search("^__MACOSX|/$", member.filename)]
        if archive and len(files) == 1 and size <= MAX_BYTES:
            data = archive.read(files[0])
    except Exception as error:  # Each of these formats has errors of its own.
        raise InputError(f"{path.name} cannot be unpacked ({error}). Copy it again.") from error
    check_size(path.name, size=size)
    return data


def _up_to_limit(stream: BinaryIO) -> bytes:
    """Read in blocks, since ``read(MAX_BYTES)`` allocates all of that even for a small file."""
    content = io.BytesIO()
    while content.tell() <= MAX_BYTES and (block := stream.read(2**20)):
        content.write(block)
    return content.getvalue()


def to_utf8(file: File) -> bytes:
    """Decode as chardet finds. Unicode wins over ``--encoding``, which may be for a second file.

    chardet is offered only one code page, since a table has too few words to tell them apart.
    Offered more, it misreads up to a third of Western tables.
    """
    import chardet

    found = chardet.detect(
        file.data, max_bytes=MAX_BYTES, include_encodings=[*_UNICODE, "cp1252"], compat_names=False
    )
    given = None if found["encoding"] in _UNICODE else file.options.encoding
    encoding = given or found["encoding"]
    if encoding is None:
        raise InputError(
            f"{file.name} is a binary file ({found['mime_type']}) of a kind that torch-moo does "
            "not read. Export the table as CSV or Parquet."
        )
    if found["encoding"] in ("ascii", "utf-8"):
        return file.data.replace(b"\0", b"")  # It makes no copy, unless there is one to remove.
    text = file.data.decode(encoding).replace("\0", "")
    if not given and encoding == "cp1252" and (accent := re.search("[^\0-\x7f]", text)):
        sample = text[max(accent.start() - 10, 0) : accent.start() + 2**16]
        if garbled := re.search(_GARBLED, sample):
            raise ValueError(f"it is not valid Unicode, and cp1252 gives {quote(garbled[0])}")
        word = next(word for word in re.split("[,;|\t\r\n]", sample) if not word.isascii())
        file.notes.append(f"read as cp1252, giving {quote(word)} (else pass --encoding)")
    return text.encode()
