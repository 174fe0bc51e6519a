"""Pickles of format 1 to 3 name this class, which has since become ``TensorSource``."""

from torch_moo.problems._sources import TensorSource as Rows  # noqa: F401
