"""Split labelled rows, screen each column, and fit its encoding on the training rows."""

import copy
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from torch_moo._errors import InputError
from torch_moo.fairness.data._encoding import Coding, Column, fit_coding, take
from torch_moo.fairness.data._leaks import FEWEST_ERRORS, Probe
from torch_moo.fairness.data._notice import IN_PYTHON, Wording
from torch_moo.fairness.data._sample import Sample, split_rows
from torch_moo.fairness.metrics import FEWEST_PEOPLE

_NAMES_SHOWN = 8
# Small arrays are mostly examples, such as scikit-learn's blobs, that one column does separate.
_FEWEST_ERRORS_IF_UNNAMED = 60


class Pipeline:
    """The preparation of a table, for ``fair``, ``run`` and the estimator.

    Without held-out rows, every column and every category is taken as it is.

    Args:
        labelled: The rows, as yet without features.
        shares: The shares held out for validation and then for testing, if any.
        seed: Of the split.
        sensitive: Each row's group in each sensitive column that no feature may recode.
        may_recode: Columns that are used even if they recode one.
        may_leak: Columns that are used even if they give the target away.
        wording: Of the advice in an error.
        scaling: As in ``fit_coding``.

    Attributes:
        recoding: The columns that were left out, each with the sensitive column that it recodes.
    """

    def __init__(
        self,
        labelled: Sample,
        shares: Sequence[float] = (),
        seed: int = 0,
        sensitive: Mapping[str, np.ndarray] | None = None,
        may_recode: Collection[Any] = (),
        may_leak: Collection[Any] = (),
        wording: Wording = IN_PYTHON,
        scaling: str = "standard",
    ) -> None:
        self.wording, self._scaling, self._people = wording, scaling, labelled.people
        self._may_recode, self._may_leak = may_recode, may_leak
        self.parts = parts = split_rows(labelled, shares, seed)
        self._target = Probe(labelled.strata, parts[0], parts[1]) if shares else None
        self._groups = {n: Probe(v, parts[0], parts[1], True) for n, v in (sensitive or {}).items()}
        self._leaks: list[Any] = []
        self.recoding: dict[Any, str] = {}

    @property
    def train(self) -> np.ndarray:
        return self.parts[0]

    def swapped(self, labelled: Sample, seed: int) -> "Pipeline":
        """The validation rows come last among the training rows, and about as many of those leave.

        It leaves out the columns that this one has.
        """
        train, val = self.parts[:2]
        stay, leave = split_rows(labelled.take(train), [len(val) / len(train)], seed)
        twin = copy.copy(self)
        twin.parts = [np.concatenate([train[stay], val]), train[leave]]
        twin._target, twin._groups = None, {}
        return twin

    def admits(self, name: Any, column: Column) -> bool:
        """Whether the column, which holds all the rows, may be a feature."""
        for sensitive, probe in {} if name in self._may_recode else self._groups.items():
            if probe.decides(column) or probe.given_away_by(column):
                self.recoding[name] = sensitive
        if name in self.recoding:
            return False
        fewest = FEWEST_ERRORS if isinstance(name, str) else _FEWEST_ERRORS_IF_UNNAMED
        target = None if name in self._may_leak else self._target
        if target and target.given_away_by(column, fewest):
            self._leaks.append(name)
        return True

    def fit_column(self, name: Any, column: Column) -> Coding:
        people = None if self._people is None else self._people[self.train]
        fewest = FEWEST_PEOPLE if len(self.parts) > 1 else 1
        return fit_coding(name, take(column, self.train), self._scaling, fewest, people)

    def refuse_leaks(self) -> None:
        """Stop if a column that was admitted gives the target away."""
        names, wording = self._leaks, self.wording
        if names:
            shown = ", ".join(map(repr, names[:_NAMES_SHOWN]))
            shown += f" and {len(names) - _NAMES_SHOWN:,} more" * (len(names) > _NAMES_SHOWN)
            raise InputError(
                f"Column {shown}: this alone gives the target away. If it is known only after the "
                f"outcome, the models would look better than they are, so {wording.drop}. If it is "
                f"known before, {wording.keep}. If it only tells people apart who have several "
                f"rows, say whose each is, with {'--person' if wording.flags else 'person='}."
            )

    def samples(self, whole: Sample) -> dict[str, Sample]:
        """All the rows, now with features, as ``"train"``, ``"val"`` and ``"test"``."""
        return dict(zip(("train", "val", "test"), map(whole.take, self.parts), strict=False))
