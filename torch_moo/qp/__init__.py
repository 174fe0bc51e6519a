"""From the Gram matrix of the gradients to the weights that combine them."""

from torch_moo.qp._cone import cone_multipliers as cone_multipliers
from torch_moo.qp._cone import lift as lift
from torch_moo.qp._gram import from_triangle as from_triangle
from torch_moo.qp._gram import largely_cancel as largely_cancel
from torch_moo.qp._gram import mirrored as mirrored
from torch_moo.qp._gram import triangle as triangle
from torch_moo.qp._layers import CentralLayer, MinNormLayer
from torch_moo.qp._problem import SolverError
from torch_moo.qp._rules import LENGTHS as LENGTHS
from torch_moo.qp._rules import Length as Length
from torch_moo.qp._rules import central, min_norm

__all__ = ["CentralLayer", "MinNormLayer", "SolverError", "central", "min_norm"]

# A pickled wrapper then names its rule by the public path, and the file behind that may move.
central.__module__ = min_norm.__module__ = __name__
