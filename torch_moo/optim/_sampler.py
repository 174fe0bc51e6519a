"""Minibatches that grow."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch.utils.data import Sampler

from torch_moo._errors import InputError, check_format, check_whole

_FORMAT = 1


class GrowingBatchSampler(Sampler[list[int]]):
    """Batches of ``batch_size * growth**k`` random rows at step k, for a ``DataLoader``.

    Loss weights computed on a minibatch are biased, and less so as the batch grows. This is the
    remedy of Liu and Vicente, "The stochastic multi-gradient algorithm for multi-objective
    optimization and its application to supervised machine learning". Each batch is drawn afresh,
    without repeats inside it, and depends only on ``seed`` and k.

    Args:
        rows: The length of the data set.
        batch_size: The size of the first batch.
        steps: Batches in one pass over the sampler. Growth continues in the next pass.
        growth: The factor from one batch to the next.
        max_batch_size: Where growth ends. By default, at ``rows``.
        seed: Give each rank its own. torch's generator is not used.

    Example:
        >>> sampler = GrowingBatchSampler(100, 10, steps=5, growth=2)
        >>> [len(batch) for batch in sampler]
        [10, 20, 40, 80, 100]
    """

    def __init__(
        self,
        rows: int,
        batch_size: int,
        *,
        steps: int,
        growth: float = 1.001,
        max_batch_size: int | None = None,
        seed: int = 0,
    ) -> None:
        largest = rows if max_batch_size is None else check_whole("max_batch_size", max_batch_size)
        for name, value in {"rows": rows, "batch_size": batch_size, "steps": steps}.items():
            check_whole(name, value)
        if not 1 <= growth < math.inf:
            raise InputError(f"growth must be a factor of at least 1, but is {growth}.")
        self._rows, self._steps, self._seed = rows, steps, seed
        self._first, self._growth, self._largest = batch_size, growth, min(rows, largest)
        self._drawn = 0

    def __len__(self) -> int:
        return self._steps

    def __iter__(self) -> Iterator[list[int]]:
        # A pass that was interrupted is finished, not begun again.
        for _ in range(self._steps - self._drawn % self._steps):
            random = np.random.default_rng([self._seed, self._drawn])
            exponent = min(self._drawn * math.log(self._growth), math.log(self._largest))
            size = min(round(self._first * math.exp(exponent)), self._largest)
            self._drawn += 1
            yield random.choice(self._rows, size, replace=False).tolist()

    def state_dict(self) -> dict[str, Any]:
        """Return the number of batches drawn, including those that a loader has prefetched."""
        return {"format": _FORMAT, "drawn": self._drawn}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue with the batch after the last one drawn."""
        check_format(state_dict.get("format"), _FORMAT, "This sampler state")
        self._drawn = state_dict["drawn"]
