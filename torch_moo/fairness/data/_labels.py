"""Each row's target, groups, weight and person, checked. Estimator and command both come here."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torch_moo._errors import InputError
from torch_moo.fairness.data._notice import Wording
from torch_moo.fairness.data._sample import Sample
from torch_moo.fairness.metrics import (
    MAX_CLASSES,
    Attribute,
    as_array,
    combinations,
    crossed,
    read_groups,
    read_weights,
)

MAX_ATTRIBUTES = 8
MAX_GROUPS = 250
MAX_COMBINATIONS = 5_000
_FEWEST_OF_A_CLASS, _RARE = 10, 0.05


class Labelled(NamedTuple):
    rows: Sample  # As yet without features.
    attributes: list[Attribute]
    kept: np.ndarray  # Which of the given rows they are: those with a weight above 0.
    sensitive: dict[str, np.ndarray]  # Their groups in each sensitive column, before crossing.

    @classmethod
    def read(
        cls,
        targets: np.ndarray,
        sensitive: Any,
        sample_weight: Any,
        person: Any,
        cross: bool,
        known: Sequence[Attribute] = (),
    ) -> "Labelled":
        """The ``known`` groups keep their places, and any others follow."""
        attributes, groups = read_groups(sensitive, len(targets))
        weights = read_weights(sample_weight, len(targets))
        kept = np.arange(len(targets)) if weights is None else np.flatnonzero(weights)
        people = _read_people(person, len(targets))
        rows = Sample(None, targets, groups, weights, people=people).take(kept)
        columns = list(zip(attributes, rows.groups.T, strict=True))
        uncrossed, places = {name: column for (name, _), column in columns}, []
        found: list[Attribute] = []
        for (name, names), column in [crossed(attributes, rows.groups)] if cross else columns:
            earlier = known[len(found)].groups if known else ()
            ordered = list(dict.fromkeys([*earlier, *(names[code] for code in np.unique(column))]))
            found.append(Attribute(name, ordered))
            places.append(pd.Index(ordered).get_indexer(names)[column])
        return cls(rows._replace(groups=np.column_stack(places)), found, kept, uncrossed)

    def check(self, classes: Sequence[Any], wording: Wording) -> None:
        """Refuse rows that cannot be trained on. A number has no ``classes``."""
        targets = self.rows.targets
        if targets.min() == targets.max():
            only = f"class {classes[targets[0]]!r}" if len(classes) else f"value {targets[0]:g}"
            raise InputError(
                f"The target has only the {only} (n_samples={len(targets):,}). With one class or "
                "value there is nothing to predict: a model needs two classes or values."
            )
        if len(classes) > 2:
            _check_classes(classes, targets, wording.fewer_classes)
        _check_groups(self.attributes, self.rows.groups, wording.merge)


def _read_people(person: Any, rows: int) -> np.ndarray | None:
    """A row without an identifier is a person of its own. None if nobody has two rows."""
    if person is None:
        return None
    if (given := as_array(person)).shape not in ((rows,), (rows, 1)):
        raise InputError(
            f"person must say whose each of the {rows:,} rows is, as in person=frame['id'], but "
            f"has shape {given.shape}."
        )
    codes, named = pd.factorize(given.ravel())
    codes = np.where(codes < 0, len(named) - 1 + np.cumsum(codes < 0), codes)
    return codes if codes.max() + 1 < rows else None


def _check_classes(names: Sequence[Any], targets: np.ndarray, remedy: str) -> None:
    if len(names) > MAX_CLASSES:
        raise InputError(
            f"There are {len(names):,} classes, and the limit is {MAX_CLASSES}. {remedy}"
        )
    sizes = np.bincount(targets, minlength=len(names))
    if sizes.min() < min(_FEWEST_OF_A_CLASS, _RARE * len(targets)):
        raise InputError(
            f"The class {names[int(sizes.argmin())]!r} has {sizes.min()} of the {len(targets):,} "
            f"rows, too few to compare between groups. It needs {_FEWEST_OF_A_CLASS}. {remedy}"
        )


def _check_groups(attributes: Sequence[Attribute], groups: np.ndarray, remedy: str) -> None:
    """Refuse too few groups to compare, or too many to train and report on."""
    if len(attributes) > MAX_ATTRIBUTES:
        raise InputError(
            f"There are {len(attributes)} sensitive columns, and the limit is {MAX_ATTRIBUTES}."
        )
    for name, names in attributes:
        if len(names) < 2:
            raise InputError(
                f"All rows are in one group of {name!r} ({names[0]!r}), so there is nothing to "
                "compare. Choose a sensitive column with two or more groups."
            )
    if (total := sum(len(attribute.groups) for attribute in attributes)) > MAX_GROUPS:
        name = max(attributes, key=lambda attribute: len(attribute.groups)).name
        raise InputError(
            f"There are {total:,} groups, most of them of {name!r}, and the limit is "
            f"{MAX_GROUPS}. {remedy}"
        )
    if (total := len(combinations(groups)[0])) > MAX_COMBINATIONS:
        raise InputError(
            f"The sensitive columns have {total:,} combinations of groups, and the limit is "
            f"{MAX_COMBINATIONS:,}. {remedy}"
        )
