"""Optimizers for deterministic objectives, which choose their step length by line search."""

# ruff: noqa: F401
from torch_moo.optim.full_batch._base import FullBatchOptimizer
from torch_moo.optim.full_batch._conjugate import ConjugateGradient
from torch_moo.optim.full_batch._incremental import IncrementalDescent
from torch_moo.optim.full_batch._record import SearchRecord
from torch_moo.optim.full_batch._steepest import SteepestDescent
