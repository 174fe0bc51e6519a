"""How a wrapper is stored: inside the wrapped optimizer's state, or as a pickle."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_moo._errors import check_format
from torch_moo._trees import tree_map
from torch_moo.gradients import StepRecord
from torch_moo.optim.legacy import pickle_of_format_1, upgraded_state

FORMAT = 4
_KEY = "torch_moo"
_THEIRS = "torch_moo_wrapped"
_ARRAY, _DOUBLE = "torch_moo_array", "torch_moo_float64"


def joined_state(theirs: Any, ours: dict[str, Any]) -> dict[str, Any]:
    """Returns the wrapped optimizer's state with ours added. ``theirs`` is not modified."""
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
    """Converts a wrapper's own state from any released format to the current one."""
    check_format(ours.get("format"), FORMAT, "This optimizer state")
    if ours["format"] < FORMAT:
        return upgraded_state(ours)
    return tree_map(_unpack, ours, is_leaf=_is_packed)


def packed(state: Any) -> Any:
    """Our state in a form that ``weights_only`` loads, and that any device can hold.

    Accelerate moves every tensor in an optimizer's state to the device, and Apple's MPS has no
    float64. So such tensors, and NumPy arrays, are stored as integers with the same bits.
    """
    return tree_map(_pack, state)


def _pack(leaf: Any) -> Any:
    if isinstance(leaf, np.ndarray):
        return {_ARRAY: _pack(torch.from_numpy(leaf.copy()))}
    is_double = isinstance(leaf, Tensor) and leaf.dtype == torch.float64 and not leaf.is_sparse
    return {_DOUBLE: leaf.view(torch.int64)} if is_double else leaf


def _is_packed(node: Any) -> bool:
    return isinstance(node, dict) and (_ARRAY in node or _DOUBLE in node)


def _unpack(leaf: Any) -> Any:
    if not _is_packed(leaf):
        return leaf
    if _ARRAY in leaf:
        return _unpack(leaf[_ARRAY]).cpu().numpy().copy()
    return leaf[_DOUBLE].cpu().view(torch.float64)


class Pickled(NamedTuple):
    """A wrapper's pickled form. ``attributes`` are those set by a user or a scheduler."""

    wrapped: Any  # an optimizer, or a list of them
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
