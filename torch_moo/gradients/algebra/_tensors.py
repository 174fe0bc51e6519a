"""Arithmetic on gradients that may be missing, sparse, complex or of low precision."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import groupby
from operator import attrgetter

import numpy as np
import torch
from torch import Tensor

Gradients = list[Tensor | None]
"""One entry per leaf tensor: real, local to this process, and ``None`` where nothing arrived."""

_WIDE = (torch.float32, torch.float64)
_ONE = torch.ones(1, dtype=torch.float32, device="cpu")


def wide(dtype: torch.dtype) -> torch.dtype:
    """The real dtype that sums of this one are taken in."""
    return torch.float64 if dtype in (torch.float64, torch.complex128) else torch.float32


def widest(tensors: Iterable[Tensor]) -> torch.dtype:
    """The dtype of a Gram matrix: as wide as the widest tensor, and at least float32."""
    return torch.float64 if any(wide(t.dtype) == torch.float64 for t in tensors) else torch.float32


def as_real(gradient: Tensor) -> Tensor:
    """A complex gradient as pairs of reals."""
    return torch.view_as_real(gradient.resolve_conj()) if gradient.is_complex() else gradient


def real_size(tensor: Tensor) -> int:
    """How many real numbers it holds."""
    return tensor.numel() * (1 + tensor.is_complex())


def in_kind_of(leaf: Tensor, gradient: Tensor) -> Tensor:
    """Undo `as_real`."""
    if leaf.is_complex() and not gradient.is_complex():
        return torch.view_as_complex(gradient.contiguous())
    return gradient


def plus(total: Tensor | None, term: Tensor | None, factor: float = 1.0) -> Tensor | None:
    """Return ``total + factor * term``. It may change ``total``, and never returns ``term``."""
    if term is None:
        return total
    if total is None:
        return (term if term.dtype in _WIDE else term.to(wide(term.dtype))) * factor
    if total.is_sparse and not term.is_sparse:
        total = total.to_dense()
    total.add_(term if term.dtype == total.dtype else term.to(total.dtype), alpha=factor)
    return total.coalesce() if total.is_sparse else total


def summed(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    """The sum, with neither changed. It may be one of the two."""
    if first is None or second is None:
        return second if first is None else first
    return plus(plus(None, first), second)


def norms(gradients: Sequence[Tensor]) -> list[Tensor]:
    """Euclidean norms, left on their devices. It takes one operation per device and dtype."""
    groups = defaultdict(list)
    for index, gradient in enumerate(gradients):
        groups[gradient.device, gradient.dtype].append(index)
    found = list(gradients)
    for (_, dtype), indices in groups.items():
        values = [g.coalesce().values() if (g := found[k]).is_sparse else g for k in indices]
        widen = {"dtype": torch.float32} if dtype.itemsize < 4 else {}
        for index, norm in zip(indices, torch._foreach_norm(values, 2, **widen), strict=True):
            found[index] = norm
    return found


def all_finite_on_cpu(gradients: list[Tensor]) -> bool | None:
    """Whether every entry is finite, or ``None`` unless all are plain tensors on the CPU.

    GradScaler's kernel takes a fifth of the time of `norms` when the tensors are small.
    """
    for gradient in gradients:
        if not gradient.is_cpu or gradient.is_sparse or gradient.requires_grad:
            return None
        if not gradient.is_floating_point():
            return None
    broken = torch.zeros_like(_ONE)
    torch._amp_foreach_non_finite_check_and_unscale_(gradients, broken, _ONE)
    return not broken.item()


def joined(pieces: Sequence[Tensor]) -> Tensor:
    """One vector on the first piece's device, in the widest of the pieces' dtypes."""
    pieces = [piece.detach() if piece.requires_grad else piece for piece in pieces]
    runs = [_joined_on_one_device(list(run)) for _, run in groupby(pieces, attrgetter("device"))]
    return runs[0] if len(runs) == 1 else torch.cat([run.to(runs[0].device) for run in runs])


def _joined_on_one_device(pieces: list[Tensor]) -> Tensor:
    # Casting comes before any move: a copy that does both is reported to write nothing on MPS.
    alike = [p if p.dtype in _WIDE else p.to(wide(p.dtype)) for p in pieces]
    if not any(piece.ndim for piece in alike):
        return torch.stack(alike)
    return torch.cat([piece if piece.ndim == 1 else piece.reshape(-1) for piece in alike])


def to_host(pieces: Sequence[Tensor]) -> np.ndarray:
    """All the numbers in order, as float64, with at most one transfer from a device."""
    away = [piece for piece in pieces if not piece.is_cpu]
    if not away:  # where torch's operations cost more than the numbers are worth
        parts = [p.detach().double().numpy().ravel() if p.ndim else [p.item()] for p in pieces]
        return np.concatenate([(), *parts])  # type: ignore[arg-type]
    if len(away) == len(pieces):
        return joined(pieces).cpu().numpy().astype(np.float64)
    is_here = np.repeat([piece.is_cpu for piece in pieces], [piece.numel() for piece in pieces])
    numbers = np.empty(len(is_here))
    numbers[is_here] = to_host([piece for piece in pieces if piece.is_cpu])
    numbers[~is_here] = to_host(away)
    return numbers
