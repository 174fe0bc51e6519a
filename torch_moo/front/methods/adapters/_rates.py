"""How fast the network and its adapters learn, along a training."""

import math

_WARM_UP, _COOL_DOWN = 0.02, 0.6  # shares of the steps
_SAFE_RATE = 3e-3


def share_of_rate(step: int, steps: int) -> float:
    """It rises, stays level, and falls along a cosine to 0."""
    left = min((1 - step / steps) / _COOL_DOWN, 1)
    return min((step + 1) / (_WARM_UP * steps), 1) * (1 - math.cos(math.pi * left)) / 2


def pace_of_adapters(step: int, steps: int, rate: float) -> float:
    """The share of each step of Adam that the adapters take.

    Their steps add to the network's own, several times over. If its rate is high already, that
    kills units while the network is young. So they start at a safe rate, and gather pace.
    """
    return min(max(_SAFE_RATE / rate, step / steps), 1)
