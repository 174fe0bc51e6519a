"""Problems whose Pareto front :func:`torch_moo.front.trace` can find.

Only the names in ``__all__`` are public.
"""

# ruff: noqa: F401
from torch_moo.problems._flat import Layout, layout_of, unflatten
from torch_moo.problems._function import FunctionProblem
from torch_moo.problems._job import Job
from torch_moo.problems._logistic import group_logistic
from torch_moo.problems._module import ModuleProblem, job_of
from torch_moo.problems._named import get, names
from torch_moo.problems._problem import MEMORY_MB, Draws, Problem
from torch_moo.problems._seeded import random_state_kept, seeded

__all__ = ["FunctionProblem", "ModuleProblem", "Problem", "get", "group_logistic", "names"]
