"""Which objective reaches which parameter, and so which parameters are shared."""

from collections.abc import Iterable
from typing import Literal

import numpy as np
from torch import Tensor

from torch_moo._errors import InputError, check_choice

Shared = Literal["auto", "all"] | Iterable[Tensor]
NO_REACH = np.zeros((0, 0), dtype=bool)


class Sharing:
    """The ``shared`` option.

    An objective *reaches* a parameter if its gradient there is not zero. A link in the graph is
    not enough: after ``torch.compile``, every loss is linked to every head.

    Attributes:
        option: ``"auto"``, ``"all"`` or the list of named parameters.
        reach: Shape (objectives, parameters), with what the pending step has found. It is replaced,
            and never changed.
        known: The same without the pending step.
    """

    def __init__(self, shared: Shared, parameters: Iterable[Tensor]) -> None:
        self.reach = self.known = NO_REACH
        self.auto = isinstance(shared, str) and shared == "auto"
        self.option: str | list[Tensor]
        if isinstance(shared, str):
            check_choice("shared", shared, ("auto", "all"))
            self.option = shared
            return
        if isinstance(shared, Tensor):
            shared = [shared]
        self.option = list(shared) if isinstance(shared, Iterable) else []
        if not self.option or not all(isinstance(each, Tensor) for each in self.option):
            raise InputError(
                "shared must be 'auto', 'all' or a non-empty iterable of parameters, such as "
                "model.trunk.parameters()."
            )
        _check_held(set(self.option), parameters)

    def allowed(self, parameters: list[Tensor]) -> np.ndarray:
        """For each of the optimizer's parameters, whether it may be shared."""
        if isinstance(self.option, str):
            return np.ones(len(parameters), dtype=bool)
        named = set(self.option)
        _check_held(named, parameters)  # A framework may have swapped them since.
        return np.array([parameter in named for parameter in parameters])

    def shared(self, parameters: list[Tensor], reach: np.ndarray | None = None) -> np.ndarray:
        """For each, whether it is. While only one objective is known, its head passes for it."""
        reach = self.reach if reach is None else reach
        several = self.auto and reach.any(1).sum() > 1
        return self.allowed(parameters) & (reach.sum(0) > several)

    def not_heads(self, parameters: list[Tensor]) -> np.ndarray:
        """For each, whether it is shared, or might still turn out to be."""
        return self.shared(parameters) | (self.allowed(parameters) & ~self.reach.any(0))

    def fit(self, m: int, parameters: int) -> None:
        """Make room for new objectives."""
        self.reach = padded(self.reach, m, parameters)

    def note(self, found: np.ndarray) -> None:
        """Add to `reach`."""
        if (found > self.reach).any():
            self.reach = self.reach | found


def padded(reach: np.ndarray, m: int, parameters: int) -> np.ndarray:
    """In that shape. Format 1 also listed the parameters of other optimizers, which are cut off."""
    if reach.shape == (m, parameters):
        return reach
    old, new = reach[:m, :parameters], np.zeros((m, parameters), dtype=bool)
    new[: len(old), : old.shape[1]] = old
    return new


def _check_held(named: set[Tensor], parameters: Iterable[Tensor]) -> None:
    if any(parameter.requires_grad for parameter in named.difference(parameters)):
        raise InputError(
            "shared names a trainable parameter that the optimizer does not hold. Give it to the "
            "optimizer, or leave it out of shared."
        )
