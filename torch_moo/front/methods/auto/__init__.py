"""The default method."""

# ruff: noqa: F401
from torch_moo.front.methods.auto._auto import Auto
