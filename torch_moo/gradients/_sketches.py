"""A Gram matrix from sketches, for which no two gradients are ever held together.

A count sketch (Charikar, Chen and Farach-Colton, "Finding frequent items in data streams"): cut the
gradient into pieces of length k, give every entry a random sign, and add the pieces up. A cosine
then has a standard error of about 1/sqrt(k). Sketches are linear, so ranks can sum them.
"""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from torch_moo.gradients._call import Call
from torch_moo.gradients._tensors import Gradients, norms, real_size, widest

# Primes, so that no layer's width lines its rows up in the same buckets.
_LENGTHS = (16381, 8191, 4093)
_FREE = 2**18  # numbers that all sketches together may always hold


class CountSketch:
    """Folds gradients into vectors like ``row``, in the same way every time.

    Args:
        sizes: By position of the parameter, how many real numbers its gradient holds.
    """

    def __init__(self, sizes: dict[int, int], row: Tensor) -> None:
        self._starts = dict(zip(sizes, np.cumsum([0, *sizes.values()]).tolist(), strict=False))
        total, length = sum(sizes.values()), len(row)
        self._is_whole = total <= length
        if not self._is_whole:
            # Each piece takes its signs from its own window on one table.
            random = np.random.RandomState(0)  # whose numbers no later NumPy changes
            self._table = torch.from_numpy(2 * random.randint(0, 2, 2 * length, np.int8) - 1)
            self._table = self._table.to(row.dtype).to(row.device)
            windows = random.randint(0, length, total // length + 1, np.int64)
            self._windows, self._sent = windows.tolist(), torch.from_numpy(windows).to(row.device)
            self._at_once = max(1, min(total // length // 16, 1024))

    def add(self, row: Tensor, position: int, gradient: Tensor) -> None:
        """Adds one parameter's gradient to a sketch."""
        start, gradient = self._starts[position], gradient.to(row.device)
        if self._is_whole:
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
            size = pieces * k if pieces > 1 else min(k - bucket, len(values) - done)
            if pieces > 1:
                signs = self._table.unfold(0, k, 1).index_select(0, self._sent[piece:][:pieces])
                row.add_(signs.mul_(values[done : done + size].view(pieces, k)).sum(0))
            else:
                signs = self._table.narrow(0, self._windows[piece] + bucket, size)
                row.narrow(0, bucket, size).addcmul_(signs, values.narrow(0, done, size))
            done += size

    def _fold_sparse(self, row: Tensor, gradient: Tensor, start: int) -> None:
        first, width = torch.zeros_like(gradient.indices()[0]), gradient.numel()
        for index, size in zip(gradient.indices(), gradient.shape, strict=False):
            first += index * (width := width // size)
        places = (start + first[:, None] + torch.arange(width, device=row.device)).flatten()
        buckets, windows = places % len(row), self._sent[places // len(row)]
        row.index_add_(0, buckets, self._table[windows + buckets] * gradient.values().flatten())


class Sketches:
    """Sketches the losses in ``factors`` as their gradients come, on the parameters in ``mask``.

    Args:
        factors: What each gradient is multiplied by, besides the loss scale.
    """

    def __init__(self, call: Call, factors: Mapping[int, float], mask: Sequence[bool]) -> None:
        backend, m, self._mask, call.factors = call.backend, len(call.names), list(mask), factors
        sizes = {k: real_size(p) for k, p in enumerate(backend.parameters) if mask[k]}
        total, self._tap = sum(sizes.values()), call.tap
        length = next((k for k in _LENGTHS if m * k <= max(total, _FREE)), _LENGTHS[-1])
        if total <= max(length, min(_FREE // m, _LENGTHS[0])):  # Short gradients are kept whole.
            length = max(total, 1)
        dtype = widest(backend.parameters)
        self._matrix = torch.zeros(len(factors), length, dtype=dtype, device=backend.device)
        self._sketch, self._rows = CountSketch(sizes, self._matrix[0]), list(factors)
        self._norms: list[Tensor] = []
        self._places: list[int] = []

    def add(self, index: int, gradients: Gradients) -> None:
        own = {k: gradient for k, gradient in gradients.items() if k < len(self._mask)}
        row = self._matrix[place := self._rows.index(index)]
        for position in (position for position in own if self._mask[position]):
            self._sketch.add(row, position, own[position])
        self._norms.append(norms(own.values()))
        self._places += [place * len(self._mask) + position for position in own]
        if self._tap is not None:
            self._tap(index, own)

    def finish(self, call: Call, upcoming: Collection[int] = ()) -> None:
        """Averages over the ranks, and adds the sketches to the state's round. It synchronizes.

        A round lasts until a loss is measured again, or is among the ``upcoming`` ones.
        """
        backend, state, (count, length) = call.backend, call.state, self._matrix.shape
        numbers = call.read(backend.sum_of_ranks(self._matrix), *self._norms)
        matrix, lengths = np.split(numbers, [count * length])
        squares = np.bincount(np.array(self._places, int), lengths**2, count * len(self._mask))
        units = call.scale * np.array(list(call.factors.values()))[:, None]
        squares = backend.sum_numbers(squares).reshape(count, -1) / units**2 / backend.size
        matrix = matrix.reshape(count, -1) / units / backend.size
        new = {k: (matrix[row], squares[row]) for row, k in enumerate(self._rows)}
        old = {k: each for k, each in state.sketches.items() if len(each[0]) == length}
        goes_on = state.mask == self._mask and old.keys().isdisjoint([*new, *upcoming])
        state.sketches, state.mask = (old if goes_on else {}) | new, self._mask
        call.note_reach({index: each[1] for index, each in new.items()})


def note_round(call: Call, fresh: Sequence[int]) -> None:
    """Gives the call the Gram matrix of its state's round, on the shared parameters."""
    sketches, mask, shared = call.state.sketches, np.array(call.state.mask), call.layout.shared
    matrix, squares = map(np.stack, zip(*sketches.values(), strict=True))
    gram = np.zeros((len(call.names),) * 2)
    with np.errstate(all="ignore"):
        products = matrix @ matrix.T
        if (mask > shared).any():
            # What has turned out to be a head adds to its own loss's length, and to nothing else.
            part = squares[:, mask & shared].sum(1) / squares[:, mask].sum(1).clip(1e-300)
            lengths = np.sqrt(products.diagonal() * part)
            products = products.clip(-np.outer(lengths, lengths), np.outer(lengths, lengths))
    gram[np.ix_(list(sketches), list(sketches))] = products
    call.note_gram(gram, {k: sketches[k][1] @ ~shared for k in fresh if k in sketches})
