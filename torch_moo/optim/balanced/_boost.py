"""Extra weight for a loss that lags while the gradients cancel.

Where the weighted gradients cancel, training stands still, and no gradient's size changes. So
`Scale` alone would leave a loss stranded there: a physics-informed network, say, that solves its
equation with a constant and ignores its initial value. A boost shifts the weights slowly towards
the losses that have fallen least, which moves the point where they cancel.
"""

import math
from collections.abc import Sequence

import numpy as np

from torch_moo.optim.balanced._scale import Scale

_STRENGTH = 4.0
_RATE = 0.005  # per step
_MOST = math.log(10)


def next_boosts(
    scales: Sequence[Scale], priorities: np.ndarray, weighted_gram: np.ndarray, gap: int
) -> list[float]:
    """The logarithms of the factors on the losses' weights, after a measurement.

    Args:
        scales: Those of m losses, which have taken in the measurement.
        priorities: Shape (m,).
        weighted_gram: The Gram matrix of the weighted gradients, shape (m, m).
        gap: The steps since the measurement before.
    """
    cancelled = max(0.0, 1 - weighted_gram.sum() / weighted_gram.trace())
    lags = np.log([scale.level / scale.high for scale in scales])
    wanted = _STRENGTH * cancelled * priorities * (lags - np.average(lags, weights=priorities))
    boosts = np.array([scale.boost for scale in scales])
    boosts += (1 - math.exp(-_RATE * gap)) * (wanted - boosts)
    return boosts.clip(-_MOST, _MOST).tolist()
