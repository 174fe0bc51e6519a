import gc
import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

collect_ignore = ["devices/real_device.py"]  # Importing it needs the device.
LONG = {"test_readme.py", "test_docs.py", "test_examples.py", "test_compile.py", "test_devices.py"}

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
torch.set_num_threads(1)


def pytest_collection_modifyitems(items):
    """A long file that began last would leave the other workers idle."""
    items.sort(key=lambda item: item.path.name not in LONG)


def pytest_collection_finish():
    """The imported libraries are millions of objects, which every full collection would visit."""
    gc.freeze()


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data sets. The reference fronts are in `reference` beside it."""
    folder = os.environ.get("TORCH_MOO_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the public data sets: set TORCH_MOO_DATA to their folder")
    return Path(folder).resolve()
