"""Search for loss weights with a few whole training runs."""

from torch_moo.optim.tuning._result import TuneResult, TuneRun
from torch_moo.optim.tuning._tune import tune

__all__ = ["TuneResult", "TuneRun", "tune"]
