"""Everything on a simulated accelerator. The scenarios are in `on_device` and `transfers`."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from torch.utils import backend_registration

from tests.scenarios import assert_passed

if not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"):
    pytest.skip("needs a torch in which Python can define a device", allow_module_level=True)

from tests.devices.transfers import SCENARIOS


@pytest.fixture(scope="module")
def verdicts(tmp_path_factory):
    file = tmp_path_factory.mktemp("device") / "verdicts.json"
    command = [sys.executable, "-m", "tests.devices.transfers", file]
    result = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert file.exists(), result.stderr
    return [file]


@pytest.mark.parametrize("name", SCENARIOS)
def test_on_the_device(verdicts, name):
    assert_passed(name, verdicts)


def test_the_check_for_gpus_says_so_when_there_is_none():
    command, hidden = [sys.executable, "-m", "tests.devices.gpu"], {"CUDA_VISIBLE_DEVICES": ""}
    options = {"cwd": Path(__file__).parents[2], "env": os.environ | hidden}
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert (result.returncode, result.stdout) == (1, "")
    assert result.stderr.startswith("No CUDA GPU")
