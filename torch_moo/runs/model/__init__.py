"""What a fair run keeps of its training table, so that it can predict for any other."""

# ruff: noqa: F401
from torch_moo.runs.model._model import Estimator, estimator_for, labels_of, load, save
from torch_moo.runs.model._predicted_column import PredictedColumn
from torch_moo.runs.model._reader import OUTPUTS, GivenOutputs, Reader, read_columns
from torch_moo.runs.model._score_column import ScoreColumn
from torch_moo.runs.model._source import Source
