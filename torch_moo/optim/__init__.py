"""The optimizers. Private: import them from `torch_moo`."""

# ruff: noqa: F401
import torch_moo
from torch_moo._errors import NonFiniteError
from torch_moo.gradients import StepRecord
from torch_moo.optim._alternating import Alternating
from torch_moo.optim._arguments import Features, check_process_group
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

# Pickles then name only `torch_moo`, so the files behind these names are free to move.
for _name in globals().keys() & torch_moo.__all__:
    globals()[_name].__module__ = "torch_moo"
register_moved_class(Balanced)
