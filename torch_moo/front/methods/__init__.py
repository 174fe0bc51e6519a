"""The front methods, one to a file or folder."""

# ruff: noqa: F401
from torch_moo.front.methods import adapters
from torch_moo.front.methods._alternating import AlternatingSteps
from torch_moo.front.methods._pf_smg import MultiGradient, StochasticMultiGradient
from torch_moo.front.methods._weighted_sum import WeightedSums
from torch_moo.front.methods.auto import Auto
from torch_moo.front.population import Method

# The methods that train a population of points as one batch.
METHODS: dict[str, type[Method]] = {
    "auto": Auto,
    "pf_smg": StochasticMultiGradient,
    "pf_mg": MultiGradient,
    "alternating": AlternatingSteps,
    "weighted_sum": WeightedSums,
}
