"""From a path to unpacked bytes, and from those to UTF-8."""

import io
import re
import zipfile
from pathlib import Path

from xopen import xopen

from torch_moo._errors import InputError, quote, suggest
from torch_moo.tables.formats._file import MAX_BYTES, File, check_size

_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if it is gzip, bzip2, xz, Zstandard or a zip of one file."""
    if not path.exists() or path.is_dir():
        nearby = (entry.name for entry in path.parent.glob("*") if entry.is_file())
        raise InputError(f"There is no file {path}.{suggest(path.name, nearby)}")
    check_size(path.name, size=path.stat().st_size)
    with path.open("rb") as stream:
        data = stream.read(MAX_BYTES + 1)  # A pipe does not say its size.
    try:
        data = xopen(io.BytesIO(data), "rb", threads=0).read(MAX_BYTES + 1)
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


def to_utf8(file: File) -> bytes:
    """A file that is Unicode is read as such: ``--encoding`` may be meant for its companion.

    There is only one code page to choose from, since a table holds too few words to tell them
    apart. Given all of them, detectors misread a third or more of Western tables.
    """
    import chardet

    given = file.options.encoding
    page = given or "cp1252"
    found = chardet.detect(
        file.data,
        max_bytes=MAX_BYTES,
        include_encodings=[*_UNICODE, page],
        no_match_encoding=page,
        compat_names=False,
    )
    if found["encoding"] is None:
        raise InputError(
            f"{file.name} is a binary file ({found['mime_type']}) of a kind that torch-moo does "
            "not read. Export the table as CSV or Parquet."
        )
    if found["encoding"] in ("ascii", "utf-8"):
        return file.data.replace(b"\0", b"")  # It makes no copy, unless there is one to remove.
    text = file.data.decode(found["encoding"]).replace("\0", "")
    if not given and found["encoding"] == page and (accent := re.search("[^\0-\x7f]", text)):
        sample = text[max(accent.start() - 10, 0) :][: 2**16]
        if re.search("[À-ÿ]{4}", sample):  # As another alphabet looks in this code page.
            raise ValueError("it is neither Unicode nor Western text in cp1252")
        file.notes.append(f"read as cp1252, giving {quote(sample[:20])} (else pass --encoding)")
    return text.encode()
