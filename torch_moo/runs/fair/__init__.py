"""The work behind ``torch-moo fair``."""

# ruff: noqa: F401
from torch_moo.runs.fair._command import run_fair
from torch_moo.runs.fair._request import FairRequest
