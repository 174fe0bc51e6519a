"""A Jacobian: whole gradients of several losses, held parameter by parameter."""

from collections.abc import Callable, Container, Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torch_moo.gradients._tensors import Gradients, inner_products, joined, norms, plus, wide


class Jacobian:
    """A head's single gradient, and sparse ones, are held as they come.

    Several dense gradients of one parameter are the rows of a matrix, which is used again from
    step to step.

    Attributes:
        rows: By position of the parameter, and then by loss.
    """

    def __init__(self, m: int) -> None:
        self.m = m
        self.rows: dict[int, dict[int, Tensor]] = {}
        self._matrices: dict[int, tuple[Tensor, Sequence[Tensor]]] = {}  # with views of the rows

    def clear(self, indices: Sequence[int]) -> None:
        """Removes some losses' gradients."""
        for position, rows in self.rows.items():
            removed = [rows.pop(index) for index in rows.keys() & indices]
            if removed and position in self._matrices:
                torch._foreach_zero_(removed)

    def keep(self, positions: Container[int]) -> None:
        """Removes the gradients of all other parameters."""
        self.rows = {k: rows for k, rows in self.rows.items() if k in positions}
        self._matrices = {k: each for k, each in self._matrices.items() if k in positions}

    def fitted(self, m: int, parameters: list[Tensor]) -> "Jacobian":
        """Returns this one, or a copy if m has changed, or a parameter's device or dtype."""
        kinds = [(p.device, wide(p.dtype)) for p in parameters]
        held = {k: row for k, rows in self.rows.items() for row in list(rows.values())[:1]}
        held |= {k: matrix for k, (matrix, _) in self._matrices.items()}
        if m == self.m and all((x.device, x.dtype) == kinds[k] for k, x in held.items()):
            return self
        copy = Jacobian(m)
        for position, rows in self.rows.items():
            for index, row in rows.items():
                copy.add(index, {position: row.to(kinds[position][1]).to(kinds[position][0])})
        return copy

    def add(self, index: int, gradients: Gradients, factor: float = 1.0) -> None:
        """Adds to one loss's gradients. They are copied, since autograd may reuse their memory."""
        targets, sources = [], []
        for position, gradient in gradients.items():
            rows = self.rows.setdefault(position, {})
            if position not in self._matrices and rows.keys() - {index}:
                self._make_matrix(position, gradient)
            if position in self._matrices:
                targets.append(rows.setdefault(index, self._matrices[position][1][index]))
                sources.append(gradient)
            else:
                rows[index] = plus(rows.get(index), gradient, factor)
        if targets:
            torch._foreach_add_(targets, sources, alpha=factor)

    def products(self, part: slice, allowed: np.ndarray, read: Callable) -> tuple[np.ndarray, ...]:
        """Measures a ``part`` of the losses, with one call of ``read``.

        Returns:
            Their rows of the Gram matrix over the ``allowed`` parameters. Only the entries off its
            diagonal are meaningful, and those do not depend on which parameters are heads.

            Their squared norms in each parameter.
        """
        indices, count = range(self.m)[part], len(allowed)
        # In order of position: a resumed run must round as the uninterrupted one does.
        held = sorted((k, rows) for k, rows in self.rows.items() if k < count)
        own = {(i, k): x for k, rows in held for i, x in rows.items() if i in indices}
        pieces, total = [norms(own.values()).square()], None
        for position in (k for k, rows in held if len(rows) > 1 and allowed[k]):
            gram = inner_products((matrix := self._matrix(position))[part], matrix)
            total = gram if total is None else total + gram.to(total.device)
        numbers = read(joined(pieces + ([] if total is None else [total])))
        squares, products = np.zeros((self.m, count)), np.zeros((len(indices), self.m))
        squares[[i for i, _ in own], [k for _, k in own]] = numbers[: len(own)]
        products.flat[: len(numbers) - len(own)] = numbers[len(own) :]
        return products, squares[part]

    def combine(self, weights_of: Callable[[int], Sequence[float]]) -> Gradients:
        """Returns the weighted sums, in new tensors. ``weights_of`` takes a position."""
        sums, sent = Gradients(), dict[object, Tensor]()
        for position, rows in self.rows.items():
            weights = weights_of(position)
            if len(rows) > 1 and position in self._matrices:
                matrix, views = self._matrices[position]
                if (key := (id(weights), matrix.dtype, matrix.device)) not in sent:
                    sent[key] = torch.tensor(weights, dtype=key[1], device="cpu").to(key[2])
                sums[position] = torch.empty_like(views[0])
                torch.mv(matrix.T, sent[key], out=sums[position].view(-1))
                continue
            for index, row in sorted(rows.items()):
                sums[position] = plus(sums.get(position), row, weights[index])
        return sums

    def _make_matrix(self, position: int, gradient: Tensor) -> None:
        rows = self.rows[position]
        if not all(row.is_sparse for row in (gradient, *rows.values())):
            like = next(iter(rows.values()))
            matrix = torch.zeros(self.m, like.numel(), dtype=like.dtype, device=like.device)
            views = matrix.view(self.m, *gradient.shape).unbind()
            rows.update({index: views[index].add_(row) for index, row in rows.items()})
            self._matrices[position] = matrix, views

    def _matrix(self, position: int) -> Tensor:
        """Shape (m, n). For sparse gradients, n counts the entries that any of them touches."""
        if position in self._matrices:
            return self._matrices[position][0]
        rows = self.rows[position]
        zero = reduce(torch.add, rows.values()).coalesce() * 0
        padded = [(zero + rows.get(index, zero)).coalesce().values() for index in range(self.m)]
        return torch.stack(padded).flatten(1)
