"""The minimum-norm direction of each point of a population."""

import torch
from torch import Tensor

from torch_moo import qp
from torch_moo._devices import as_tensor_like, float64_device


def shortest_combination(jacobian: Tensor) -> Tensor:
    """The shortest convex combination (P, n) of each point's gradients (P, m, n)."""
    # The weights do not depend on a common factor, which could overflow or underflow when squared.
    largest = jacobian.abs().amax((1, 2), keepdim=True)
    scaled = jacobian / largest.clamp(min=torch.finfo(jacobian.dtype).tiny)
    scaled = scaled.to(float64_device(scaled.device)).double()
    weights = as_tensor_like(qp.min_norm(scaled @ scaled.mT), jacobian)
    return (weights[:, :, None] * jacobian).sum(1)
