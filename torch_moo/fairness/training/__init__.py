"""Train a front of models, keep its best points, and choose among them."""

# ruff: noqa: F401
from torch_moo.fairness.training._advice import cautions, no_better_than_baseline
from torch_moo.fairness.training._choice import CONFIDENCE, Candidates, Demand, check_confidence
from torch_moo.fairness.training._cross_fit import Twin
from torch_moo.fairness.training._evidence import Evidence
from torch_moo.fairness.training._models import predictors_of, train_models
from torch_moo.fairness.training._population import train_population
from torch_moo.fairness.training._settings import (
    MODELS,
    OWN_MODEL,
    Training,
    check_number,
    with_defaults,
)
from torch_moo.fairness.training._trade_off import TradeOff, keep_best, score
