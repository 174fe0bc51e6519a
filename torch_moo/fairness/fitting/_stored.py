"""What a fitted estimator keeps, and the formats of its pickles. Format 1 has no stamp."""

import sys
from typing import Any, NamedTuple

from torch_moo._errors import check_format
from torch_moo.fairness.data import Features, Outcome, Scaled
from torch_moo.fairness.fitting._study import Own
from torch_moo.fairness.models import Predictors
from torch_moo.fairness.training import Candidates

FORMAT = 4

# Pickles of format 1 name these modules. They name the estimator's first, so this runs in time.
for _name, _moved in (("_features", Features), ("_encoding", Scaled), ("_choice", Candidates)):
    sys.modules[f"torch_moo.fairness.{_name}"] = sys.modules[_moved.__module__]


class Fitted(NamedTuple):
    """All that an estimator learns. A pickle and a run folder both hold this."""

    features: Features
    own: Own | None
    predictors: Predictors
    candidates: Candidates
    suggested: int | None  # A run folder has it from format 3 on.
    outcome: Outcome
    criterion: str
    cross: bool
    reader: Any = None  # Of a run folder: it reads a table's cells as the command did.


def migrate(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a pickled estimator, as this release keeps them.

    An argument that it lacks has its default, except that there was no confidence before format 3.
    """
    state = {"confidence": None} | state
    version = state.pop("_format", 1)
    check_format(version, FORMAT, "The pickled estimator")
    if "front_" not in state:
        return state
    if version < 2:
        state |= {"_suggested": state.pop("_balanced"), "_cross": False}
        state |= {"_scorer": None, "_own": None}
    if version < 3:
        state["_predictors"] = Predictors(*map(state.pop, ("_points", "_layout", "_scorer")))
        state |= {"_outcome": Outcome(state["classes_"]), "_reader": None}
        state["_fitted"] = Fitted._make(state.pop(f"_{name}") for name in Fitted._fields)
    if version < 4:
        fitted = state["_fitted"]
        state["_fitted"] = fitted._replace(outcome=before_format_4(fitted.outcome))
    return state


def before_format_4(outcome: Outcome) -> Outcome:
    """Of two classes with none known to be favourable, the ratio was the positive one's alone."""
    unknown = len(outcome.labels) == 2 and outcome.favourable is None
    return outcome._replace(favourable=1) if unknown else outcome
