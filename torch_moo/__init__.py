"""Train on several losses at once, and trace the trade-off between them."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch_moo import qp
    from torch_moo._errors import InputError, NonFiniteError
    from torch_moo.gradients import StepRecord
    from torch_moo.optim import (
        Alternating,
        Balanced,
        Ball,
        Box,
        CentralDescent,
        ConjugateGradient,
        GrowingBatchSampler,
        IncrementalDescent,
        InverseSqrtLR,
        InverseTimeLR,
        MinNorm,
        MultiObjective,
        SearchRecord,
        Simplex,
        SteepestDescent,
        Summary,
        TuneResult,
        TuneRun,
        WeightedSum,
        averaged_iterate,
        proxy,
        tune,
    )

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

# Names are imported on first use, so that `torch-moo --help` does not wait for torch.
_HOMES = {"InputError": "_errors", "NonFiniteError": "_errors", "StepRecord": "gradients"}


def __getattr__(name: str) -> Any:
    if name in ("qp", "problems", "front", "fairness", "integrations"):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = importlib.import_module(f"{__name__}.{_HOMES.get(name, 'optim')}")
    globals()[name] = getattr(home, name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__", "fairness", "front", "integrations", "problems"]
