"""What the methods share: many points that are evaluated and stepped as one batch."""

# ruff: noqa: F401
from torch_moo.front.population._adam import adam_state, adam_step
from torch_moo.front.population._evaluator import Evaluator
from torch_moo.front.population._method import Method, Options
from torch_moo.front.population._min_norm import shortest_combination
from torch_moo.front.population._simplex import spread_weights, step_counts
