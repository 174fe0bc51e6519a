"""What a point of a front computes: a network, or a move of other models' estimates."""

# ruff: noqa: F401
from torch_moo.fairness.models._drivers import find_drivers
from torch_moo.fairness.models._networks import blocks, build_model, forward, layers_of, take_rows
from torch_moo.fairness.models._own import own_choices, own_outputs
from torch_moo.fairness.models._predictors import Predictors, Units, decide
from torch_moo.fairness.models._scorer import Scorer, fit_scorer
