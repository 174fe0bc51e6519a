"""How a wrapper is stored: inside the wrapped optimizer's state, or as a pickle."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torch.optim import Optimizer

from torch_moo._errors import check_format
from torch_moo.gradients import StepRecord
from torch_moo.optim.legacy import pickle_of_format_1, upgraded_state

FORMAT = 3
_KEY = "torch_moo"
_THEIRS = "torch_moo_wrapped"


def joined_state(theirs: Any, ours: dict[str, Any]) -> dict[str, Any]:
    """Both in one dictionary. ``theirs`` stays as it is, since it may be the optimizer's own."""
    # torch.distributed.checkpoint drops unknown top-level keys, and restores a dictionary only as
    # far as a fresh optimizer has the same entries. It takes a tuple whole.
    entry = {_KEY: (ours,)}
    if not isinstance(theirs, Mapping):
        return {_THEIRS: theirs, **entry}
    if not _has_groups(theirs):
        return {**theirs, **entry}
    first, *others = theirs["param_groups"]
    return {**theirs, "param_groups": [{**first, **entry}, *others]}


def split_state(saved: Any) -> tuple[Any, dict[str, Any] | None]:
    """Undo `joined_state`. Ours is ``None`` in the state of an optimizer that was not wrapped."""
    if not isinstance(saved, Mapping):
        return saved, None
    theirs = holder = dict(saved)
    if _KEY not in theirs and _has_groups(theirs):
        holder, *_ = theirs["param_groups"] = [dict(group) for group in theirs["param_groups"]]
    (ours,) = holder.pop(_KEY, (None,))
    return theirs.get(_THEIRS, theirs), ours and current(ours)


def current(ours: dict[str, Any]) -> dict[str, Any]:
    """Our state, from any released format."""
    check_format(ours.get("format"), FORMAT, "This optimizer state")
    return ours if ours["format"] == FORMAT else upgraded_state(ours)


class Pickled(NamedTuple):
    """A pickle holds nothing of our insides. ``attributes`` were set by a user or a scheduler."""

    wrapped: Optimizer
    options: dict[str, Any]
    state: dict[str, Any]
    last: StepRecord | None
    attributes: dict[str, Any]

    def as_dict(self) -> dict[str, Any]:
        return {"format": FORMAT, **self._asdict()}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Pickled":
        if "_engine" in stored:
            stored = pickle_of_format_1(stored)
        check_format(stored.get("format"), FORMAT, "This pickled optimizer")
        pickled = cls(*(stored[field] for field in cls._fields))
        return pickled._replace(options=dict(pickled.options), state=current(pickled.state))


def _has_groups(state: Mapping[str, Any]) -> bool:
    groups = state.get("param_groups")
    return isinstance(groups, list) and bool(groups) and all(isinstance(g, Mapping) for g in groups)
