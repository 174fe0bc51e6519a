"""One small change to a network's parameters for each objective, mixed by a preference."""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from torch_moo._devices import as_tensor_like
from torch_moo._errors import InputError

Shapes = Mapping[str, Sequence[int]]
# Adam has one learning rate for all. These factors let the points diverge as fast as the network
# learns. Stored adapters depend on them.
_LOW_RANK_GAIN = 10.0
_OFFSET_GAIN = 2.0
HIGHEST_RANK = 4096


def adaptable(model: nn.Module) -> dict[str, list[int]]:
    """The shapes of the parameters that get adapters: those that get a gradient."""
    shapes = {
        name: list(parameter.shape)
        for name, parameter in model.named_parameters()
        if parameter.requires_grad and parameter.is_floating_point() and parameter.numel()
    }
    if not shapes and any(p.is_floating_point() for p in model.parameters()):
        raise InputError("Every parameter is frozen. Unfreeze some, or pass adapt='all'.")
    if not any(p.ndim > 1 and p.is_floating_point() for p in model.parameters()):
        raise InputError(
            "method='adapters' needs a layer with a weight matrix, such as a linear, "
            f"convolutional, attention or recurrent one, and this {type(model).__name__} has none. "
            "Use method='auto', which trains any parameters."
        )
    return shapes


class Adapters:
    """At preference t, a weight matrix W becomes ``W + Σ B_i C_i A_i``.

    C_i is diagonal, with entries t_i and t_i² in turn. The squares let the path from one end of the
    front to the other bend. A weight with more dimensions counts as a matrix with one row per
    output. A parameter too small to gain from low rank, such as a bias, becomes
    ``b + Σ (t_i d_i + t_i² e_i)``.

    The changes are added to the model's own tensors, in place, and taken out again. So the model
    runs its own code at its own speed, whatever its layers are, and no second copy is held.

    Attributes:
        values: Every A, B, d and e in one flat tensor, which is what an optimizer trains.
    """

    def __init__(self, shapes: Shapes, objectives: int, rank: int, like: Tensor) -> None:
        self.shapes, self.objectives, self.rank = shapes, objectives, rank
        matrices = {name: (s[0], math.prod(s[1:])) for name, s in shapes.items() if len(s) > 1}
        self._factored = {n: s for n, s in matrices.items() if rank * sum(s) < math.prod(s)}
        self._whole = {n: math.prod(s) for n, s in shapes.items() if n not in self._factored}
        width = objectives * rank
        self._parts = [(2 * objectives, sum(self._whole.values()))]
        for outputs, inputs in self._factored.values():
            self._parts += [(outputs, width), (width, inputs)]
        size = sum(map(math.prod, self._parts))
        self.values = like.new_zeros(size, dtype=torch.promote_types(like.dtype, torch.float32))
        self._offsets, self._factors = self._split(self.values)
        # The power of t_i on d_i, on e_i, and on each column of B_i.
        self._exponents = 1 + np.arange(2 + rank) % 2
        self._mixed_offset = torch.zeros_like(self._offsets[0])
        pieces = zip(self._whole, self._mixed_offset.split(list(self._whole.values())), strict=True)
        self._mixed_offsets = {name: piece.view(shapes[name]) for name, piece in pieces}

    def _split(self, flat: Tensor) -> tuple[Tensor, list[tuple[Tensor, Tensor]]]:
        """Views of the offsets (2m, size), and of each matrix's B (outputs, m·rank) and A."""
        pieces = flat.detach().split([math.prod(part) for part in self._parts])
        offsets, *factors = map(Tensor.view, pieces, self._parts)
        return offsets, list(zip(factors[::2], factors[1::2], strict=True))

    def moved_to(self, like: Tensor) -> "Adapters":
        """A copy for a model with parameters like this one."""
        moved = Adapters(self.shapes, self.objectives, self.rank, like)
        moved.values.copy_(as_tensor_like(self.values.detach(), moved.values))
        return moved

    def initialise(self, seed: int) -> None:
        """Draw each A. Each B stays 0, so that every preference starts as the model itself."""
        generator = np.random.default_rng(seed)
        self.values.detach().zero_()
        for _, right in self._factors:
            drawn = generator.normal(size=right.shape) / math.sqrt(right.shape[1])
            right.copy_(as_tensor_like(drawn, right))

    @torch.no_grad()
    def merge(self, parameters: Mapping[str, Tensor], preference: np.ndarray) -> None:
        """Add the adapters at ``preference`` to ``parameters``, in place."""
        # The factor on each row of the offsets, and on each column of a B.
        powers = preference[:, None] ** self._exponents
        both = np.append(_OFFSET_GAIN * powers[:, :2], _LOW_RANK_GAIN * powers[:, 2:])
        rows = len(self._offsets)
        self._rows, self._columns = as_tensor_like(both, self.values).tensor_split([rows])
        torch.mv(self._offsets.T, self._rows, out=self._mixed_offset)
        self._mixed_lefts = [left * self._columns for left, _ in self._factors]
        self._add(parameters, sign=1)

    @contextlib.contextmanager
    def merged(
        self, parameters: Mapping[str, Tensor], preference: np.ndarray, exact: Sequence[str] = ()
    ) -> Iterator[None]:
        """A context in which the adapters at ``preference`` are merged into ``parameters``.

        Subtracting the adapters afterwards leaves a rounding error, so the parameters named in
        ``exact`` are put back from a copy.
        """
        originals = {name: parameters[name].detach().clone() for name in exact}
        self.merge(parameters, preference)
        yield
        with torch.no_grad():
            self._add(parameters, sign=-1)
            for name, original in originals.items():
                parameters[name].copy_(original)

    def _add(self, parameters: Mapping[str, Tensor], sign: int) -> None:
        for name, offset in self._mixed_offsets.items():
            parameters[name].add_(offset, alpha=sign)
        lefts = self._mixed_lefts
        for name, left, (_, right) in zip(self._factored, lefts, self._factors, strict=True):
            weight = parameters[name]
            if weight.is_contiguous() and weight.dtype == left.dtype:
                weight.view(left.shape[0], -1).addmm_(left, right, alpha=sign)
            else:
                weight.add_((left @ right).view(weight.shape), alpha=sign)

    @torch.no_grad()
    def backward(self, parameters: Mapping[str, Tensor]) -> None:
        """Set ``values.grad`` from the gradients of the last merged parameters: the chain rule."""
        if self.values.grad is None:
            self.values.grad = torch.zeros_like(self.values)
        # Not cached, since averaging over ranks replaces the tensor.
        offsets, factors = self._split(self.values.grad)
        if self._whole:
            joined = torch.cat([self._gradient(parameters[n]).flatten() for n in self._whole])
            torch.outer(self._rows, joined, out=offsets)
        parts = zip(self._factored, self._mixed_lefts, self._factors, factors, strict=True)
        for name, left, (_, right), (of_left, of_right) in parts:
            gradient = self._gradient(parameters[name]).flatten(1)
            torch.mm(gradient, right.T, out=of_left).mul_(self._columns)
            torch.mm(left.T, gradient, out=of_right)

    def _gradient(self, parameter: Tensor) -> Tensor:
        gradient = torch.zeros_like(parameter) if parameter.grad is None else parameter.grad
        return gradient if gradient.dtype == self.values.dtype else gradient.to(self.values.dtype)
