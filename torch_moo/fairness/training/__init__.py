"""Train a front of models, keep its best points, and choose among them."""

from torch_moo.fairness.training._advice import cautions as cautions
from torch_moo.fairness.training._advice import no_better_than_baseline as no_better_than_baseline
from torch_moo.fairness.training._choice import CONFIDENCE as CONFIDENCE
from torch_moo.fairness.training._choice import Candidates as Candidates
from torch_moo.fairness.training._choice import Demand as Demand
from torch_moo.fairness.training._choice import check_confidence as check_confidence
from torch_moo.fairness.training._cross_fit import Twin as Twin
from torch_moo.fairness.training._evidence import Evidence as Evidence
from torch_moo.fairness.training._models import predictors_of as predictors_of
from torch_moo.fairness.training._models import train_models as train_models
from torch_moo.fairness.training._population import train_population as train_population
from torch_moo.fairness.training._settings import MODELS as MODELS
from torch_moo.fairness.training._settings import OWN_MODEL as OWN_MODEL
from torch_moo.fairness.training._settings import Training as Training
from torch_moo.fairness.training._settings import check_number as check_number
from torch_moo.fairness.training._settings import with_defaults as with_defaults
from torch_moo.fairness.training._trade_off import TradeOff as TradeOff
from torch_moo.fairness.training._trade_off import keep_best as keep_best
from torch_moo.fairness.training._trade_off import score as score
