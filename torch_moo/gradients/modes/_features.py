"""``features=z``: measure the gradients at the shared representation.

From Sener and Koltun, "Multi-task learning as multi-objective optimization".
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_moo._errors import InputError
from torch_moo.gradients.algebra import Block, Weights, full_precision, norms, widest
from torch_moo.gradients.calls import Call, SidePasses
from torch_moo.gradients.modes._mode import Found, Mode, found_in
from torch_moo.gradients.passes import Corrections, Graph, Temporary, side_pass

Features = Tensor | Sequence[Tensor]
_Place = Tensor | GradientEdge


class AtFeatures(Mode):
    """One short side pass per objective down to the features, then one real pass."""

    name = "features"

    _places: list[_Place]
    _blocks: list[Block]  # the gradients there

    def load(self, call: Call) -> None:
        call.refuse_create_graph("with features=", "Leave features out.")
        tensors = _checked(call.options.features)
        super().load(call)
        self._places = [_place_of(tensor, call.graph) for tensor in tensors]

    def measure(self, call: Call, side: SidePasses, wanted: Sequence[int]) -> Found:
        self._blocks, unreached = _gradients_at(call, side, self._places)
        gram = _gram(call, self._blocks, unreached)
        for index in wanted if call.tap is not None else ():
            side.own_gradient(index, range(call.inside))
        return found_in(call, gram, np.flatnonzero(~np.isfinite(gram.diagonal())).tolist())

    def deliver(self, call: Call, side: SidePasses, weights: Sequence[float] | None) -> None:
        """The heads see the plain sum. At the trunk, the weighted one is swapped in."""
        places, blocks = self._places, self._blocks
        self.discard()
        plain = side.plain_gradients(call.counts, _outsiders_below(call, places))
        mixing = Weights(np.array([math.nan] * len(call.names) if weights is None else weights))
        with Temporary() as scope:
            for place in places:
                with full_precision():
                    mixed = blocks.pop(0).combine(mixing)
                if mixed is not None:
                    _swap(scope, place, mixed, first=len(places) == 1)
            call.backward(dict.fromkeys(call.counts, 1.0), Corrections({}, plain))

    def discard(self) -> None:
        self._places, self._blocks = [], []


def _checked(features: Features | None) -> list[Tensor]:
    tensors = list(features) if isinstance(features, (list, tuple)) else [features]
    checked = [z for z in tensors if isinstance(z, Tensor) and z.is_floating_point()]
    if not checked or len(checked) < len(tensors):
        raise TypeError("features must be a floating-point tensor, or a list of them.")
    if not all(tensor.requires_grad for tensor in checked):
        raise InputError(
            "features does not require grad. Pass the trunk's output as the heads received it, "
            "not detached. If the trunk is frozen, leave features out."
        )
    return list(dict.fromkeys(checked))


def _place_of(tensor: Tensor, graph: Graph) -> _Place:
    """The tensor, or its original if it is a copy in another dtype, as Accelerate returns."""
    node: Any = tensor.grad_fn
    if type(node).__name__ == "ToCopyBackward0" and node not in graph.nodes:
        return GradientEdge(*node.next_functions[0])
    return tensor


def _gradients_at(
    call: Call, side: SidePasses, places: list[_Place]
) -> tuple[list[Block], list[int]]:
    """Return the gradients at each place, and the objectives that depend on none of them."""
    blocks, unreached = [Block(len(call.names)) for _ in places], []
    with Temporary() as scope:
        # A single tensor's hooks see the mixed gradient. Of several, one may feed another.
        scope.mute(place for place in places if isinstance(place, Tensor) and len(places) == 1)
        for index in call.counts:
            found = side.run({index: 1.0}, places, partial(side_pass, inputs=places))
            if index in call.losses and all(gradient is None for gradient in found):
                unreached.append(index)
            for block, gradient in zip(blocks, found, strict=True):
                if gradient is not None:
                    block.add(index, gradient.to_dense())
    return blocks, unreached


def _gram(call: Call, blocks: list[Block], unreached: list[int]) -> np.ndarray:
    """The Gram matrix of the joined batch, in which each rank has rows of its own."""
    m, backend = len(call.names), call.backend
    device = next(iter(call.losses.values()), call.leaves[0]).device
    table = torch.zeros(m + 1, m, dtype=widest(backend.parameters), device=device)
    for index in unreached:
        table[m, index] = 1
    with full_precision():
        for block in filter(None, blocks):
            if len(block.loose) == 1:
                ((index, gradient),) = block.loose.items()
                table[index, index] += norms([gradient])[0].square().to(table.dtype).to(device)
            else:
                table[:m] += block.gram().to(table.dtype).to(device)
    numbers = call.read(backend.sum_of_ranks(table)).reshape(m + 1, m)
    if numbers[m].any():
        raise InputError(
            f"Objective {call.names[numbers[m].argmax()]!r} does not depend on features. Pass the "
            "very tensor that the heads received: compile the trunk and the heads separately, and "
            "leave DDP's find_unused_parameters and static_graph off. "
            "For a loss on the weights themselves, use mode='tracked' without features."
        )
    # The mean over the ranks is taken later, on the way into .grad.
    return numbers[:m] / (call.scale * backend.size) ** 2


def _outsiders_below(call: Call, places: list[_Place]) -> list[int]:
    """The leaves of the trunk that the optimizer does not hold. They need the plain sum."""
    if len(call.leaves) == call.inside:
        return []
    trunk = Graph()
    for place in places:
        if isinstance(place, Tensor):
            trunk.add(0, place)
        else:
            trunk.add_node(0, place.node)
    below = call.backend.owners(trunk)
    return [k for k in range(call.inside, len(call.leaves)) if call.leaves[k] in below]


def _swap(scope: Temporary, place: _Place, mixed: Tensor, first: bool) -> None:
    def on_tensor(plain: Tensor) -> Tensor:
        return mixed.to(plain.dtype)

    def on_node(gradients: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        k = place.output_nr
        return *gradients[:k], on_tensor(gradients[k]), *gradients[k + 1 :]

    if isinstance(place, Tensor):
        scope.hook(place, on_tensor, first)
    else:
        scope.undo_by(place.node.register_prehook(on_node).remove)
