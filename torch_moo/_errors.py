"""Errors that name a user's mistake and its remedy. Imports nothing heavy."""

import difflib
import importlib.util
import math
import numbers
import sys
import warnings
from collections.abc import Iterable, Sequence

_NOT_THE_USERS = ("torch_moo", "torch")


class InputError(ValueError):
    """A file, config, flag or option cannot be used as given."""


class NonFiniteError(FloatingPointError, RuntimeError):
    """``step`` was called on a loss or gradient that is NaN or infinite. Nothing was changed."""


class MissingExtraError(ImportError):
    """A feature needs an optional dependency that is not installed."""


def require(extra: str, *modules: str) -> None:
    """Raise one line with the install command unless all ``modules`` can be imported."""
    for module in modules:
        if importlib.util.find_spec(module) is None:
            raise MissingExtraError(
                f"This needs {module}, from torch_moo's '{extra}' extra: "
                f'run pip install ".[{extra}]" in a clone of torch_moo.'
            )


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, and point at the innermost line that is neither ours nor torch's."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _NOT_THE_USERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def quote(text: str, width: int = 40) -> str:
    """A user's value inside a one-line message."""
    return repr(text if len(text) <= width else text[: width - 3] + "...")


def listing(items: Iterable[str], limit: int = 8) -> str:
    """The first few items, and how many more there are."""
    items = list(items)
    rest = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return ", ".join(items[:limit]) + rest


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Sequence[str]) -> str:
    """Names for a message, cut short if there are many."""
    return listing(map(repr, names), 12)


def suggest(word: object, choices: Iterable[object]) -> str:
    """Return `` Did you mean 'x'?`` for the closest of ``choices``, or an empty string."""
    folded = {str(choice).casefold(): choice for choice in choices}
    close = difflib.get_close_matches(str(word).casefold(), folded, n=1)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """Refuse a ``value`` of the option ``name`` that is not among ``choices``."""
    known = list(choices)
    if value not in known:
        listed = ", ".join(map(repr, known))
        raise InputError(
            f"{name} must be one of {listed}, but is {value!r}.{suggest(value, known)}"
        )


def check_whole(name: str, value: object, low: int = 1, high: float = math.inf) -> int:
    """Return the option ``name`` as an ``int``, or raise unless it is one within the bounds."""
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_whole or not low <= (number := int(value)) <= high:  # type: ignore[call-overload]
        bounds = f"of at least {low}" if high == math.inf else f"from {low} to {high:,}"
        raise InputError(f"{name} must be a whole number {bounds}, but is {value!r}.")
    return number


def check_non_negative(name: str, value: float) -> None:
    """Raise unless the option ``name`` is finite and not negative."""
    if not 0 <= value < math.inf:
        raise InputError(f"{name} must be 0 or more, but is {value!r}.")


def check_format(found: object, current: int, what: str) -> None:
    """Refuse stored data whose format version is missing or newer than ``current``."""
    if not isinstance(found, int) or isinstance(found, bool) or found < 1:
        raise InputError(
            f"{what} has no format version, so it is damaged or was not written by torch_moo. "
            "Restore it from a copy, or write it again."
        )
    if found > current:
        raise InputError(
            f"{what} has format version {found}, and this torch_moo reads up to {current}. "
            "Upgrade torch_moo to open it."
        )
