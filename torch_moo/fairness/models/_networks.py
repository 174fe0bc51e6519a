"""Linear models and one-layer perceptrons, many at once, as rows of a parameter matrix."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_moo.fairness.data import WIDEST_DENSE
from torch_moo.problems import Layout, unflatten

_VALUES_PER_BLOCK = 2**21


def build_model(inputs: int, hidden: int | None, start: Sequence[float], seed: int) -> nn.Module:
    """A model whose outputs are about ``start``. Without ``hidden`` units it is linear."""

    def layer(inputs: int, biases: Sequence[float]) -> nn.Module:
        with torch.random.fork_rng(devices=[]):  # The constructor draws from the global state.
            linear = nn.Linear(inputs, len(biases), dtype=torch.float32, device="cpu")
        bound = 0.0 if hidden is None else 1 / math.sqrt(inputs)
        nn.init.uniform_(linear.weight, -bound, bound, generator=generator)
        linear.bias.data.copy_(torch.tensor(biases, device="cpu"))
        return linear

    generator = torch.Generator().manual_seed(seed)
    if hidden is None:
        return layer(inputs, start)
    return nn.Sequential(layer(inputs, [0.0] * hidden), nn.ReLU(), layer(hidden, start))


def layers_of(points: Tensor, layout: Layout) -> list[Tensor]:
    """Each layer's weights (P, outputs, inputs) and biases (P, outputs), in turn."""
    return list(unflatten(points, layout).values())


class _SparseProduct(torch.autograd.Function):
    """``weight @ features.T`` for a CSR matrix, which SciPy does faster than torch."""

    @staticmethod
    def forward(ctx: Any, weight: Tensor, features: Any) -> Tensor:
        ctx.features = features
        return torch.from_numpy(features @ weight.detach().T.contiguous().numpy()).T

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return torch.from_numpy(ctx.features.T @ gradient.T.contiguous().numpy()).T, None


def forward(layers: list[Tensor], features: Any) -> Tensor:
    """The outputs (P, width, rows) of every model, for dense or sparse features (rows, d)."""
    weight, bias = layers[0].flatten(0, 1), layers[1].reshape(-1, 1)
    if isinstance(features, Tensor):
        first = torch.addmm(bias, weight, features.T.to(weight.dtype))
    else:
        first = _SparseProduct.apply(weight, features).contiguous() + bias
    if len(layers) == 2:
        return first.unflatten(0, layers[1].shape)
    hidden = first.relu_().unflatten(0, layers[1].shape)
    return torch.baddbmm(layers[3][..., None], layers[2], hidden)


def take_rows(features: Any, rows: np.ndarray | slice) -> Any:
    """Some rows of a NumPy array or a CSR matrix: a tensor, unless they are sparse and wide."""
    block = features[rows]
    if isinstance(block, np.ndarray):
        return torch.from_numpy(block if block.flags.writeable else block.copy())
    return torch.from_numpy(block.toarray()) if block.shape[1] <= WIDEST_DENSE else block


def blocks(features: Any, layers: list[Tensor]) -> Iterator[slice]:
    """Slices of rows whose features and activations stay small."""
    dense = features.shape[1] if isinstance(features, np.ndarray) else WIDEST_DENSE
    size = max(64, _VALUES_PER_BLOCK // (layers[1].numel() + dense))
    return (slice(start, start + size) for start in range(0, features.shape[0], size))


def outputs_in_blocks(
    points: Tensor, layout: Layout, features: Any
) -> Iterator[tuple[slice, np.ndarray]]:
    """In float64, so that a decision does not depend on the batch that its row is in."""
    layers = layers_of(points.double(), layout)
    for rows in blocks(features, layers):
        yield rows, forward(layers, take_rows(features, rows)).numpy()
