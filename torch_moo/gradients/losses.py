"""The accepted forms of ``losses``, for the wrappers, the full-batch optimizers and problems."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple, TypeGuard

import torch
from torch import Tensor

from torch_moo._errors import InputError, listed
from torch_moo.weightings import Names

Value = Tensor | float | None
Entry = Value | Sequence[Value] | Callable[[], Value | Sequence[Value]]
Losses = Tensor | Sequence[Entry] | Mapping[str, Entry]

MOST_OBJECTIVES = 4096
"""Their Gram matrix then takes 134 MB, and a step holds a few such matrices."""


class Objectives(NamedTuple):
    """The contents of ``losses``.

    Attributes:
        names: The keys of a mapping, otherwise the positions as text.
        entries: One for each name, not yet checked.
        keyed: Whether they came as a mapping. Only then can one be left out.
        vector: The 1-D tensor that the entries are the parts of, if they came as one.
    """

    names: Names
    entries: list[Any]
    keyed: bool
    vector: Tensor | None = None

    def joined_with(self, known: Names, why: str) -> "Objectives":
        """These in the order of ``known``, with ``None`` for the missing, and new ones last."""
        if self.names == known:
            return self
        unrelated = known == positions(len(known)) and set(known).isdisjoint(self.names)
        if unrelated or (not self.keyed and sorted(self.names) != sorted(known)):
            raise InputError(
                f"The objectives changed from {listed(known)} to {listed(self.names)}, but {why}. "
                "Always pass a dictionary, or always a list of one length, with None for any "
                "objective that a batch lacks."
            )
        by_name = dict.fromkeys(known) | dict(zip(self.names, self.entries, strict=True))
        _check_count(len(by_name))
        return Objectives(tuple(by_name), list(by_name.values()), self.keyed)


def positions(count: int) -> Names:
    """The names of objectives that came without any."""
    return tuple(map(str, range(count)))


def parse(losses: object) -> Objectives:
    """Name the entries of a sequence, a mapping or a 1-D tensor."""
    if isinstance(losses, (list, tuple)):
        found = Objectives(positions(len(losses)), list(losses), False)
    elif isinstance(losses, (dict, Mapping)):  # The first is much quicker.
        found = Objectives(tuple(map(str, losses)), list(losses.values()), True)
    elif isinstance(losses, Tensor):
        return parse(_unbound(losses))._replace(vector=losses)
    elif isinstance(losses, Iterable) and not isinstance(losses, (str, set, frozenset)):
        return parse(list(losses))
    else:
        raise TypeError(
            f"losses must be a sequence, a mapping or a 1-D tensor, but is "
            f"{type(losses).__name__}. Pass [loss_a, loss_b] or {{'a': loss_a, 'b': loss_b}}."
        )
    _check_count(len(found.entries))
    return found


def evaluate(name: str, entry: object) -> Value:
    """Run a callable and sum a list. The result is a 0-D tensor, a number, or ``None``."""
    if isinstance(entry, Tensor) and not entry.ndim and not entry.is_complex():
        return entry
    with torch.enable_grad():
        return _scalar(name, entry() if callable(entry) else entry)


def has_gradient(value: object) -> TypeGuard[Tensor]:
    return isinstance(value, Tensor) and value.requires_grad


def _check_count(count: int) -> None:
    if not count:
        raise InputError("losses is empty. Pass at least one objective.")
    if count > MOST_OBJECTIVES:
        raise InputError(
            f"There are {count:,} objectives, and the limit is {MOST_OBJECTIVES:,}. If these are "
            "the rows of a batch, take their mean. Otherwise add up those that belong together."
        )


def _unbound(losses: Tensor) -> tuple[Tensor, ...]:
    if losses.ndim != 1:
        raise InputError(
            f"A tensor of losses must be 1-D, but has shape {tuple(losses.shape)}. Pass one "
            "scalar per objective, unsummed: [loss_a, loss_b], or [loss] for a single one."
        )
    _check_count(len(losses))
    with torch.enable_grad():
        return losses.unbind()


def _scalar(name: str, value: object) -> Value:
    if value is None:
        return None
    if isinstance(value, (list, tuple)):
        terms = [term for part in value if (term := _scalar(name, part)) is not None]
        return sum(terms[1:], terms[0]) if terms else None
    if isinstance(value, Real):
        return float(value)
    if not isinstance(value, Tensor):
        raise TypeError(
            f"Objective {name!r} must be a scalar tensor, but is {type(value).__name__}. Leave it "
            "out of the losses, or pass None for an objective that this batch lacks."
        )
    if value.is_complex():
        raise InputError(f"Objective {name!r} is complex. Take its real part or its magnitude.")
    if value.numel() != 1:
        raise InputError(
            f"Objective {name!r} must be a scalar, but has shape {tuple(value.shape)}. Reduce it "
            "with .mean() or .sum()."
        )
    return value.reshape(()) if value.ndim else value
