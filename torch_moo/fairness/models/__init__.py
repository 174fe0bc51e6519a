"""What a point of a front computes: a network, or a move of other models' estimates."""

from torch_moo.fairness.models._drivers import find_drivers as find_drivers
from torch_moo.fairness.models._networks import blocks as blocks
from torch_moo.fairness.models._networks import build_model as build_model
from torch_moo.fairness.models._networks import forward as forward
from torch_moo.fairness.models._networks import layers_of as layers_of
from torch_moo.fairness.models._networks import take_rows as take_rows
from torch_moo.fairness.models._own import own_choices as own_choices
from torch_moo.fairness.models._own import own_outputs as own_outputs
from torch_moo.fairness.models._predictors import Predictors as Predictors
from torch_moo.fairness.models._predictors import Units as Units
from torch_moo.fairness.models._predictors import decide as decide
from torch_moo.fairness.models._scorer import Scorer as Scorer
from torch_moo.fairness.models._scorer import fit_scorer as fit_scorer
