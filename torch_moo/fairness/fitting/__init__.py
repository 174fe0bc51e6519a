"""From labelled rows to a fitted front, for the estimators and the command alike."""

from torch_moo.fairness.fitting._stored import FORMAT as FORMAT
from torch_moo.fairness.fitting._stored import Fitted as Fitted
from torch_moo.fairness.fitting._stored import before_format_4 as before_format_4
from torch_moo.fairness.fitting._stored import migrate as migrate
from torch_moo.fairness.fitting._study import Study as Study
from torch_moo.fairness.fitting._study import encode_rows as encode_rows
