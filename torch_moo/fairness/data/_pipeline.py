"""Split labelled rows, fit each column's encoding on the training rows, and look for leaks."""

import copy
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from torch_moo.fairness.data._encoding import Coding, Column, fit_coding, take
from torch_moo.fairness.data._leaks import Probe
from torch_moo.fairness.data._notice import Notice
from torch_moo.fairness.data._sample import Sample, split_rows
from torch_moo.fairness.metrics import Attribute

_NAMES_SHOWN = 8


class Pipeline:
    """The preparation of a table, for ``fair``, ``run`` and the estimator.

    They differ in where the columns come from, and in these arguments.

    Args:
        labelled: The rows, as yet without features.
        attributes: The sensitive columns.
        shares: The shares held out for validation and then for testing, if any.
        seed: Of the split.
        scaling: As in ``fit_coding``.
        hides_groups: Whether a column that gives away the group deserves a warning.
        unprobed: Columns that deserve none.
    """

    def __init__(
        self,
        labelled: Sample,
        attributes: Sequence[Attribute],
        shares: Sequence[float] = (),
        seed: int = 0,
        scaling: str = "standard",
        hides_groups: bool = True,
        unprobed: Collection[str] = (),
    ) -> None:
        self._scaling, self._unprobed = scaling, unprobed
        self.parts = split_rows(labelled.strata, labelled.groups, shares, seed)
        secrets = {"the target away": labelled.strata}
        if hides_groups:
            for (name, _), groups in zip(attributes, labelled.groups.T, strict=True):
                secrets[f"away the group of {name!r}"] = groups
        self._probes = {what: Probe(v, *self.parts[:2]) for what, v in secrets.items() if shares}
        self._leaks: dict[str, list[Any]] = {what: [] for what in self._probes}

    @property
    def train(self) -> np.ndarray:
        return self.parts[0]

    def swapped(self, labelled: Sample, seed: int) -> "Pipeline":
        """The validation rows come last among the training rows, and as many of those leave."""
        train, val = self.parts[:2]
        rows = labelled.take(train)
        stay, leave = split_rows(rows.strata, rows.groups, [len(val) / len(train)], seed)
        twin = copy.copy(self)
        twin.parts, twin._probes = [np.concatenate([train[stay], val]), train[leave]], {}
        return twin

    def fit_column(self, name: Any, column: Column) -> Coding:
        """``column`` holds all the rows."""
        if name not in self._unprobed:
            self.probe(name, column)
        return fit_coding(name, take(column, self.train), self._scaling)

    def probe(self, name: Any, column: Column) -> None:
        for what, probe in self._probes.items():
            if probe.given_away_by(column):
                self._leaks[what].append(name)

    def leaks(self, remedy: str) -> Iterator[Notice]:
        """Warnings on the columns seen so far. ``remedy`` says how to leave a column out."""
        for index, (what, names) in enumerate(self._leaks.items()):
            if not names:
                continue
            shown = ", ".join(map(repr, names[:_NAMES_SHOWN]))
            shown += f" and {len(names) - _NAMES_SHOWN:,} more" * (len(names) > _NAMES_SHOWN)
            effect = (
                "So the models can treat people by their group, though they are not told it."
                if index
                else "If it is known only after the outcome, the models look better than they are."
            )
            text = f"Column {shown}: this alone gives {what}. {effect}"
            yield Notice(text, f"If that is not meant, {remedy}.")

    def samples(self, whole: Sample) -> dict[str, Sample]:
        """All the rows, now with features, as ``"train"``, ``"val"`` and ``"test"``."""
        return dict(zip(("train", "val", "test"), map(whole.take, self.parts), strict=False))
