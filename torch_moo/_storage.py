"""Files that are written whole or not at all, and that load without running code."""

import contextlib
import json
import os
import secrets
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from torch_moo._errors import InputError, check_format

Stored = tuple[dict[str, np.ndarray], dict[str, Any]]  # Arrays, and a header that is JSON.

_ARRAYS_FORMAT = 1
_HEADER = "header.json"
# A damaged archive may seem to be encrypted or of a later version, or point outside itself.
_DAMAGE = zipfile.BadZipFile, KeyError, ValueError, EOFError, AttributeError, RuntimeError, OSError


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Yield a file that takes the place of ``path`` only once it is complete and on disk."""
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def write_atomically(path: Path, content: bytes) -> None:
    with replacing(path) as file:
        file.write(content)


def save_arrays(path: Path, arrays: Mapping[str, np.ndarray], header: Mapping[str, Any]) -> None:
    """Write an ``.npz`` file with a JSON header. Equal contents give equal bytes."""
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        text = json.dumps({"format": _ARRAYS_FORMAT, **header})
        archive.writestr(zipfile.ZipInfo(_HEADER), text)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def load_arrays(path: Path, kind: str) -> Stored:
    """Read the arrays and header of a file whose header has ``{"kind": kind}``."""
    with open(path, "rb") as file:
        try:
            return _read_archive(file, str(path), kind)
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(
                f"{path} is truncated, damaged or not a torch_moo {kind} ({error}). "
                "Restore it from a copy, or delete it and run again."
            ) from error


def _read_archive(file: IO[bytes], path: str, kind: str) -> Stored:
    with zipfile.ZipFile(file) as archive:
        # We never compress, so memory use is bounded by the size of the file.
        if any(item.compress_type != zipfile.ZIP_STORED for item in archive.infolist()):
            raise ValueError("it is compressed")
        header = json.loads(archive.read(_HEADER))
        check_format(header.get("format"), _ARRAYS_FORMAT, path)
        if header.get("kind") != kind:
            raise InputError(f"{path} holds a {header.get('kind')}, not a {kind}.")
        arrays = {}
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as member:
                    arrays[name[:-4]] = np.lib.format.read_array(member, allow_pickle=False)
    return arrays, header
