"""``features=z``: measure the gradients at the shared representation.

From Sener and Koltun, "Multi-task learning as multi-objective optimization".
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_moo._errors import InputError
from torch_moo.gradients._call import Call, Weights
from torch_moo.gradients._graph import Graph
from torch_moo.gradients._hooks import add_hook
from torch_moo.gradients._rows import Jacobian
from torch_moo.gradients._side_passes import SidePasses


class AtFeatures:
    """Makes a short side pass for each loss, down to the features.

    Args:
        tapped: The losses whose gradients at the parameters the call's tap needs as well.
    """

    def __init__(self, call: Call, side: SidePasses, tapped: Sequence[int]) -> None:
        call.refuse_create_graph("with features=", "Leave features out.")
        backend, m, tensors = call.backend, len(call.names), call.options.features or ()
        places = self._places = [_place_of(tensor, call) for tensor in tensors]
        nodes = [place.grad_fn if isinstance(place, Tensor) else place.node for place in places]
        if call.tap is not None:
            for index in tapped:
                side.gradients({index: 1.0}, side.leaves, partial(call.tap, index))
        else:  # The passes end at the features, unless one is made from another.
            side.stop = ends = set(filter(None, nodes))
            for node, z in zip(nodes, tensors, strict=True) if tensors[1:] else ():
                side.stop = side.stop - {node} if Graph([z]).nodes & ends - {node} else side.stop
        self._jacobian, unreached = Jacobian(m), np.zeros(m)
        for index in call.counts:
            found = side.gradients({index: 1.0}, places)
            unreached[index] = index in call.losses and not found
            self._jacobian.add(index, found)
        gram, squares = self._jacobian.products(slice(None), np.ones(len(places)), call.read)
        np.fill_diagonal(gram, squares.sum(1))
        # Each rank has rows of its own. The mean over ranks is taken on the way into .grad.
        *rows, unreached = backend.sum_numbers([*gram, unreached])
        if unreached.any():
            raise InputError(
                f"Objective {call.names[unreached.argmax()]!r} does not depend on features. Pass "
                "the very tensor that the heads received: compile the trunk and the heads "
                "separately, and leave DDP's find_unused_parameters and static_graph off. For a "
                "loss on the weights themselves, use mode='tracked' without features."
            )
        gram = np.array(rows) / (call.scale * backend.size) ** 2
        # The heads' norms are not measured. They carry a loss's unit as these do.
        call.note_gram(gram, {index: gram[index, index] for index in call.counts})
        call.activate({index for index in call.counts if gram[index, index] > 0})

    def swap_in(self, call: Call, weights: Weights) -> None:
        """Has the real pass go on from the features with the weighted sum.

        A single tensor's hooks see that sum. Of several, they are part of what was measured.
        """
        for position, total in self._jacobian.combine(lambda _: weights).items():
            if isinstance(place := self._places[position], Tensor):
                add_hook(call.hooks, place, total.to, first=len(self._places) == 1)
            else:
                call.hooks.push(place.node.register_prehook(partial(_swap, place[1], total)))
        del self._jacobian


def _swap(output: int, total: Tensor, gradients: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    return *gradients[:output], total.to(gradients[output]), *gradients[output + 1 :]


def _place_of(tensor: Tensor, call: Call) -> Any:
    """The tensor, or its original if it is a copy in another dtype, as Accelerate returns."""
    node: Any = tensor.grad_fn
    if type(node).__name__ != "ToCopyBackward0":
        return tensor
    edge = GradientEdge(*node.next_functions[0])
    return tensor if node in Graph(call.losses.values(), {node, edge.node}).nodes else edge
