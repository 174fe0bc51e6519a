"""Which class is the positive one, and which the favourable, when the user does not say."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_YES = frozenset({"1", "true", "t", "yes", "y"})
_NO = frozenset({"0", "false", "f", "no", "n"})
_WANTED = frozenset({"approved", "accepted", "admitted", "granted", "hired", "pass", "passed"})
_UNWANTED = {"rejected", "denied", "declined", "refused", "bad", "poor", "fail", "failed"}
_UNWANTED |= {f"not {word}" for word in _WANTED}
_AFFIRMATIVE = _YES | _WANTED | {"good", "positive", "pos"}


class Outcome(NamedTuple):
    """What is predicted. A row's target is its place among the ``labels``, or else its number."""

    labels: np.ndarray = np.array([])  # Of two, the negative class and then the positive one.
    favourable: int | None = None  # None if unknown.
    opportunity: int | None = None  # The class that equal opportunity is about, if one is known.

    @classmethod
    def of(
        cls, labels: np.ndarray, column: str, favourable: int | None, says_positive: bool
    ) -> "Outcome":
        """A positive class that the user named outranks a favourable one that is only guessed."""
        known = favourable
        if known is None:
            known = _favourable_class(list(map(str, labels)), column)
        return cls(labels, known, favourable if says_positive else known)


def _favourable_class(names: Sequence[str], column: str) -> int | None:
    """The one class that is left if all the others read as unwanted.

    "Yes" and "no" say so only under a name such as "approved": yes may as well mean to reoffend.
    """
    column = column.casefold().replace("_", " ")
    meanings = dict.fromkeys(_YES, column) | dict.fromkeys(_NO, f"not {column}")
    words = (name.casefold().replace("_", " ") for name in names)
    left = [place for place, word in enumerate(words) if meanings.get(word, word) not in _UNWANTED]
    return left[0] if len(left) == 1 else None


def positive_class(
    keys: Sequence[str], sizes: Sequence[int], rule: str = "meaning"
) -> tuple[int, str]:
    """Its index among two sorted classes, and the reason in words.

    The rule ``"last"`` is scikit-learn's and LIBSVM's. By ``"meaning"`` it is the class that
    reads as yes, or else the rarer.
    """
    if rule == "last":
        return 1, "the last in order"
    affirmative = [index for index, key in enumerate(keys) if key in _AFFIRMATIVE]
    if len(affirmative) == 1:
        return affirmative[0], "it reads as yes"
    return int(sizes[1] <= sizes[0]), "the rarer"
