"""Measure a Gram matrix from sketches, without ever holding m gradients together."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_moo.gradients.algebra import (
    Sketcher,
    full_precision,
    joined,
    norms,
    product,
    real_size,
    sketch_length,
    widest,
)
from torch_moo.gradients.calls._call import Call


class _Round(NamedTuple):
    """Sketches over the parameters in ``mask``, and each gradient's norm in every parameter."""

    mask: np.ndarray
    rows: dict[int, Tensor]
    sizes: dict[int, np.ndarray]


class Probe:
    """Takes the gradients of one call from `begin` to `end`, and gives their `gram`.

    A round lasts until an objective is measured again. Its sketches are kept, so that objectives
    that come in different calls or steps still get a cosine.
    """

    _round: _Round | None
    _kept: _Round | None  # without the pending step
    _rows: dict[int, Tensor]
    _norms: list[tuple[int, list[int], Tensor]]

    def __init__(self) -> None:
        self._sketcher: tuple[object, Sketcher] | None = None
        self.load_state_dict({})

    @property
    def mask(self) -> np.ndarray | None:
        """The parameters that the round's sketches cover."""
        return None if self._round is None else self._round.mask

    def begin(
        self, call: Call, indices: Sequence[int], mask: np.ndarray, later: Sequence[int] = ()
    ) -> None:
        """Make empty sketches, over the parameters in ``mask``. Those of ``later`` will follow."""
        parameters = call.backend.parameters
        sizes = {k: real_size(parameters[k]) for k in np.flatnonzero(mask).tolist()}
        length = sketch_length(len(call.names), sum(sizes.values()))
        form = sizes, length, widest(parameters), parameters[0].device
        if self._sketcher is None or self._sketcher[0] != form:
            self._sketcher = form, Sketcher(*form)
        self._matrix = self._sketcher[1].zeros(len(indices))
        self._rows, self._norms = dict(zip(indices, self._matrix, strict=True)), []
        old = self._round
        fits = old is not None and all(len(row) == length for row in old.rows.values())
        if (
            old is None
            or not fits
            or (old.mask != mask).any()
            or old.rows.keys() & {*indices, *later}
        ):
            self._round = _Round(mask, {}, {})

    def add(self, call: Call, index: int, gradients: Mapping[int, Tensor]) -> None:
        """Add this rank's gradients of some parameters to one objective's sketch."""
        assert self._sketcher is not None
        sketcher, row = self._sketcher[1], self._rows[index]
        for position, gradient in gradients.items():
            if sketcher.covers(position):
                sketcher.add(row, position, call.whole(position, gradient))
        if gradients:
            self._norms.append((index, list(gradients), joined(norms(list(gradients.values())))))

    def end(self, call: Call, weight: float = 1.0) -> list[int]:
        """Join the ranks' sketches, and note the reach. Return who was not finite. It reads.

        Args:
            weight: A factor that the gradients carried besides the loss scale.
        """
        assert self._round is not None
        backend, sizes = call.backend, np.zeros(call.sharing.reach.shape)
        numbers = call.read(*(found for _, _, found in self._norms)) ** 2
        if self._norms:
            rows = [index for index, positions, _ in self._norms for _ in positions]
            columns = [position for _, positions, _ in self._norms for position in positions]
            np.add.at(sizes, (rows, columns), numbers)
        sizes = np.sqrt(backend.sum_numbers(sizes)) / abs(call.scale * weight)
        matrix = backend.sum_of_ranks(self._matrix).div_(backend.size * call.scale * weight)
        indices, (mask, old_rows, old_sizes) = list(self._rows), self._round
        del self._matrix, self._rows, self._norms
        if broken := np.flatnonzero(~np.isfinite(sizes).all(1)).tolist():
            return broken
        call.sharing.note(sizes != 0)
        new_rows = dict(zip(indices, matrix, strict=True))
        self._round = _Round(mask, old_rows | new_rows, old_sizes | {k: sizes[k] for k in indices})
        return []

    def gram(self, call: Call) -> np.ndarray:
        """Of the round's objectives on the shared parameters, shape (m, m). It reads."""
        assert self._round is not None
        (mask, rows, sizes), parameters = self._round, call.backend.parameters
        matrix = torch.stack([row.to(parameters[0].device) for row in rows.values()])
        with full_precision():
            products = call.read(product(matrix, matrix.T)).reshape(len(rows), len(rows))
        shared = call.sharing.shared(parameters)
        if (mask > shared).any():
            # What has turned out to be a head adds to its own objective's length, and no more.
            squares = np.stack(list(sizes.values())) ** 2
            part = squares[:, mask & shared].sum(1) / squares[:, mask].sum(1).clip(1e-300)
            lengths = np.sqrt(products.diagonal() * part)
            bound = np.outer(lengths, lengths)
            products = products.clip(-bound, bound)
        if list(rows) == list(range(len(call.names))):
            return products
        gram = np.zeros((len(call.names),) * 2)
        gram[np.ix_(list(rows), list(rows))] = products
        return gram

    def commit(self, expected: Iterable[int] | None) -> None:
        """Keep the round only while it lacks one of the ``expected`` objectives, if known."""
        if (
            self._round is not None
            and expected is not None
            and self._round.rows.keys() >= set(expected)
        ):
            self._round = None
        self._kept = self._round

    def discard(self) -> None:
        self._round = self._kept

    def state_dict(self) -> dict[str, Any]:
        if self._kept is None:
            return {}
        mask, rows, sizes = self._kept
        return {
            "mask": mask.tolist(),
            "rows": {index: row.to("cpu", copy=True) for index, row in rows.items()},
            "sizes": {index: each.tolist() for index, each in sizes.items()},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._round = self._kept = None
        if state:
            sizes = {index: np.array(each) for index, each in state["sizes"].items()}
            self._round = self._kept = _Round(np.array(state["mask"]), dict(state["rows"]), sizes)
