"""Run a user's code, which may draw from the global random generators, repeatably."""

import contextlib
import random
import zlib
from collections.abc import Iterator

import numpy as np
import torch


@contextlib.contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Seed torch's generators of the CPU and of ``device``, and put them back afterwards."""
    others = [] if device is None or device.type == "cpu" else [device]
    with torch.random.fork_rng(others, device_type=others[0].type if others else "cuda"):
        _seed_torch(seed, device)
        yield


@contextlib.contextmanager
def random_state_kept(device: torch.device) -> Iterator[None]:
    """Seeds torch with 0, and afterwards restores every generator that :func:`reseed` sets."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    try:
        with seeded(0, device):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


def reseed(device: torch.device, *key: object) -> None:
    """Seed torch, NumPy and Python, any of which an augmentation may draw from."""
    seed = seed_from(*key)
    _seed_torch(seed, device)
    np.random.seed(seed)
    random.seed(seed)


def seed_from(*key: object) -> int:
    return zlib.crc32(repr(key).encode())


def _seed_torch(seed: int, device: torch.device | None) -> None:
    torch.default_generator.manual_seed(seed)
    if device is None or device.type == "cpu":
        return
    backend = getattr(torch, device.type)
    # A back end without `manual_seed` has no generator of its own.
    if hasattr(backend, "manual_seed"):
        backend.set_rng_state(torch.Generator(device).manual_seed(seed).get_state(), device)
