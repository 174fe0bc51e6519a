"""Trace Pareto fronts, and measure how good they are.

Only the names in ``__all__`` are public.
"""

# ruff: noqa: F401
from torch_moo.front._adapter_front import AdapterFront
from torch_moo.front._front import MODELS_FILE, Front
from torch_moo.front._indicators import (
    hypervolume,
    hypervolume_share,
    igd_plus,
    performance_profile,
    purity,
    spread_delta,
    spread_gamma,
)
from torch_moo.front._options import check_options, resolve_options
from torch_moo.front._trace import trace
from torch_moo.front._train import train_sums
from torch_moo.front.archive import thin
from torch_moo.front.population import spread_weights

__all__ = [
    "AdapterFront",
    "Front",
    "hypervolume",
    "hypervolume_share",
    "igd_plus",
    "performance_profile",
    "purity",
    "spread_delta",
    "spread_gamma",
    "trace",
]
