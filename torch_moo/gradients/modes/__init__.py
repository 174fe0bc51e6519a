"""The modes: each is one way to measure gradients, and to get their weighted sum into ``.grad``."""

from torch_moo.gradients.modes._alternating import ORDERS, Turns
from torch_moo.gradients.modes._exact import Exact
from torch_moo.gradients.modes._features import AtFeatures, Features
from torch_moo.gradients.modes._incremental import Incremental
from torch_moo.gradients.modes._mode import Found, Mode, trusted_dtype
from torch_moo.gradients.modes._one_pass import OnePass
from torch_moo.gradients.modes._summed import Summed
from torch_moo.gradients.modes._tracked import Tracked

__all__ = [
    "ORDERS",
    "AtFeatures",
    "Exact",
    "Features",
    "Found",
    "Incremental",
    "Mode",
    "OnePass",
    "Summed",
    "Tracked",
    "Turns",
    "trusted_dtype",
]
