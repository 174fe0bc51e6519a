"""Which class is the positive one, and which the favourable, when the user does not say."""

from collections.abc import Sequence

_YES = frozenset({"1", "true", "t", "yes", "y"})
_WANTED = frozenset(
    {"approved", "accepted", "admitted", "granted", "hired", "good", "pass", "passed"}
)
_UNWANTED = frozenset({"rejected", "denied", "declined", "refused", "bad", "fail", "failed"})
_AFFIRMATIVE = _YES | _WANTED | {"positive", "pos"}


def favourable_class(names: Sequence[str], column: str = "") -> int | None:
    """The index of the class that people want, if the words leave no doubt.

    "Yes" does so only under a name such as "approved": it may as well mean that one reoffends.
    """
    words = [name.casefold() for name in names]
    words = [column.casefold() if word in _YES else word for word in words]
    scores = [(word in _WANTED) - (word in _UNWANTED) for word in words]
    return scores.index(max(scores)) if scores.count(max(scores)) == 1 else None


def positive_class(keys: Sequence[str], sizes: Sequence[int], rule: str) -> tuple[int, str]:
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
