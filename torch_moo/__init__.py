"""Train on several losses at once, and trace the trade-off between them."""

# ruff: noqa: F405
import importlib
from typing import TYPE_CHECKING, Any

from torch_moo._errors import InputError, NonFiniteError

if TYPE_CHECKING:
    from torch_moo import qp
    from torch_moo.optim import *  # noqa: F403

__version__ = "0.2.0"

__all__ = [
    "Alternating",
    "Balanced",
    "Ball",
    "Box",
    "CentralDescent",
    "ConjugateGradient",
    "GrowingBatchSampler",
    "IncrementalDescent",
    "InputError",
    "InverseSqrtLR",
    "InverseTimeLR",
    "MinNorm",
    "MultiObjective",
    "NonFiniteError",
    "SearchRecord",
    "Simplex",
    "SteepestDescent",
    "StepRecord",
    "Summary",
    "TuneResult",
    "TuneRun",
    "WeightedSum",
    "averaged_iterate",
    "proxy",
    "qp",
    "tune",
]


def __getattr__(name: str) -> Any:
    """Imports a name on first use, so that ``torch-moo --help`` does not wait for torch."""
    if name in ("qp", "problems", "front", "fairness", "integrations"):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.optim"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__", "fairness", "front", "integrations", "problems"]
