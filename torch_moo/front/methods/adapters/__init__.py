"""One network and a low-rank adapter for each objective, in place of a population."""

# ruff: noqa: F401
from torch_moo.front.methods.adapters._adapters import HIGHEST_RANK
from torch_moo.front.methods.adapters._calibration import calibrated
from torch_moo.front.methods.adapters._checkpoint import ResumableTraining
from torch_moo.front.methods.adapters._measuring import measure
from torch_moo.front.methods.adapters._network import AdaptedNetwork
from torch_moo.front.methods.adapters._options import AdapterOptions, default_adapt, steps_for
from torch_moo.front.methods.adapters._preferences import read_preference, spread_preferences
from torch_moo.front.methods.adapters._ranks import Ranks
from torch_moo.front.methods.adapters._statistics import calibration_grid
