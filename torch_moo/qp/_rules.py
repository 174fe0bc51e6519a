"""The minimum-norm and central rules."""

from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_moo._errors import check_choice
from torch_moo.qp._one_pair import central_of_pair, min_norm_of_pair, ordinary_pair
from torch_moo.qp._problem import Array
from torch_moo.qp._solve import solve

Length = Literal["gradient", "unit"]
LENGTHS = ("gradient", "unit")


class Geometry(NamedTuple):
    """A batch of Gram matrices as angles and lengths. A zero gradient has length 1 here."""

    cosines: Array  # (b, m, m)
    norms: Array  # (b, m)
    zero: np.ndarray  # (b, m), true for a zero gradient
    eps: float


def min_norm(gram: Tensor) -> Tensor:
    """Return the weights of the shortest convex combination of the gradients (MGDA).

    Minimises ``w' G w`` over the simplex. The step ``-(w @ jacobian)`` descends on every
    objective, or is zero at a critical point. From Fliege and Svaiter, "Steepest descent methods
    for multicriteria optimization".

    Args:
        gram: ``jacobian @ jacobian.T``, of shape (..., m, m), on any device and in any floating
            dtype. It is solved in float64 on the CPU.

    Returns:
        Weights of shape (..., m), like ``gram`` in dtype and device. They carry no gradient: use
        `MinNormLayer` for that.

    Raises:
        SolverError: If an answer fails the check of its optimality gap.

    Example:
        >>> import torch
        >>> min_norm(torch.tensor([[1.0, 0.0], [0.0, 4.0]]))
        tensor([0.8000, 0.2000])
    """
    if pair := ordinary_pair(gram):
        return gram.new_tensor(min_norm_of_pair(*pair))
    cosines, norms, zero, eps = geometry(gram)
    ratios = norms.min(-1, keepdims=True) / norms
    weights = ratios * solve(cosines, ratios, eps)
    if zero.any():
        critical = zero.any(-1)
        weights[critical] = zero[critical] / zero[critical].sum(-1, keepdims=True)
    return _like(weights, gram)


def central(gram: Tensor, length: Length = "gradient") -> Tensor:
    """Return the weights of the central direction, which is invariant to each loss's scale.

    With ``p`` the shortest convex combination of the unit gradients, ``w @ jacobian`` is parallel
    to ``p``, and zero at a critical point. From Oliveira and Takahashi, "An incremental descent
    method for multi-objective optimization".

    Args:
        gram: ``jacobian @ jacobian.T``, of shape (..., m, m), as for `min_norm`.
        length: ``"gradient"`` gives ``p`` times the geometric mean of the gradient norms, which is
            the plain gradient for one objective. ``"unit"`` gives the paper's ``p / |p|``.

    Returns:
        Weights of shape (..., m), like ``gram`` in dtype and device. They carry no gradient: use
        `CentralLayer` for that.

    Raises:
        SolverError: If an answer fails the check of its optimality gap.

    Example:
        >>> import torch
        >>> central(torch.tensor([[1.0, 0.0], [0.0, 16.0]]))
        tensor([1.0000, 0.2500])
    """
    check_choice("length", length, LENGTHS)
    if pair := ordinary_pair(gram):
        return gram.new_tensor(central_of_pair(*pair, unit=length == "unit"))
    cosines, norms, zero, eps = geometry(gram)
    u = solve(cosines, np.ones_like(norms), eps)
    if length == "gradient":
        logs = np.log(norms)
        weights = u * np.exp(logs.sum(-1, keepdims=True) / logs.shape[-1] - logs)
    else:
        squared = np.einsum("bi,bij,bj->b", u, cosines, u)[:, None]
        weights = u / norms / np.sqrt(np.where(squared > noise_floor(eps), squared, np.inf))
    if zero.any():
        weights[zero.any(-1)] = 0
    return _like(weights, gram)


def noise_floor(eps: float) -> float:
    """The ``|p|²`` that rounding alone can give, which unit length must not blow up."""
    return max(4 * eps, 1e-14)


def geometry(gram: Tensor) -> Geometry:
    """Check ``gram``, and bring it to the CPU in one transfer."""
    if not isinstance(gram, Tensor) or not gram.is_floating_point():
        found = gram.dtype if isinstance(gram, Tensor) else type(gram).__name__
        raise TypeError(f"gram must be a floating-point tensor, but is {found}. Convert it first.")
    if gram.ndim < 2 or gram.shape[-1] != gram.shape[-2] or gram.shape[-1] == 0:
        raise ValueError(
            f"gram must have shape (..., m, m) with m >= 1, but has {tuple(gram.shape)}. "
            "Pass jacobian @ jacobian.T."
        )
    m = gram.shape[-1]
    values = gram.detach().cpu().double().numpy().reshape(-1, m, m)
    if not np.isfinite(values).all():
        raise ValueError("gram holds NaN or infinity. Check that every gradient is finite.")
    squares = values.diagonal(axis1=1, axis2=2)
    zero = squares <= 0
    norms = np.sqrt(np.where(zero, 1.0, squares))
    cosines = values / norms[:, :, None] / norms[:, None, :]
    eps = torch.finfo(gram.dtype).eps
    if zero.any():
        cosines[zero.any(-1)] = 0
    mirrored = cosines.transpose(0, 2, 1)
    if (squares < 0).any() or (abs(cosines) > 1.1).any() or (cosines - mirrored > 0.1).any():
        raise ValueError(
            "gram is not symmetric positive semi-definite. Pass jacobian @ jacobian.T."
        )
    cosines = np.minimum(np.maximum((cosines + mirrored) / 2, -1), 1)
    diagonal = np.arange(m)
    cosines[:, diagonal, diagonal] = 1
    return Geometry(cosines, norms, zero, eps)


def _like(weights: Array, gram: Tensor) -> Tensor:
    return torch.from_numpy(weights.reshape(gram.shape[:-1])).to(gram.dtype).to(gram.device)
