"""Fetch a missing data file from its publisher, once."""

import http.client
import os
import sys
import tempfile
import urllib.request
from collections.abc import Callable
from pathlib import Path
from typing import IO

from tqdm import tqdm

from torch_moo._errors import InputError

_MAX_BYTES = 2**30
_TIMEOUT_SECONDS = 30


def download(url: str, path: Path, check: Callable[[Path], object]) -> None:
    """Save ``url`` as ``path``, but only if it arrives whole and ``check`` accepts it.

    Otherwise a cut-off file, or a proxy's login page, would be taken for the data ever after.
    """
    print(f"Downloading {url} to {path}", file=sys.stderr)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".download-", dir=path.parent) as folder:
            partial = Path(folder, path.name)
            with open(partial, "wb") as file:
                _copy(url, file)
                file.flush()
                os.fsync(file.fileno())
            check(partial)
            os.replace(partial, path)
    except (OSError, http.client.HTTPException, ValueError) as error:
        raise InputError(
            f"{path} is missing, and downloading it failed ({error}). "
            f"Get it from {url} and put it in {path.parent}, or point --data-dir at a copy."
        ) from error


def _copy(url: str, file: IO[bytes]) -> None:
    with urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
        announced = int(response.headers.get("Content-Length", 0))
        bar = tqdm(total=announced, unit="B", unit_scale=True, leave=False, delay=1, disable=None)
        with bar:
            while max(announced, file.tell()) <= _MAX_BYTES:
                block = response.read(2**16)
                if not block:
                    break
                bar.update(file.write(block))
            else:
                raise ValueError(f"it is over the limit of {_MAX_BYTES / 2**30:g} GB")
    if file.tell() < announced:
        raise ValueError(f"only {file.tell():,} of {announced:,} bytes arrived")
