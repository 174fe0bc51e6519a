"""Arithmetic on gradients. It knows nothing of autograd, objectives' names or ranks."""

from torch_moo.gradients.algebra._block import Block, Weights
from torch_moo.gradients.algebra._jacobian import Jacobian
from torch_moo.gradients.algebra._precision import full_precision, product
from torch_moo.gradients.algebra._sketch import Sketcher, sketch_length
from torch_moo.gradients.algebra._tensors import (
    Gradients,
    all_finite_on_cpu,
    as_real,
    in_kind_of,
    joined,
    norms,
    plus,
    real_size,
    summed,
    to_host,
    wide,
    widest,
)

__all__ = [
    "Block",
    "Gradients",
    "Jacobian",
    "Sketcher",
    "Weights",
    "all_finite_on_cpu",
    "as_real",
    "full_precision",
    "in_kind_of",
    "joined",
    "norms",
    "plus",
    "product",
    "real_size",
    "sketch_length",
    "summed",
    "to_host",
    "wide",
    "widest",
]
