"""The work behind ``torch-moo demo``."""

from torch_moo.runs.demo._digits import run_digits_demo as run_digits_demo
from torch_moo.runs.demo._tables import run_fair_demo as run_fair_demo
