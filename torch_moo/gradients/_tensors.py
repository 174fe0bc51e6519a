"""Arithmetic on gradients that may be sparse, complex, of low precision or on several devices."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

Gradients = dict[int, Tensor]
"""Real gradients by the position of their leaf tensor. A leaf that got none is left out."""

_ONE = torch.ones(1, dtype=torch.float32, device="cpu")
_CHUNK = 2**22  # numbers that are converted to float64 at a time


def wide(dtype: torch.dtype) -> torch.dtype:
    """Returns the real dtype in which sums of ``dtype`` are taken: float32 or float64."""
    return torch.float64 if dtype in (torch.float64, torch.complex128) else torch.float32


def widest(tensors: Iterable[Tensor]) -> torch.dtype:
    """Returns the widest of the tensors' `wide` dtypes."""
    return torch.float64 if any(wide(t.dtype) == torch.float64 for t in tensors) else torch.float32


def least_precise(tensors: Iterable[Tensor]) -> torch.dtype:
    """Returns the narrowest of them, which tells how far to trust a Gram matrix."""
    return torch.float64 if all(wide(t.dtype) == torch.float64 for t in tensors) else torch.float32


def as_real(gradient: Tensor) -> Tensor:
    """Views a complex tensor as pairs of reals, and returns any other as it is."""
    return torch.view_as_real(gradient.resolve_conj()) if gradient.is_complex() else gradient


def as_gradient_of(leaf: Tensor, gradient: Tensor) -> Tensor:
    """Undoes `as_real`."""
    return torch.view_as_complex(gradient.contiguous()) if leaf.is_complex() else gradient


def real_size(tensor: Tensor) -> int:
    """Returns the number of real numbers in a tensor."""
    return tensor.numel() * (1 + tensor.is_complex())


def local(tensor: Any) -> Tensor:
    """Returns this rank's part of a DTensor, and any other tensor as it is."""
    return tensor.detach().to_local() if hasattr(tensor, "to_local") else tensor


def by_position(gradients: Iterable[Tensor | None]) -> Gradients:
    """Converts a result of ``torch.autograd.grad``."""
    return {k: as_real(g) for k, g in enumerate(gradients) if g is not None}


def plus(total: Tensor | None, term: Tensor, factor: float = 1.0) -> Tensor:
    """Returns ``total + factor * term``. It may change ``total``, and never returns ``term``."""
    if total is None:
        return term.to(wide(term.dtype)) * factor
    if total.is_sparse and not term.is_sparse:
        total = total.to_dense()
    total.add_(term.to(total.dtype), alpha=factor)
    return total.coalesce() if total.is_sparse else total


def norms(gradients: Iterable[Tensor]) -> Tensor:
    """Returns the tensors' Euclidean norms as a vector, by one operation per device and dtype."""
    values = [g.coalesce().values() if g.is_sparse else g for g in gradients]
    groups = defaultdict(list)
    for index, gradient in enumerate(values):
        groups[gradient.device, gradient.dtype].append(index)
    for (device, dtype), indices in groups.items():
        widen = {"dtype": torch.float32} if dtype.itemsize < 4 else {}
        with torch.no_grad():
            lengths = torch._foreach_norm([values[index] for index in indices], 2, **widen)
        for index, length in zip(indices, lengths, strict=True):
            values[index] = length if device == values[0].device else length.to(values[0].device)
    return torch.stack(values) if values else torch.zeros(0, device="cpu")


def are_finite_on_cpu(gradients: list[Tensor]) -> bool:
    """Returns whether all are plain CPU tensors without a NaN or an infinity.

    It uses GradScaler's kernel, which takes a fifth of the time of `norms` on small tensors.
    """
    if any(not g.is_cpu or g.is_sparse or g.requires_grad or g.is_complex() for g in gradients):
        return False
    found = torch.zeros_like(_ONE)
    torch._amp_foreach_non_finite_check_and_unscale_(gradients, found, _ONE)
    return not found.item()


def joined(pieces: Sequence[Tensor]) -> Tensor:
    """Concatenates tensors into a new vector, on the first one's device and in a `wide` dtype."""
    # Casting comes before any move: a copy that does both is reported to write nothing on MPS.
    device = pieces[0].device
    return torch.cat([piece.detach().to(wide(piece.dtype)).to(device).ravel() for piece in pieces])


def to_host(pieces: Sequence[Tensor]) -> np.ndarray:
    """Returns all the numbers in order, as float64, with at most one transfer from a device."""
    away = [piece for piece in pieces if not piece.is_cpu]
    if not away:
        parts = [p.detach().double().numpy().ravel() if p.ndim else [p.item()] for p in pieces]
        return np.concatenate([(), *parts])  # type: ignore[arg-type]
    is_here = np.repeat([piece.is_cpu for piece in pieces], [piece.numel() for piece in pieces])
    numbers = np.empty(len(is_here))
    numbers[is_here] = to_host([piece for piece in pieces if piece.is_cpu])
    numbers[~is_here] = joined(away).cpu().numpy()
    return numbers


def inner_products(left: Tensor, right: Tensor) -> Tensor:
    """Returns ``left @ right.T`` in the factors' own precision, whatever autocast and TF32 allow.

    TF32 keeps 10 bits of each factor, and the rules need float32's 23. Its switches are the user's,
    so while one is on, the product is taken in float64.
    """
    if left.is_mps or not _allows_reduced_precision():
        return torch.matmul(left, right.T, out=left.new_empty(len(left), len(right)))
    pairs = zip(*(x.split(_CHUNK // len(right), 1) for x in (left, right)), strict=True)
    return reduce(torch.add, (a.double() @ b.double().T for a, b in pairs)).to(left.dtype)


def _allows_reduced_precision() -> bool:
    backends: Any = torch.backends
    if not hasattr(backends, "fp32_precision"):  # Since torch 2.9, the old switches set the new.
        return torch.get_float32_matmul_precision() != "highest"
    switches = backends.cuda.matmul, backends.mkldnn.matmul
    return any(switch.fp32_precision not in ("none", "ieee") for switch in switches)
