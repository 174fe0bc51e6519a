"""The small message in which the ranks tell each other about the losses of a call.

Collectives of different sizes hang or crash. So the message always has the size that was last
agreed on, and a rank whose losses or parameters no longer fit only raises a flag in it.
"""

import zlib

import numpy as np

from torch_moo._errors import InputError, listed
from torch_moo.gradients._backend import Backend
from torch_moo.gradients.losses import Objectives

ROWS = 6
"""Numbers for each loss."""
FAILED, CHANGED = range(2)
_SAME_CALLS = "Every rank must make the same calls, and load the same optimizer state."


class NamesChanged(Exception):
    """Some rank's losses or parameters are not those that the ranks agreed on."""


class Agreement:
    """The names of the losses that the ranks have.

    Attributes:
        signature: That of the parameters. Set it to ``None`` to have the next call agree afresh.
    """

    names: tuple[str, ...] = ()
    signature: object = None

    def align(self, backend: Backend, objectives: Objectives, signature: object) -> Objectives:
        """Returns the losses in the agreed order, or has every rank raise `NamesChanged`."""
        is_part = objectives.keyed and set(objectives.names) <= set(self.names)
        if signature == self.signature and (is_part or objectives.names == self.names):
            return objectives.joined_with(self.names, "the ranks have agreed on those")
        if self.names:
            self.send(backend, CHANGED)
        raise NamesChanged

    def renew(self, backend: Backend, objectives: Objectives, signature: object) -> Objectives:
        """Agrees afresh. A key that only some ranks have is absent on the others."""
        self.names, every = (), backend.gather((objectives.names, objectives.keyed, signature))
        if any(theirs != signature for _, _, theirs in every):
            raise InputError(f"The ranks differ in their trainable parameters. {_SAME_CALLS}")
        lists = list(dict.fromkeys(names for names, _, _ in every))
        if len(lists) > 1 and not all(keyed for _, keyed, _ in every):
            raise InputError(
                f"The ranks differ in their objectives: {listed(lists[0])} and {listed(lists[1])}. "
                "Pass a dictionary, or lists of one length with None for any that a batch lacks."
            )
        self.names = tuple(dict.fromkeys(name for names in lists for name in names))
        self.signature = signature
        return objectives.joined_with(self.names, "other ranks have those")

    def exchange(self, backend: Backend, table: np.ndarray, facts: object) -> np.ndarray:
        """Sums a table of shape (`ROWS`, m). Raises unless all ranks have the same ``facts``."""
        code = zlib.crc32(repr(facts).encode()) % 8191  # so short that its square sums exactly
        total = self.send(backend, np.append([0, 0, code, code**2], table))
        if total[CHANGED]:
            raise NamesChanged
        if total[3] * backend.size != total[2] ** 2:
            raise InputError(f"The ranks differ in when they clear or sync .grad. {_SAME_CALLS}")
        return total[4:].reshape(ROWS, -1)

    def send(self, backend: Backend, message: np.ndarray | int) -> np.ndarray:
        """Sums a message. A rank may instead send `CHANGED`, or `FAILED` before it raises."""
        if isinstance(message, int):
            message = np.arange(4 + ROWS * len(self.names)) == message
        total = backend.sum_numbers(message)
        if total[FAILED] and not message[FAILED]:
            raise InputError("Another rank could not evaluate its losses. Its error says why.")
        return total
