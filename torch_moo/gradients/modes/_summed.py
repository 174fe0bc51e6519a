"""The plain weighted sum, in which a head gets its objective's weight too."""

from collections.abc import Sequence

import numpy as np

from torch_moo.gradients.algebra import summed
from torch_moo.gradients.calls import Call, SidePasses
from torch_moo.gradients.modes._mode import Mode
from torch_moo.gradients.passes import Corrections


class Summed(Mode):
    """It measures nothing."""

    name = "weighted_sum"
    totals = True

    def deliver(self, call: Call, side: SidePasses, weights: Sequence[float] | None) -> None:
        assert weights is not None
        used = {index: weights[index] for index in call.counts}
        if all(used.values()):
            call.backward(used, Corrections({}, {}))
        else:
            _deliver_with_idle_heads(call, side, used)


def _deliver_with_idle_heads(call: Call, side: SidePasses, weights: dict[int, float]) -> None:
    """What the sum leaves at zero can only be the head of an objective without weight."""
    call.refuse_create_graph("with a weight of 0", "Pass None for that objective instead.")
    gradients = side.mean(side.gradients(weights, objective=0), weights)
    side.add_retained([1.0])
    is_free = call.sizes(gradients) == 0
    if not call.sharing.auto:
        is_free[: call.inside] &= ~call.sharing.allowed(call.backend.parameters)
    idle = {index: 1.0 for index, weight in weights.items() if not weight}
    free = np.flatnonzero(is_free).tolist()
    heads = side.mean(side.gradients(idle, free, last=True), idle, free)
    call.deliver(list(map(summed, gradients, heads)))
