"""Encoded rows with their targets and groups, and their split into training and held-out rows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_moo._errors import InputError
from torch_moo.fairness.metrics import MAX_CLASSES, Attribute, combinations

MAX_ATTRIBUTES = 8
MAX_GROUPS = 250
MAX_COMBINATIONS = 5_000
_FEWEST_OF_A_CLASS, _RARE = 10, 0.05


class Sample(NamedTuple):
    features: Any  # (rows, d), float32: a NumPy array or a SciPy CSR matrix.
    targets: np.ndarray  # (rows,): classes numbered from 0, or floats if the outcome is a number.
    groups: np.ndarray  # (rows, attributes), each an index into that attribute's groups.
    weights: np.ndarray | None = None  # (rows,), above 0.
    own: np.ndarray | None = None  # What the user's own model says. See own_outputs.

    def take(self, rows: np.ndarray) -> "Sample":
        return Sample._make(None if field is None else field[rows] for field in self)

    @property
    def unit_weights(self) -> np.ndarray:
        """The weights, scaled to a mean of 1."""
        weights = np.ones(len(self.targets)) if self.weights is None else self.weights
        return weights / weights.mean()

    @property
    def classes(self) -> int:
        """0 for a number. Training rows have every class, and others may not."""
        return 0 if self.targets.dtype.kind == "f" else max(int(self.targets.max()) + 1, 2)

    @property
    def strata(self) -> np.ndarray:
        """Each row's class, or which quarter of the outcomes its own lies in."""
        if self.classes:
            return self.targets
        return np.searchsorted(np.quantile(self.targets, [0.25, 0.5, 0.75]), self.targets)


def check_classes(names: Sequence[str], targets: np.ndarray, remedy: str) -> None:
    """Of over two classes, refuse too many, or one too rare to learn and compare."""
    if len(names) > MAX_CLASSES:
        raise InputError(
            f"There are {len(names):,} classes, and the limit is {MAX_CLASSES}. {remedy}"
        )
    sizes = np.bincount(targets, minlength=len(names))
    if len(names) > 2 and sizes.min() < min(_FEWEST_OF_A_CLASS, _RARE * len(targets)):
        raise InputError(
            f"The class {names[int(sizes.argmin())]!r} has {sizes.min()} of the {len(targets):,} "
            f"rows, too few to compare between groups. It needs {_FEWEST_OF_A_CLASS}. {remedy}"
        )


def check_groups(attributes: Sequence[Attribute], groups: np.ndarray, remedy: str) -> None:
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


def split_rows(
    targets: np.ndarray, groups: np.ndarray, shares: Sequence[float], seed: int
) -> list[np.ndarray]:
    """Row indices for training, then for each held-out share, alike in classes and groups.

    However few rows a class has in a group, training gets one first, then each share in turn.
    """
    strata = (targets.max() + 1) * combinations(groups)[1] + targets
    order = np.random.default_rng(seed).permutation(len(strata))
    order = order[np.argsort(strata[order], kind="stable")]
    sizes = np.bincount(strata)
    rank = np.arange(len(order)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    size = np.repeat(sizes, sizes)
    part, taken = np.zeros(len(order), dtype=int), np.zeros(len(order))
    for index, share in enumerate(shares, 1):
        wanted = np.minimum(np.maximum(np.rint(share * size), 1), size - taken - 1)
        part[(rank >= taken) & (rank < taken + wanted)] = index
        taken += wanted
    parts = [np.sort(order[part == index]) for index in range(len(shares) + 1)]
    if not all(map(len, parts)):
        raise InputError(
            f"{len(order)} rows in these groups are too few to hold any out for choosing and "
            "testing a model. Use more rows, or fewer groups."
        )
    return parts
