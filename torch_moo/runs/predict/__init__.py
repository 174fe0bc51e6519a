"""The work behind ``torch-moo predict``."""

# ruff: noqa: F401
from torch_moo.runs.predict._command import predict
