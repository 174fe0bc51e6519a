"""How fast the network and its adapters learn, along a training."""

import math

_WARM_UP, _COOL_DOWN = 0.02, 0.6  # shares of the steps
_SAFE_RATE = 3e-3


def share_of_rate(step: int, steps: int) -> float:
    """Return the learning rate's multiplier: linear warm-up, constant, then cosine decay."""
    left = min((1 - step / steps) / _COOL_DOWN, 1)
    return min((step + 1) / (_WARM_UP * steps), 1) * (1 - math.cos(math.pi * left)) / 2


def pace_of_adapters(step: int, steps: int, rate: float) -> float:
    """Return the fraction of each step of Adam that the adapters take.

    Their updates add to the network's own, several times over. At a high learning rate, that causes
    dead units early in training. So their rate ramps up from a safe one.
    """
    return min(max(_SAFE_RATE / rate, step / steps), 1)
