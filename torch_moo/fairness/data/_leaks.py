"""Find a column that alone predicts a label almost perfectly, or only recodes it."""

import numpy as np

from torch_moo.fairness.data._encoding import Categories, Column

_MOST_ROWS = 10_000
_ERRORS_LEFT = 0.1  # As a share of the errors of always guessing the most common label.
FEWEST_ERRORS = 5
_MOST_CODES = 20  # A column with more different numbers is a measure.


class Probe:
    """Learn ``labels`` from one column on the ``train`` rows, and check on the ``val`` rows.

    With ``by_range``, a measure has to tell them by its ranges. Its single values may only mark
    people who come back.
    """

    def __init__(
        self, labels: np.ndarray, train: np.ndarray, val: np.ndarray, by_range: bool = False
    ) -> None:
        self._by_range = by_range
        generator = np.random.default_rng(0)
        self._train, self._val = (generator.permutation(r)[:_MOST_ROWS] for r in (train, val))
        self._known, self._wanted = labels[self._train], labels[self._val]
        self._common = np.bincount(self._known).argmax()
        self._baseline = (self._wanted != self._common).sum()

    def given_away_by(self, column: Column, fewest_errors: int = FEWEST_ERRORS) -> bool:
        """The guess that ignores the column must make ``fewest_errors``, or nothing is shown."""
        if self._baseline < fewest_errors:
            return False
        values = column.codes if isinstance(column, Categories) else column
        levels, known = np.unique(values[self._train], return_inverse=True)
        counts = np.zeros((len(levels), self._known.max() + 1))
        counts[:, self._common] = 0.5
        np.add.at(counts, (known, self._known), 1)
        # A value that training lacks takes the label of the next one up. NaN sorts last.
        nearest = np.searchsorted(levels, values[self._val]).clip(max=len(levels) - 1)
        guesses = counts.argmax(1)
        if self._by_range and not isinstance(column, Categories) and len(levels) > _MOST_CODES:
            changes = np.diff(guesses, prepend=-1, append=-1) != 0
            guesses[changes[:-1] & changes[1:]] = self._common
        errors = (guesses[nearest] != self._wanted).sum()
        return bool(errors <= _ERRORS_LEFT * self._baseline)

    def decides(self, column: Column) -> bool:
        """Whether the labels predict the column, as they do a flag for one of several groups."""
        values = column.codes if isinstance(column, Categories) else column
        levels, places = np.unique(values[self._train], return_inverse=True)
        if len(levels) > 2 * (self._known.max() + 1):
            return False
        counts = np.zeros((self._known.max() + 1, len(levels)))
        np.add.at(counts, (self._known, places), 1)
        baseline, errors = len(places) - counts.sum(0).max(), len(places) - counts.max(1).sum()
        return bool(baseline >= FEWEST_ERRORS and errors <= _ERRORS_LEFT * baseline)
