"""Keep the points that no other dominates, and choose among them."""

# ruff: noqa: F401
from torch_moo.front.archive._archive import Archive, nondominated
from torch_moo.front.archive._thinning import normalise, thin
