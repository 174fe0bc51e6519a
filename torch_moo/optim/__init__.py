"""The optimizers. Private: import them from `torch_moo`."""

from torch_moo._errors import NonFiniteError
from torch_moo.gradients import StepRecord
from torch_moo.optim._alternating import Alternating
from torch_moo.optim._arguments import Features as Features
from torch_moo.optim._arguments import check_process_group as check_process_group
from torch_moo.optim._balanced import Balanced
from torch_moo.optim._projections import Ball, Box, Simplex
from torch_moo.optim._proxy import proxy
from torch_moo.optim._sampler import GrowingBatchSampler
from torch_moo.optim._schedules import InverseSqrtLR, InverseTimeLR, averaged_iterate
from torch_moo.optim._simultaneous import CentralDescent, MinNorm, MultiObjective
from torch_moo.optim._weighted_sum import WeightedSum
from torch_moo.optim._wrapper import Wrapper
from torch_moo.optim.full_batch import (
    ConjugateGradient,
    IncrementalDescent,
    SearchRecord,
    SteepestDescent,
)
from torch_moo.optim.legacy import register_moved_class
from torch_moo.optim.summary import Summary
from torch_moo.optim.tuning import TuneResult, TuneRun, tune

__all__ = [
    "Alternating",
    "Balanced",
    "Ball",
    "Box",
    "CentralDescent",
    "ConjugateGradient",
    "GrowingBatchSampler",
    "IncrementalDescent",
    "InverseSqrtLR",
    "InverseTimeLR",
    "MinNorm",
    "MultiObjective",
    "SearchRecord",
    "Simplex",
    "SteepestDescent",
    "Summary",
    "TuneResult",
    "TuneRun",
    "WeightedSum",
    "Wrapper",
    "averaged_iterate",
    "proxy",
    "tune",
]

# Pickles then name only `torch_moo`, so the files behind these names are free to move.
for _public in (NonFiniteError, StepRecord, *map(globals().get, set(__all__) - {"Wrapper"})):
    _public.__module__ = "torch_moo"
register_moved_class(Balanced)
