"""Run a user's module and losses with many sets of parameters at once."""

import contextlib
import copy
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap
from torch.nn.attention import SDPBackend, sdpa_kernel

from torch_moo._errors import warn
from torch_moo.problems._flat import layout_of, trainable, unflatten
from torch_moo.problems._seeded import seeded

# Layers with at most this many outputs take the route of `_NarrowLinear`.
_NARROW = 16

Losses = Callable[[nn.Module], dict[str, Tensor]]


class _NarrowLinear(nn.Linear):
    """Under vmap, ``W @ xᵀ`` on a shared x is one matrix product for the whole population.

    ``F.linear`` instead does one thin product per point, which takes several times as long.
    """

    def forward(self, input: Tensor) -> Tensor:
        if input.ndim != 2:
            return super().forward(input)
        output = (self.weight @ input.T).T.contiguous()
        return output if self.bias is None else output + self.bias


class _Caller(nn.Module):
    """Keeps the swapped parameters in place while the losses run, so they can read them too."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, losses: Losses) -> dict[str, Tensor]:
        return losses(self.model)


class StackedModule:
    """A private copy of a module whose parameters come from the rows of a matrix."""

    def __init__(self, module: nn.Module) -> None:
        self.model = copy.deepcopy(module)
        for layer in self.model.modules():
            if type(layer) is nn.Linear and layer.out_features <= _NARROW:
                layer.__class__ = _NarrowLinear
            elif isinstance(layer, nn.Embedding | nn.EmbeddingBag):
                layer.sparse = False
            elif isinstance(layer, nn.RNNBase):
                # cuDNN differentiates a recurrent layer only in training mode.
                layer.train().dropout = 0.0
        self._caller = _Caller(self.model)
        self._layout = layout_of(self._caller)
        self._dtypes = {name: p.dtype for name, p in trainable(self._caller).items()}
        self._vectorised = True
        self._differentiable = False

    def one(self, point: Tensor, losses: Callable[[nn.Module], Any]) -> Any:
        parts = unflatten(point, self._layout)
        parameters = {name: part.to(self._dtypes[name]) for name, part in parts.items()}
        return functional_call(self._caller, parameters, (losses,))

    def many(self, points: Tensor, losses: Losses, seed: int) -> dict[str, Tensor]:
        """Each loss for each row of ``points``, as tensors of shape (points,).

        Losses that draw random numbers get the same ones, from ``seed``, for every point.
        """
        obstacle = None
        if self._vectorised and len(points) > 1:
            try:
                return self._together(points, losses, seed)
            except torch.cuda.OutOfMemoryError:
                raise
            except RuntimeError as error:
                obstacle = str(error).strip().partition("\n")[0].partition(". ")[0]
        # A fault in the user's own code raises again here, with a plain traceback.
        rows = []
        for point in points:
            with seeded(seed, points.device):
                rows.append(self.one(point, losses))
        if obstacle is not None:
            self._vectorised = False
            warn(
                f"torch.func.vmap cannot run this model and its losses ({obstacle}), so the "
                "points are trained one at a time. The method is the same, but slower."
            )
        zero = points.new_zeros(())
        names = dict.fromkeys(name for row in rows for name in row)
        return {name: torch.stack([row.get(name, zero) for row in rows]) for name in names}

    def _together(self, points: Tensor, losses: Losses, seed: int) -> dict[str, Tensor]:
        with seeded(seed, points.device), _plain_attention():
            result = vmap(self.one, in_dims=(0, None), randomness="same")(points, losses)
        total = sum(loss.sum() for loss in result.values())
        if not self._differentiable and isinstance(total, Tensor) and total.requires_grad:
            # Some models, such as those that use activation checkpoints, only fail going backward.
            torch.autograd.grad(total, points, retain_graph=True, allow_unused=True)
            self._differentiable = True
        return result


@contextlib.contextmanager
def _plain_attention() -> Iterator[None]:
    """Under vmap, attention's weights look frozen, so it would pick kernels with no backward."""
    enabled = torch.backends.mha.get_fastpath_enabled()
    torch.backends.mha.set_fastpath_enabled(False)
    try:
        with sdpa_kernel(SDPBackend.MATH):
            yield
    finally:
        torch.backends.mha.set_fastpath_enabled(enabled)
