"""Measure now and then: in side passes, or by giving a real pass one loss alone.

The Gram matrix comes from sketches, so no two gradients are ever held together.

A count sketch (Charikar, Chen and Farach-Colton, "Finding frequent items in data streams"): cut the
gradient into pieces of length k, give every entry a random sign, and add the pieces up. A cosine
then has a standard error of about 1/sqrt(k). Sketches are linear, so ranks can sum them.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_moo.gradients._call import Call, Weights
from torch_moo.gradients._hooks import watch
from torch_moo.gradients._side_passes import SidePasses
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


MOST_SKIPPED = 0.15
"""The share of a run's steps that may only measure, however short the run."""


def due_losses(call: Call, wanted: Sequence[int]) -> list[int]:
    """Returns ``wanted``, and the losses that were never measured or are no longer zero."""
    state = call.state
    due = [*wanted, *(index for index in call.counts if index not in state.norms)]
    due += [index for index in state.zeros if index in call.counts and call.values[index]]
    return due and [index for index in dict.fromkeys(due) if index not in state.waiting]


def measure_in_side_passes(call: Call, side: SidePasses, due: list[int], weights: Weights) -> None:
    """A step's first call measures all its losses, and a later one only those that are ``due``.

    Each seed is a power of two near the loss's weight so far. That changes no bit of the result,
    and fits the range of float16 as well as the real pass does.
    """
    state, indices = call.state, list(call.counts) if call.first else sorted(due)
    seeds = {index: 2.0 ** round(math.log2(abs(weights[index]) or 1)) for index in indices}
    # A check of custom functions has to reach those that only lead to other leaves.
    leaves = side.leaves if side.graph.custom else side.leaves[: len(call.backend.parameters)]
    for _ in range(2):  # Which parameters are heads is known only afterwards.
        sketches = Sketches(call, seeds, mask := call.layout.not_heads.tolist())
        for index, seed in seeds.items():
            side.gradients({index: seed}, leaves, partial(sketches.add, index))
        sketches.finish(call)
        if call.layout.not_heads.tolist() == mask:
            break
        call.tap = None
    note_round(call, indices)
    zeros = [index for index in indices if not call.values[index] and not state.norms.get(index)]
    state.zeros, call.is_current = [k for k in state.zeros if k not in seeds] + zeros, call.first


class OneLoss:
    """Measures one loss in a real pass, by hooks that see a gradient before it is accumulated.

    So each of a step's accumulated calls can measure another loss. A call in which only one loss
    has any weight measures it for free. Any other costs its step, which is then not taken.

    A round starts only when the run can afford all of it, so that its gradients are of one point.

    Args:
        budget: The share of a long run's steps that may only measure. A young run may also have a
            round each time that it doubles in length.

    Attributes:
        left: The losses that the round still has to measure, of which this call's is the first.
            Empty if there is none, or the run cannot afford them.
    """

    def __init__(self, call: Call, weights: Weights, due: list[int], budget: float) -> None:
        weighted = [index for index in call.counts if weights[index]]
        state, m, self.is_free = call.state, len(call.counts), weighted in ([k] for k in due)
        cost = math.ceil((len(due) - self.is_free) / state.calls)
        allowance = m * (1 + math.log2(1 + state.steps / (4 * m))) + budget * state.steps
        can_pay = state.skipped + cost <= min(allowance, MOST_SKIPPED * (state.steps + cost))
        self.left = list(dict.fromkeys(weighted * self.is_free + due * can_pay))

    def start(self, call: Call, weights: Weights) -> Mapping[int, float]:
        """Returns each loss's factor in the pass."""
        index, state = self.left[0], call.state
        mask = state.mask if state.waiting else call.layout.not_heads.tolist()
        self._sketches = Sketches(call, {index: weights[index] or 1.0}, mask)
        watch(call.hooks, call.backend.leaves(), partial(self._sketches.add, index))
        call.activate([index])
        return dict.fromkeys(call.counts, 0.0) | dict(call.factors)

    def finish(self, call: Call) -> None:
        """After the pass. The weighting hears nothing until the round's last loss."""
        self._sketches.finish(call, self.left)
        state, fresh = call.state, [*call.state.waiting, self.left[0]]
        state.waiting, state.zeros, call.is_current = fresh if self.left[1:] else (), (), False
        if not state.waiting:
            note_round(call, fresh)
