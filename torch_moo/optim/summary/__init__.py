"""What a run's steps have shown: ``opt.summary()``, and a warning about stale weights."""

from torch_moo.optim.summary._monitor import Monitor
from torch_moo.optim.summary._summary import Summary

__all__ = ["Monitor", "Summary"]
