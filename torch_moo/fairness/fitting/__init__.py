"""From labelled rows to a fitted front, for the estimators and the command alike."""

# ruff: noqa: F401
from torch_moo.fairness.fitting._stored import FORMAT, Fitted, before_format_4, migrate
from torch_moo.fairness.fitting._study import Study, encode_rows
