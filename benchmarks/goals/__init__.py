"""One run that follows a validation goal, against a search over fixed weights.

`python -m benchmarks.goals` prints the tables. For trials of your own, `train` makes one run:

    train("vae", with_goal(), seed=1, schedule="constant", validation_rows=100).test
"""

from benchmarks.goals._protocol import Comparison, far_from
from benchmarks.goals._training import Run, balanced, main_alone, train, weighted, with_goal
from benchmarks.goals.jobs import DESIGN, JOBS, SET_ASIDE

__all__ = [
    "DESIGN",
    "JOBS",
    "SET_ASIDE",
    "Comparison",
    "Run",
    "balanced",
    "far_from",
    "main_alone",
    "train",
    "weighted",
    "with_goal",
]
