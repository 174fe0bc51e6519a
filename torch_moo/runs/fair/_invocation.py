"""The ``predict`` command that the terminal and the report offer, ready to be pasted."""

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

from torch_moo.report import Command
from torch_moo.runs.fair._request import FairRequest
from torch_moo.tables import LAYOUT_OPTIONS

_join = subprocess.list2cmdline if os.name == "nt" else shlex.join


def predict_command(request: FairRequest, out: Path) -> Command:
    """The command that predicts for the test file, or else the training file, into a new file."""
    stem = out if out.name not in ("", "..") else out / "predictions"
    paths = [out, request.test_file or request.data, stem]
    run, data, result = (f"./{path}" if str(path).startswith("-") else str(path) for path in paths)
    program, flags = _program(), [f"--where={rule}" for rule in request.where]
    for name in LAYOUT_OPTIONS:
        if (value := getattr(request.test_reading, name)) is not None:
            flags.append(f"--{name.replace('_', '-')}={value}")

    def text(point: int) -> str:
        words = ["predict", run, data, "--out", f"{result}-point-{point}.csv", *flags]
        return f"{program} {_join([*words, '--point', str(point)])}"

    anywhere = all(map(Path.is_absolute, paths)) and not program.lstrip("'\"").startswith(".")
    return Command(text, None if anywhere else Path.cwd().name or "/")


def _program() -> str:
    """``torch-moo`` if the shell finds it, and else the path of the script or the interpreter.

    The report gets sent on, so a path starts from the working or the home folder if it can.
    """
    script = shutil.which("torch-moo", path=sysconfig.get_path("scripts"))
    if script and script == shutil.which("torch-moo"):
        return "torch-moo"
    path, module = Path(script or sys.executable), [] if script else ["-m", "torch_moo"]
    if path.is_relative_to(Path.cwd()):
        return _join([os.path.join(".", os.path.relpath(path)), *module])
    if path.is_relative_to(Path.home()) and os.name != "nt":
        return "~/" + _join([os.path.relpath(path, Path.home()), *module])
    return _join([str(path), *module])
