"""Measure now and then, by sketches: in side passes, or by giving a real pass one loss alone."""

import math
from collections.abc import Mapping, Sequence
from functools import partial

from torch_moo.gradients._call import Call, Weights
from torch_moo.gradients._hooks import watch
from torch_moo.gradients._side_passes import SidePasses
from torch_moo.gradients._sketches import Sketches, note_round

MOST_SKIPPED = 0.15
"""The share of a run's steps that may only measure, however short the run."""


def due_losses(call: Call, wanted: Sequence[int]) -> list[int]:
    """Returns ``wanted``, and the losses that were never measured or are no longer zero."""
    state = call.state
    due = [*wanted, *(index for index in call.counts if index not in state.norms)]
    due += [index for index in state.zeros if index in call.counts and call.values[index]]
    return due and [index for index in dict.fromkeys(due) if index not in state.waiting]


def measure_in_side_passes(call: Call, side: SidePasses, due: list[int], weights: Weights) -> None:
    """A step's first call measures all its losses, and a later one only those that are ``due``.

    Each seed is a power of two near the loss's weight so far. That changes no bit of the result,
    and fits the range of float16 as well as the real pass does.
    """
    state, indices = call.state, list(call.counts) if call.first else sorted(due)
    seeds = {index: 2.0 ** round(math.log2(abs(weights[index]) or 1)) for index in indices}
    # A check of custom functions has to reach those that only lead to other leaves.
    leaves = side.leaves if side.graph.custom else side.leaves[: len(call.backend.parameters)]
    for _ in range(
        2
    ):  # Which parameters are heads is known only afterwards, and may be a surprise.
        sketches = Sketches(call, seeds, mask := call.layout.not_heads.tolist())
        for index, seed in seeds.items():
            side.gradients({index: seed}, leaves, partial(sketches.add, index))
        sketches.finish(call)
        if call.layout.not_heads.tolist() == mask:
            break
        call.tap = None
    note_round(call, indices)
    zeros = [index for index in indices if not call.values[index] and not state.norms.get(index)]
    state.zeros, call.is_current = [k for k in state.zeros if k not in seeds] + zeros, call.first


class OneLoss:
    """Measures one loss in a real pass, by hooks that see a gradient before it is accumulated.

    So each of a step's accumulated calls can measure another loss. A call in which only one loss
    has any weight measures it for free. Any other costs its step, which is then not taken.

    A round starts only when the run can afford all of it, so that its gradients are of one point.

    Args:
        budget: The share of a long run's steps that may only measure. A young run may also have a
            round each time that it doubles in length.

    Attributes:
        left: The losses that the round still has to measure, of which this call's is the first.
            Empty if there is none, or the run cannot afford them.
    """

    def __init__(self, call: Call, weights: Weights, due: list[int], budget: float) -> None:
        weighted = [index for index in call.counts if weights[index]]
        state, m, self.is_free = call.state, len(call.counts), weighted in ([k] for k in due)
        cost = math.ceil((len(due) - self.is_free) / state.calls)
        allowance = m * (1 + math.log2(1 + state.steps / (4 * m))) + budget * state.steps
        can_pay = state.skipped + cost <= min(allowance, MOST_SKIPPED * (state.steps + cost))
        self.left = list(dict.fromkeys(weighted * self.is_free + due * can_pay))

    def start(self, call: Call, weights: Weights) -> Mapping[int, float]:
        """Returns each loss's factor in the pass."""
        index, state = self.left[0], call.state
        mask = state.mask if state.waiting else call.layout.not_heads.tolist()
        self._sketches = Sketches(call, {index: weights[index] or 1.0}, mask)
        watch(call.hooks, call.backend.leaves(), partial(self._sketches.add, index))
        call.activate([index])
        return dict.fromkeys(call.counts, 0.0) | dict(call.factors)

    def finish(self, call: Call) -> None:
        """After the pass. The weighting hears nothing until the round's last loss."""
        self._sketches.finish(call, self.left)
        state, fresh = call.state, [*call.state.waiting, self.left[0]]
        state.waiting, state.zeros, call.is_current = fresh if self.left[1:] else (), (), False
        if not state.waiting:
            note_round(call, fresh)
