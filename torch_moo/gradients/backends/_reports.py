"""The one small message in which the ranks tell each other about a call of ``backward``.

Collectives of different sizes hang or crash. So the message always has the size that was last
agreed on, and a rank whose objectives or parameters no longer fit only raises a flag in it.
"""

import zlib
from typing import NamedTuple

import numpy as np

from torch_moo._errors import InputError, listed
from torch_moo.gradients.backends._single import Backend
from torch_moo.gradients.losses import Objectives
from torch_moo.gradients.passes import SEVERAL, UNLINKED
from torch_moo.weightings import Names

_CHANGED, _FAILED, _COLLECTIVES, _OPAQUE = range(4)
_FACTS = ("when they clear gradients", "their use of no_sync()", "which objectives they need")
_HEADER = 4 + 2 * (len(_FACTS) + 1)
_PER_OBJECTIVE, _PER_LEAF = 6, 4
_OTHER_FAILED = "Another rank could not evaluate its losses. Its error says why."
_SAME_CALLS = "Every rank must make the same calls, and load the same optimizer state."


class NamesChanged(Exception):
    """Some rank's objectives or parameters are not those that the ranks agreed on."""


class Report(NamedTuple):
    """One rank's part.

    Attributes:
        facts: One value for each of `_FACTS`. They must be equal on all ranks.
        graph: Likewise, but only if some rank's backward pass has collectives.
        collectives: How many this rank's has.
        opaque: How many nodes of its graph may not survive a pass.
        objectives: Shape (6, m), summed over the ranks.
        owners: For each common leaf, as in `Graph.owners`, or `UNLINKED`.
        has_grad: For each common leaf, whether it has a ``.grad`` already.
    """

    facts: tuple[object, ...]
    graph: object
    collectives: int
    opaque: int
    objectives: np.ndarray
    owners: np.ndarray
    has_grad: np.ndarray


class Totals(NamedTuple):
    """The fields of all ranks' reports together."""

    collectives: int
    opaque: int
    objectives: np.ndarray
    owners: np.ndarray
    has_grad: np.ndarray


class Roster:
    """The objectives and parameters that the ranks have agreed on."""

    def __init__(self) -> None:
        self._names: Names | None = None
        self._signature: object = None
        self._size = 0

    def arranged(self, backend: Backend, objectives: Objectives, signature: object) -> Objectives:
        """The objectives as agreed. If they do not fit, tell the others, and raise."""
        names = self._names
        if names is not None and signature == self._signature:
            if objectives.names == names:
                return objectives
            if objectives.keyed and set(objectives.names) <= set(names):
                return objectives.joined_with(names, "the ranks have agreed on those")
        if names is not None:
            self._flag(backend, _CHANGED)
        raise NamesChanged

    def agree(self, backend: Backend, objectives: Objectives, signature: object) -> Objectives:
        """Agree afresh. A key that only some ranks have is absent on the others."""
        self._names = None
        every = backend.gather((objectives.names, objectives.keyed, signature))
        if any(theirs != signature for _, _, theirs in every):
            raise InputError(f"The ranks differ in their trainable parameters. {_SAME_CALLS}")
        lists = list(dict.fromkeys(names for names, _, _ in every))
        if len(lists) > 1 and not all(keyed for _, keyed, _ in every):
            raise InputError(
                f"The ranks differ in their objectives: {listed(lists[0])} and {listed(lists[1])}. "
                "Pass a dictionary, or lists of one length with None for any that a batch lacks."
            )
        self._names = tuple(dict.fromkeys(name for names in lists for name in names))
        self._signature = signature
        self._size = _HEADER + _PER_OBJECTIVE * len(self._names) + _PER_LEAF * len(backend.common)
        if objectives.names == self._names:
            return objectives
        return objectives.joined_with(self._names, "other ranks have those")

    def forget(self) -> None:
        """Have the next call agree afresh."""
        self._signature = None

    def fail(self, backend: Backend) -> None:
        """Take part in an `exchange` only to say that this rank is about to raise."""
        self._flag(backend, _FAILED)

    def exchange(self, backend: Backend, report: Report) -> Totals:
        linked = report.owners != UNLINKED
        owners = report.owners * linked
        codes = np.array([_code(fact) for fact in (*report.facts, report.graph)])
        parts = [
            [0, 0, report.collectives, report.opaque],
            codes,
            codes**2,
            report.objectives.ravel(),
        ]
        parts += [linked, owners, owners**2, report.has_grad]
        total = backend.sum_numbers(np.concatenate(parts, dtype=np.float64))  # type: ignore[arg-type]
        if total[_FAILED]:
            raise InputError(_OTHER_FAILED)
        if total[_CHANGED]:
            raise NamesChanged
        header, objectives, leaves = np.split(total, [_HEADER, _HEADER + report.objectives.size])
        _check_facts(_are_equal(backend.size, *header[4:].reshape(2, -1)), total[_COLLECTIVES] > 0)
        count, sums, squares, has_grad = leaves.reshape(_PER_LEAF, -1)
        agreed = np.where(_are_equal(count, sums, squares), sums // count.clip(1), SEVERAL)
        return Totals(
            int(total[_COLLECTIVES]),
            int(total[_OPAQUE]),
            objectives.reshape(_PER_OBJECTIVE, -1),
            np.where(count > 0, agreed, UNLINKED).astype(int),
            has_grad > 0,
        )

    def _flag(self, backend: Backend, flag: int) -> None:
        message = np.zeros(self._size)
        message[flag] = 1
        if backend.sum_numbers(message)[_FAILED] and flag != _FAILED:
            raise InputError(_OTHER_FAILED)


def _code(fact: object) -> int:
    """A checksum so short that float64 sums its square exactly, over any number of ranks."""
    return zlib.crc32(repr(fact).encode()) % 8191


def _are_equal(count: np.ndarray | int, sums: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Whether the ``count`` whole numbers behind each sum are all the same."""
    mean = sums // np.maximum(count, 1)
    return (mean * count == sums) & (mean * sums == squares)


def _check_facts(equal: np.ndarray, has_collectives: bool) -> None:
    for fact, is_equal in zip(_FACTS, equal, strict=False):
        if not is_equal:
            raise InputError(f"The ranks differ in {fact}. {_SAME_CALLS}")
    if has_collectives and not equal[-1]:
        raise InputError(
            "The backward pass talks to other ranks, as SyncBatchNorm or a gathered loss does, but "
            "the ranks' graphs differ, so their messages would not pair up. Where a rank lacks an "
            "objective, pass a zero that keeps the graph, such as 0 * output.sum()."
        )
