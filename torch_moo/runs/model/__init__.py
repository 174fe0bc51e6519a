"""What a fair run keeps of its training table, so that it can predict for any other."""

from torch_moo.runs.model._model import Estimator as Estimator
from torch_moo.runs.model._model import estimator_for as estimator_for
from torch_moo.runs.model._model import labels_of as labels_of
from torch_moo.runs.model._model import load as load
from torch_moo.runs.model._model import save as save
from torch_moo.runs.model._predicted_column import PredictedColumn as PredictedColumn
from torch_moo.runs.model._reader import OUTPUTS as OUTPUTS
from torch_moo.runs.model._reader import GivenOutputs as GivenOutputs
from torch_moo.runs.model._reader import Reader as Reader
from torch_moo.runs.model._reader import read_columns as read_columns
from torch_moo.runs.model._score_column import ScoreColumn as ScoreColumn
from torch_moo.runs.model._source import Source as Source
