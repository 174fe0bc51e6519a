"""One ordinary problem with two objectives, in plain numbers.

It is what a small training step solves most often, and there NumPy's calls would cost as much as
the backward pass. Anything unusual is left to the general solver, with its checks.
"""

import math

from torch import Tensor


def min_norm_of_pair(a: float, b: float, cosine: float) -> list[float]:
    weights = [max(b / a - cosine, 0.0), max(a / b - cosine, 0.0)]
    return [weight / sum(weights) for weight in weights]


def central_of_pair(a: float, b: float, cosine: float, unit: bool) -> list[float]:
    length = math.sqrt(2 / (1 + cosine)) if unit else math.sqrt(a * b)
    return [length / (2 * a), length / (2 * b)]


def ordinary_pair(gram: object) -> tuple[float, float, float] | None:
    """Returns two gradients' norms and their cosine.

    It is ``None`` unless ``gram`` is a valid 2 x 2 matrix of gradients that are not parallel.
    """
    if not (isinstance(gram, Tensor) and gram.shape == (2, 2) and gram.is_floating_point()):
        return None
    (first, upper), (lower, second) = gram.tolist()
    if not (1e-100 < first < 1e100 and 1e-100 < second < 1e100):
        return None
    a, b = math.sqrt(first), math.sqrt(second)
    cosine = (upper + lower) / (2 * a * b)
    return (a, b, cosine) if abs(cosine) < 0.999 and abs(upper - lower) < 0.01 * a * b else None
