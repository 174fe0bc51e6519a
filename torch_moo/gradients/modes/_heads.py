"""One real pass that weights the shared parameters, and gives all else its plain gradient."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from torch_moo.gradients.algebra import joined, norms
from torch_moo.gradients.calls import Call, SidePasses
from torch_moo.gradients.modes._mode import vanishing_square
from torch_moo.gradients.passes import SEVERAL, UNLINKED, Corrections

# Below this share of the largest weighted gradient, a head's could underflow in float16.
_FAINT = 1e-3


def heads_by_source(sources: Sequence[int]) -> dict[int, list[int]]:
    """By position, the leaves that get one objective's plain gradient, or that of ``SEVERAL``."""
    heads = defaultdict(list)
    for position, source in enumerate(sources):
        if source != UNLINKED:
            heads[source].append(position)
    return dict(heads)


def weighted_pass(
    call: Call,
    side: SidePasses,
    weights: Sequence[float],
    lengths: Sequence[float],
    heads: Mapping[int, list[int]],
) -> None:
    """A head's gradient comes out multiplied by its objective's weight, which is divided out again.

    Where that cannot be done, because the weight is near zero or the leaf is not one objective's,
    a side pass goes to those leaves first.

    Args:
        lengths: Each objective's gradient norm on the shared parameters. Zero promises that it has
            no gradient there.
    """
    used = {index: weights[index] if lengths[index] else 1.0 for index in call.counts}
    factors, replaced, needed = {}, [], []
    if heads and any(weight != 1 for weight in used.values()):
        least = _FAINT * max(abs(weight) * lengths[index] for index, weight in used.items())
        for source, positions in heads.items():
            if used.get(source) == 1:
                continue
            if source == SEVERAL or abs(used[source]) * lengths[source] <= least:
                replaced += positions
                needed += list(used) if source == SEVERAL else [source]
            else:
                factors.update({call.leaves[position]: 1 / used[source] for position in positions})
    call.backward(used, Corrections(factors, side.plain_gradients(needed, replaced)))


class Layout:
    """This call's graph, held against what was measured. It holds while both stay the same.

    A leaf that is linked to one objective is that objective's head. One that is linked to several
    is shared if several gradients were found there, and a head if one was.

    Args:
        lengths: Each objective's gradient norm when last measured. NaN if it never was.
        tangled: For each parameter, whether it was linked to several in a measured graph.

    Attributes:
        active: The objectives that get a weight.
        lengths: Their gradients' norms, and zero for the others.
        heads: For `weighted_pass`.
        unmeasured: The present objectives that were never measured.
        has_new_links: Whether a parameter has come to be linked to several objectives.
        silent: Heads of absent objectives. A gradient there shows that they are not heads.
    """

    def __init__(self, call: Call, lengths: np.ndarray, tangled: np.ndarray) -> None:
        sharing, parameters, reach = call.sharing, call.backend.parameters, call.sharing.reach
        self._key = lengths, reach, list(call.counts), call.owners
        present = np.array(call.present())
        active = present & (lengths > 0)
        self.active = tuple(active.tolist())
        self.lengths = np.where(active, lengths, 0).tolist()
        self.unmeasured = np.flatnonzero(present & np.isnan(lengths)).tolist()

        owners = np.array(call.owners[: call.inside])
        allowed = sharing.allowed(parameters)
        shared = sharing.shared(parameters) if sharing.auto else allowed
        unclear = allowed & ~shared & (owners == SEVERAL)
        count, measured_owner = reach.sum(0), reach.argmax(0)
        is_head = (count == 1) & present[measured_owner]
        sources = np.where(unclear & is_head, measured_owner, owners)
        sources[shared | (unclear & ~is_head)] = UNLINKED
        self.heads = heads_by_source([*sources.tolist(), *call.owners[call.inside :]])
        self.has_new_links = bool((unclear & ~tangled).any())
        self.silent = np.flatnonzero(unclear & (count == 1) & ~is_head)

        # Two kinds of gradient were zero when last measured, and may be so no longer.
        contested = shared | (unclear & reach[active].any(0))
        self._zeros = [
            (np.flatnonzero(objectives).tolist(), np.flatnonzero(positions).tolist())
            for objectives, positions in (
                (present & ~active, contested & (owners != UNLINKED)),
                (present, unclear & (count == 0)),
            )
            if objectives.any() and positions.any()
        ]

    def fits(self, call: Call, lengths: np.ndarray) -> bool:
        known, reach, present, owners = self._key
        is_current = known is lengths and reach is call.sharing.reach
        return is_current and owners == call.owners and present == list(call.counts)

    def finds_a_new_gradient(self, call: Call, side: SidePasses) -> bool:
        """Look, with a side pass, at what was zero. A loss's value could not tell. It may read."""
        sizes = []
        for objectives, positions in self._zeros:
            found = side.gradients(dict.fromkeys(objectives, 1.0), positions)
            sizes += norms([gradient for gradient in found if gradient is not None])
        if not self._zeros or (not sizes and call.backend.size == 1):
            return False
        square = np.square(call.read(joined(sizes)) / call.scale).sum() if sizes else 0.0
        return not call.backend.sum_numbers(np.array([square]))[0] <= vanishing_square(call)
