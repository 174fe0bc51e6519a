import gc
import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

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
