"""Encoded rows with their targets and groups, and their split into training and held-out rows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_moo._errors import InputError
from torch_moo.fairness.metrics import Rows, combinations

_MANY_ROWS = 10_000


class Sample(NamedTuple):
    features: Any  # (rows, d), float32: a NumPy array or a SciPy CSR matrix.
    targets: np.ndarray  # (rows,): classes numbered from 0, or floats if the outcome is a number.
    groups: np.ndarray  # (rows, attributes), each an index into that attribute's groups.
    weights: np.ndarray | None = None  # (rows,), above 0.
    own: np.ndarray | None = None  # What the user's own model says. See own_outputs.
    people: np.ndarray | None = None  # (rows,): whose each row is. Without them, each is a person.

    def take(self, rows: np.ndarray) -> "Sample":
        return Sample._make(None if field is None else field[rows] for field in self)

    @property
    def labels(self) -> Rows:
        return Rows(self.targets, self.groups, self.weights, self.people)

    @property
    def headcount(self) -> int:
        return len(self.targets if self.people is None else np.unique(self.people))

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


def split_rows(rows: Sample, shares: Sequence[float], seed: int) -> list[np.ndarray]:
    """Row indices for training, then for each held-out share, alike in classes and groups.

    However few people a class has in a group, training gets one first, then each share in turn.
    """
    order, strata, people = _shuffled_people(rows, [rows.groups, rows.strata], seed)
    sizes = np.bincount(strata)
    rank = np.arange(len(order)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    size = np.repeat(sizes, sizes)
    part, taken = np.zeros(len(order), dtype=int), np.zeros(len(order))
    for index, share in enumerate(shares, 1):
        wanted = np.minimum(np.maximum(np.rint(share * size), 1), size - taken - 1)
        part[order[(rank >= taken) & (rank < taken + wanted)]] = index
        taken += wanted
    parts = [np.flatnonzero(part[people] == index) for index in range(len(shares) + 1)]
    labels = [*rows.groups.T, *([rows.targets] if rows.classes else [])]
    if not all(map(len, parts)) or any(len(np.setdiff1d(v, v[parts[0]])) for v in labels):
        raise InputError(
            f"{len(order)} {'rows' if rows.people is None else 'people'} in these groups are too "
            "few to hold any out for choosing and testing a model. Use more, or fewer groups."
        )
    return parts


def assign_folds(rows: Sample, seed: int) -> np.ndarray:
    """Each row's fold, which is that of its person. The folds are alike in classes and groups."""
    order, _, people = _shuffled_people(rows, [rows.strata, rows.groups], seed)
    return np.argsort(order)[people] % (3 if len(people) > _MANY_ROWS else 5)


def _shuffled_people(
    rows: Sample, labels: list[np.ndarray], seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The people in random order within each stratum, each one's stratum, and each row's person.

    A stratum is a combination of the ``labels``. A person is in the rarest of their rows'.
    """
    strata = combinations(np.column_stack(labels))[1]
    people = np.arange(len(strata))
    if rows.people is not None:
        people = np.unique(rows.people, return_inverse=True)[1]
        by_rarity = np.argsort(np.bincount(strata)[strata], kind="stable")
        strata = strata[by_rarity[np.unique(people[by_rarity], return_index=True)[1]]]
    order = np.random.default_rng(seed).permutation(len(strata))
    return order[np.argsort(strata[order], kind="stable")], strata, people
