"""What it takes for a real pass to give the heads other weights than the shared parameters."""

import math
from functools import partial

from torch import Tensor

from torch_moo.gradients._call import Call, Weights
from torch_moo.gradients._hooks import add_hook
from torch_moo.gradients._side_passes import SidePasses
from torch_moo.gradients._tensors import as_gradient_of

_FAINT = 1e-3  # Below this share of the largest weighted gradient, float16 could lose a head's.
_NEGLIGIBLE = 2.0**-40


def with_idle_heads(call: Call, weights: Weights) -> Weights:
    """Returns ``weights``, with a factor for each present loss whose weight is 0.

    Such a loss still trains its head. The factor is 1, unless the head's gradient would then be the
    step's longest, and so take over a clipped norm for no better reason than its unit.
    """
    norms, heads, factors = call.state.norms, call.state.head_norms, list(weights)
    longest = max((abs(weights[k]) * math.hypot(norms[k], heads[k]) for k in norms), default=0.0)
    for index in (index for index in call.counts if not weights[index]):
        is_longer = heads.get(index, 0.0) > longest > 0
        factors[index] = 2.0 ** math.ceil(math.log2(longest / heads[index])) if is_longer else 1.0
    return factors


def correct_heads(call: Call, weights: Weights, heads: Weights, side: SidePasses | None) -> dict:
    """Prepares a pass of the weighted losses in which the heads get the weights ``heads``.

    A hook multiplies a head's gradient by the ratio of the two. If the weight is near 0, or several
    losses lead to the head, a side pass finds its gradient instead. Without a ``side``, a weight of
    0 becomes one that is too small for the shared parameters to notice.

    Returns:
        Each loss's factor in the pass.
    """
    factors, leaves = {index: weights[index] for index in call.counts}, call.backend.leaves()
    lengths = {k: abs(weight) * call.state.norms.get(k, 0.0) for k, weight in factors.items()}
    least, groups = _FAINT * max(lengths.values(), default=0.0), list(call.layout.heads.items())
    if side is not None and side.averages:  # Exact mode gives other leaves the plain sum.
        groups.append((tuple(factors), list(range(len(leaves), len(leaves := side.leaves)))))
    replaced, needed, hooks = list[Tensor](), dict[int, float](), list[tuple]()
    for every, positions in groups:
        owners = {k: heads[k] for k in every if k in factors}
        if all(weights[index] == weight for index, weight in owners.items()):
            continue
        if side is not None and (len(owners) > 1 or lengths[min(owners)] <= least):
            replaced += [leaves[position] for position in positions]
            needed |= owners
        elif len(owners) == 1:
            ((index, weight),) = owners.items()
            factors[index] = weights[index] or _NEGLIGIBLE * weight
            multiply = partial(Tensor.mul, other=weight / factors[index])
            hooks += [(leaves[position], multiply) for position in positions]
    if side is not None and replaced:
        found = side.gradients(needed, replaced, create=call.options.create_graph)
        hooks += [(replaced[k], as_gradient_of(replaced[k], found[k]).clone().to) for k in found]
    for leaf, hook in hooks:
        add_hook(call.hooks, leaf, hook)
    return factors
