"""The run folder: written aside, published at the end, and checked when read."""

import contextlib
import hashlib
import importlib.metadata
import json
import os
import platform
import shutil
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import filelock

from torch_moo import __version__
from torch_moo._errors import InputError, check_format
from torch_moo._storage import load_arrays, save_arrays, write_atomically
from torch_moo.front import MODELS_FILE, Front
from torch_moo.runs.folder._front_csv import write_front_csv

FORMAT = 1
MANIFEST = "run.json"
_FRONT_CSV = "front.csv"
_WORK = ".unfinished"
_PLAN = "plan.json"
_REPLACED = "replaced.json"
_OF_EVERY_RUN = (_FRONT_CSV, MODELS_FILE, "front.png", "report.html")
_OF_A_FAIR_RUN = ("groups.csv", "model.json", "trees.json", "evidence.npz")


class RunFolder:
    """A finished run. Its manifest is written last, so a folder that has one is complete."""

    def __init__(self, path: Path, manifest: Mapping[str, Any]) -> None:
        self.path = path
        self.command: str = manifest["command"]
        self.settings: dict[str, Any] = dict(manifest["settings"])
        self.files: dict[str, str] = dict(manifest["files"])

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> "RunFolder":
        folder, file = Path(path), Path(path, MANIFEST)
        if not file.is_file():
            if (folder / _WORK / _PLAN).exists():
                raise InputError(f"{folder} is unfinished. Repeat its command to resume.")
            raise InputError(f"{folder} is not a run folder: it has no {MANIFEST}.")
        try:
            manifest = json.loads(file.read_bytes())
            check_format(manifest.get("format"), FORMAT, str(file))
            return cls(folder, manifest)
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"{file} is truncated or damaged ({error}). Restore it from a copy, or run again."
            ) from error

    @staticmethod
    @contextlib.contextmanager
    def create(
        path: str | os.PathLike[str],
        *,
        command: str,
        settings: Mapping[str, Any],
        overwrite: bool = False,
        inputs: Sequence[Path] = (),
    ) -> Iterator["RunWriter"]:
        """Claim a folder. What is written appears in it when the block ends without an error.

        An unfinished run with the same command and settings is resumed. Anything else that would
        be lost needs ``overwrite``, and an earlier run stays whole until the new one is ready.
        The ``inputs``, which are the files that the run reads, are never replaced or deleted.
        """
        folder = Path(path)
        check_unused(folder, overwrite, inputs)
        new = not folder.exists()
        work = folder / _WORK
        work.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(work / "lock")
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            raise InputError(
                f"Another run is writing to {folder}. Wait for it, or choose another --out."
            ) from None
        done = False
        try:
            check_unused(folder, overwrite)
            plan = {"format": FORMAT, "command": command, "settings": settings}
            writer = RunWriter(folder, json.loads(json.dumps(plan)), overwrite, inputs)
            yield writer
            writer._publish()
            done = True
        except KeyboardInterrupt:
            if any(work.glob("*.npz")):
                print(f"\nRepeat the command to resume the run in {folder}.", file=sys.stderr)
            raise
        finally:
            lock.release()
            if done or not any(work.glob("*.npz")):
                shutil.rmtree(work, ignore_errors=True)
                if new and not any(folder.iterdir()):
                    folder.rmdir()

    def read(self, name: str) -> bytes:
        """The content of one of the run's files, which must be as it was written."""
        file = self.path / name
        if name not in self.files or not file.is_file():
            raise InputError(f"{file} is missing. Restore it from a copy, or run again.")
        content = file.read_bytes()
        # Git and editors on Windows change line ends, which alters nothing that we read.
        forms = (content, content.replace(b"\r\n", b"\n"))
        if self.files[name] not in (hashlib.sha256(form).hexdigest() for form in forms):
            raise InputError(
                f"{file} is truncated, or was changed after the run (a spreadsheet does that on "
                "saving). Restore it from a copy, or run again."
            )
        return content

    def front(self) -> Front:
        self.read(MODELS_FILE)
        return Front.load(self.path)

    def arrays(self, name: str, kind: str) -> tuple[dict[str, Any], dict[str, Any]]:
        self.read(name)
        return load_arrays(self.path / name, kind)


def check_unused(folder: Path, overwrite: bool, inputs: Sequence[Path] = ()) -> None:
    """Refuse a folder that holds a finished run, or files that a run would replace.

    Even with ``overwrite``, none of those may be one of the run's ``inputs``.
    """
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, and a run needs a folder. Choose another --out.")
    written = (folder / name for name in (MANIFEST, *_OF_EVERY_RUN, *_OF_A_FAIR_RUN))
    for file in (*written, *folder.glob(f"{_WORK}/**/*")):
        if is_among(file, inputs):
            raise InputError(f"The run reads {file}, and would replace it. Choose another --out.")
    if overwrite:
        return
    if (folder / MANIFEST).exists():
        raise InputError(
            f"{folder} already holds a finished run. Choose another --out, or add --overwrite."
        )
    if not (folder / _WORK / _REPLACED).exists():
        _check_free(folder, _OF_EVERY_RUN)


def is_among(file: Path, others: Iterable[Path]) -> bool:
    """Whatever links lead to them, and however the file system spells their names."""
    return file.exists() and any(other.exists() and file.samefile(other) for other in others)


def files_of(folder: Path) -> list[str]:
    """The names of a finished run's files, if the folder holds one."""
    try:
        return [MANIFEST, *RunFolder.open(folder).files]
    except InputError:
        return []


def _check_free(folder: Path, names: Sequence[str]) -> None:
    for name in names:
        if os.path.lexists(folder / name):
            raise InputError(
                f"{folder / name} exists and would be replaced. "
                "Choose another --out, or add --overwrite."
            )


class RunWriter:
    """A run in progress. Its files wait in a hidden folder, with the checkpoint."""

    def __init__(
        self, path: Path, plan: dict[str, Any], overwrite: bool, inputs: Sequence[Path]
    ) -> None:
        self.path, self._inputs = path, inputs
        self._plan = plan
        self._overwrite = overwrite
        self._work = path / _WORK
        self._names: set[str] = set()
        self.checkpoint = self._work / "checkpoint.npz"
        changed = self._changed_settings()
        saved = list(self._work.glob("*.npz"))
        if changed and saved and not overwrite:
            raise InputError(
                f"{path} holds an unfinished run with different {', '.join(changed)}. Repeat its "
                "command to resume it, choose another --out, or add --overwrite."
            )
        for file in saved if changed else []:
            file.unlink()
        self.resumed = bool(saved) and not changed
        (self._work / "files").mkdir(exist_ok=True)
        write_atomically(self._work / _PLAN, json.dumps(plan).encode())

    def _changed_settings(self) -> list[str]:
        try:
            earlier = json.loads((self._work / _PLAN).read_bytes())
        except (FileNotFoundError, ValueError):
            return ["settings"]
        return _differences(earlier, self._plan, "settings")

    def write(self, name: str, content: str | bytes) -> None:
        data = content.encode() if isinstance(content, str) else content
        write_atomically(self._work / "files" / name, data)
        self._names.add(name)

    def write_front(self, front: Front, columns: Mapping[str, Any] | None = None) -> None:
        """Write the models, and ``front.csv`` with any further ``columns``."""
        self.write(_FRONT_CSV, write_front_csv(front, columns or {}))
        front.save(self._work / "files" / MODELS_FILE)
        self._names.add(MODELS_FILE)

    def write_arrays(
        self, name: str, kind: str, arrays: dict[str, Any], header: dict[str, Any]
    ) -> None:
        save_arrays(self._work / "files" / name, arrays, header | {"kind": kind})
        self._names.add(name)

    def _publish(self) -> None:
        staged, names = self._work / "files", sorted(self._names)
        replaced = self._work / _REPLACED
        if not replaced.exists():
            if not self._overwrite:
                _check_free(self.path, names)
            # From here on, files in the folder are known to be ours if the run is resumed.
            write_atomically(replaced, json.dumps(files_of(self.path)).encode())
        (self.path / MANIFEST).unlink(missing_ok=True)
        stale = set(json.loads(replaced.read_bytes())) - self._names
        for file in self.path.iterdir():
            if file.name in stale and file.is_file() and not is_among(file, self._inputs):
                file.unlink()
        files = {name: hashlib.sha256((staged / name).read_bytes()).hexdigest() for name in names}
        manifest = self._plan | {"versions": _versions(), "files": files}
        write_atomically(staged / MANIFEST, (json.dumps(manifest, indent=2) + "\n").encode())
        for name in [*names, MANIFEST]:
            os.replace(staged / name, self.path / name)


def _differences(old: Any, new: Any, name: str) -> list[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        return [d for key in old | new for d in _differences(old.get(key), new.get(key), key)]
    return [] if json.dumps(old) == json.dumps(new) else [name]


def _versions() -> dict[str, str]:
    packages = {name: importlib.metadata.version(name) for name in ("torch", "numpy", "moocore")}
    return {"torch_moo": __version__, "python": platform.python_version(), **packages}
