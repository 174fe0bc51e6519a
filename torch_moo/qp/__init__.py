"""From the Gram matrix of the gradients to the weights that combine them."""

# ruff: noqa: F401
from torch_moo.qp._cone import cone_multipliers, lift
from torch_moo.qp._gram import from_triangle, largely_cancel, mirrored, triangle
from torch_moo.qp._layers import CentralLayer, MinNormLayer
from torch_moo.qp._problem import SolverError
from torch_moo.qp._rules import LENGTHS, Length, central, min_norm

__all__ = ["CentralLayer", "MinNormLayer", "SolverError", "central", "min_norm"]

# A pickled wrapper then names its rule by the public path, and the file behind that may move.
central.__module__ = min_norm.__module__ = __name__
