"""Short stand-ins for gradients that keep their inner products.

A count sketch (Charikar, Chen and Farach-Colton, "Finding frequent items in data streams"): cut the
gradient into pieces of length k, give every entry a random sign, and add the pieces up. A cosine
then has a standard error of about 1/sqrt(k). Sketches are linear, so ranks can sum them.
"""

import numpy as np
import torch
from torch import Tensor

# Primes, so that no layer's width lines its rows up in the same buckets.
_LENGTHS = (16381, 8191, 4093)
_FREE = 2**18  # numbers that all sketches together may always hold


def sketch_length(m: int, total: int) -> int:
    """For m gradients of ``total`` numbers. Short gradients are kept whole."""
    k = next((k for k in _LENGTHS if m * k <= max(total, _FREE)), _LENGTHS[-1])
    return max(total, 1) if total <= max(k, min(_FREE // m, _LENGTHS[0])) else k


class Sketcher:
    """Folds gradients into vectors of one ``length``, in the same way every time.

    Args:
        sizes: By position of the parameter, how many real numbers its gradient holds.
    """

    def __init__(
        self, sizes: dict[int, int], length: int, dtype: torch.dtype, device: torch.device
    ) -> None:
        self._starts = dict(zip(sizes, np.cumsum([0, *sizes.values()]).tolist(), strict=False))
        self._form = length, dtype, device
        total = sum(sizes.values())
        self._whole = total <= length
        if not self._whole:
            # Each piece takes its signs from its own window on one table.
            random = np.random.RandomState(0)  # whose numbers no later NumPy changes
            signs = 2 * random.randint(0, 2, 2 * length, np.int8) - 1
            self._table = torch.from_numpy(signs).to(dtype).to(device)
            self._windows = random.randint(0, length, total // length + 1, np.int64)
            self._at_once = max(1, min(total // length // 16, 1024))

    def zeros(self, count: int) -> Tensor:
        """Empty sketches, of shape (count, length)."""
        length, dtype, device = self._form
        return torch.zeros(count, length, dtype=dtype, device=device)

    def covers(self, position: int) -> bool:
        return position in self._starts

    def add(self, row: Tensor, position: int, gradient: Tensor) -> None:
        """Add one parameter's gradient to a sketch."""
        start, gradient = self._starts[position], gradient.to(row.device)
        if self._whole:
            row.narrow(0, start, gradient.numel()).add_(gradient.to_dense().reshape(-1))
        elif gradient.is_sparse:
            self._fold_sparse(row, gradient.coalesce(), start)
        else:
            self._fold(row, gradient.reshape(-1), start)

    def _fold(self, row: Tensor, values: Tensor, start: int) -> None:
        k, done = len(row), 0
        while done < len(values):
            piece, bucket = divmod(start + done, k)
            pieces = 0 if bucket else min((len(values) - done) // k, self._at_once)
            if pieces > 1:
                size = pieces * k
                windows = torch.from_numpy(self._windows[piece : piece + pieces]).to(row.device)
                signs = self._table.unfold(0, k, 1).index_select(0, windows)
                row.add_(signs.mul_(values[done : done + size].view(pieces, k)).sum(0))
            else:
                size = min(k - bucket, len(values) - done)
                signs = self._table.narrow(0, int(self._windows[piece]) + bucket, size)
                row.narrow(0, bucket, size).addcmul_(signs, values.narrow(0, done, size))
            done += size

    def _fold_sparse(self, row: Tensor, gradient: Tensor, start: int) -> None:
        indices, values = gradient.indices(), gradient.values()
        strides = [gradient.shape[axis + 1 :].numel() for axis in range(len(indices))]
        first = (indices * indices.new_tensor(strides)[:, None]).sum(0) + start
        places = (first[:, None] + torch.arange(strides[-1], device=row.device)).flatten()
        buckets = places % len(row)
        windows = torch.from_numpy(self._windows).to(row.device)[places // len(row)]
        row.index_add_(0, buckets, self._table[windows + buckets] * values.flatten())
