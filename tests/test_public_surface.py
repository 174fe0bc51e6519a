"""What users may rely on. A line that leaves the fixture needs an upgrade step in the changelog."""

import subprocess
import sys

import pytest

from tests.public_surface import PINNED, surface


def test_the_public_surface_is_the_pinned_one():
    assert set(surface()) == set(PINNED.read_text().splitlines())


def modules_loaded_by(code):
    report = "import atexit, sys; atexit.register(lambda: print(*sys.modules, file=sys.stderr))"
    result = subprocess.run(
        [sys.executable, "-c", f"{report}\n{code}"], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    return set(result.stderr.split())


@pytest.mark.parametrize("command", [[], ["demo"], ["fair"], ["run"], ["predict"]])
def test_help_answers_without_torch(command):
    loaded = modules_loaded_by(f"from torch_moo.cli import main; main({[*command, '--help']})")
    assert "argparse" in loaded
    assert "torch" not in loaded


def test_the_library_loads_no_optional_dependency():
    loaded = modules_loaded_by(
        "from torch_moo import *; from torch_moo import front, fairness, integrations"
    )
    assert "daqp" in loaded
    assert not loaded & {
        "pandas",
        "sklearn",
        "matplotlib",
        "qpth",
        "scipy",
        "lightning",
        "transformers",
    }
