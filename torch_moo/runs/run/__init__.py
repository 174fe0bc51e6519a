"""The work behind ``torch-moo run``."""

# ruff: noqa: F401
from torch_moo.runs.run._command import run
