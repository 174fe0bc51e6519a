"""The two rules as modules that are differentiable with respect to the Gram matrix."""

from typing import Literal

import torch
from torch import Tensor, nn

from torch_moo._errors import check_choice, require
from torch_moo.qp._qpth import solve_with_qpth
from torch_moo.qp._rules import LENGTHS, Geometry, Length, geometry, noise_floor
from torch_moo.qp._solve import solve

Backend = Literal["auto", "qpth"]


class _Layer(nn.Module):
    def __init__(self, backend: Backend = "auto") -> None:
        super().__init__()
        check_choice("backend", backend, ("auto", "qpth"))
        if backend == "qpth":
            require("qpth", "qpth")
        self.backend = backend

    def forward(self, gram: Tensor) -> Tensor:
        """Map Gram matrices of shape (..., m, m) to weights of shape (..., m)."""
        checked = geometry(gram)
        m = gram.shape[-1]
        values = gram.cpu().double().reshape(-1, m, m)
        # Swapping in the identity keeps the square root of a zero out of the backward pass.
        has_zero = torch.from_numpy(checked.zero).any(-1)[:, None, None]
        values = torch.where(has_zero, torch.eye(m, device="cpu").to(values), values)
        norms = values.diagonal(dim1=1, dim2=2).sqrt()
        cosines = (values + values.mT) / 2 / norms[:, :, None] / norms[:, None, :]
        ratios = self._ratios(norms)
        if self.backend == "qpth":
            u = solve_with_qpth(cosines, ratios)
        else:
            exact = solve(checked.cosines, ratios.detach().numpy(), checked.eps)
            u = _attach(torch.from_numpy(exact), cosines, ratios)
        weights = self._weights(u, cosines, norms, checked)
        return weights.reshape(gram.shape[:-1]).to(gram.dtype).to(gram.device)

    def _ratios(self, norms: Tensor) -> Tensor:
        raise NotImplementedError

    def _weights(self, u: Tensor, cosines: Tensor, norms: Tensor, checked: Geometry) -> Tensor:
        raise NotImplementedError


class MinNormLayer(_Layer):
    """`min_norm` as a batched, differentiable module.

    Where the solution is not differentiable (an objective about to enter or leave it), the
    derivative is the one that keeps the same objectives in it.

    Args:
        backend: ``"auto"`` solves exactly and differentiates the optimality condition. ``"qpth"``
            runs qpth's interior-point method, and needs the ``qpth`` extra.

    Example:
        >>> gram = torch.tensor([[1.0, 0.0], [0.0, 1.0]], requires_grad=True)
        >>> MinNormLayer()(gram)[0].backward()
        >>> gram.grad.diagonal()
        tensor([-0.2500,  0.2500])
    """

    def _ratios(self, norms: Tensor) -> Tensor:
        return norms.detach().amin(-1, keepdim=True) / norms

    def _weights(self, u: Tensor, cosines: Tensor, norms: Tensor, checked: Geometry) -> Tensor:
        zero = torch.from_numpy(checked.zero)
        count = zero.sum(-1, keepdim=True)
        return torch.where(count > 0, zero.to(u) / count.clamp(min=1), self._ratios(norms) * u)


class CentralLayer(_Layer):
    """`central` as a batched, differentiable module.

    Args:
        backend: As for `MinNormLayer`.
        length: As for `central`.

    Example:
        >>> CentralLayer()(torch.tensor([[[1.0, 0.0], [0.0, 16.0]]]))
        tensor([[1.0000, 0.2500]])
    """

    def __init__(self, backend: Backend = "auto", *, length: Length = "gradient") -> None:
        super().__init__(backend)
        check_choice("length", length, LENGTHS)
        self.length = length

    def _ratios(self, norms: Tensor) -> Tensor:
        return torch.ones_like(norms)

    def _weights(self, u: Tensor, cosines: Tensor, norms: Tensor, checked: Geometry) -> Tensor:
        critical = torch.from_numpy(checked.zero).any(-1, keepdim=True)
        if self.length == "gradient":
            factor = norms.log().mean(-1, keepdim=True).exp()
        else:
            squared = torch.einsum("bi,bij,bj->b", u, cosines, u)[:, None]
            critical = critical | (squared <= noise_floor(checked.eps))
            factor = squared.masked_fill(critical, 1).rsqrt()
        return (factor * u / norms).masked_fill(critical, 0)


def _attach(u: Tensor, cosines: Tensor, ratios: Tensor) -> Tensor:
    """Give ``u`` the derivatives of the linear system that it solves where it is positive."""
    if not cosines.requires_grad:
        return u
    support = (u > 0).to(u)
    hessian = cosines + ratios[:, :, None] * ratios[:, None, :]
    hessian = hessian * support[:, :, None] * support[:, None, :] + torch.diag_embed(1 - support)
    inverse = torch.linalg.pinv(hessian, hermitian=True)
    again = (inverse @ (ratios * support)[:, :, None])[:, :, 0]
    again = again / (again * ratios).sum(-1, keepdim=True)
    return u + (again - again.detach())
