"""Options that hold one number for each loss."""

import math
from collections.abc import Iterable, Iterator, Mapping, MutableMapping
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from torch_moo._errors import InputError, listed, suggest
from torch_moo.weightings._weighting import Names


class PerLoss(MutableMapping[str, float]):
    """A dictionary from the names of losses to finite numbers, which checks each as it is set.

    The name of a loss that is passed in a list is its position.

    Args:
        option: The argument's name, for messages.
        remedy: What to do in place of giving a number that is not allowed.
        signed: Whether negative numbers are.
        takes_lists: Whether a sequence is, with a number for every loss.

    Attributes:
        is_list: Whether the numbers were given as a sequence.
        initial: The numbers that the run began with, once it has. Any others were set during it.
    """

    initial: dict[str, float] | None = None

    def __init__(
        self, option: str, given: Any, remedy: str, signed: bool = False, takes_lists: bool = False
    ) -> None:
        self._option, self._remedy = option, remedy
        self._signed, self._takes_lists = signed, takes_lists
        self.replace(given)

    def __getitem__(self, name: str | int) -> float:
        return self.by_name[str(name)]

    def __setitem__(self, name: str | int, value: float) -> None:
        self.by_name[str(name)] = self._checked(str(name), value)

    def __delitem__(self, name: str | int) -> None:
        del self.by_name[str(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.by_name)

    def __len__(self) -> int:
        return len(self.by_name)

    def __repr__(self) -> str:
        return repr(self.by_name)

    def replace(self, given: Any) -> None:
        """Take all of ``given``, or raise and change nothing."""
        is_list = given is not None and not isinstance(given, Mapping)
        if is_list and not self._takes_lists:
            raise InputError(
                f"{self._option} must map the names of losses to numbers, as in {{'kl': 0.5}}, but "
                f"is {given!r}. For a list of losses, use their positions: {{1: 0.5}}."
            )
        found: Any = given.tolist() if isinstance(given, (Tensor, np.ndarray)) else given
        if is_list:
            found = dict(enumerate(found)) if isinstance(found, Iterable) else {}
        if self._takes_lists and not found:
            raise InputError(
                f"{self._option} must be a sequence or mapping with one number per objective, but "
                f"is {given!r}."
            )
        checked = {str(k): self._checked(str(k), value) for k, value in (found or {}).items()}
        self.by_name: dict[str, float] = checked
        self.is_list, self._is_given = is_list, given is not None

    def state_dict(self) -> dict[str, Any]:
        initial = self.by_name if self.initial is None else self.initial
        return {"initial": dict(initial), "current": dict(self.by_name)}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Takes the stored numbers, except where this program begins with others than that one.

        A program that passed ``None`` has no wishes of its own, and takes all.
        """
        before, own = state["initial"], self.state_dict()["initial"]
        own = own if self._is_given or self.initial is not None else before | own
        changed = {name for name in (*before, *own) if before.get(name) != own.get(name)}
        kept = {name: value for name, value in state["current"].items() if name not in changed}
        self.replace(kept | {name: value for name, value in own.items() if name in changed})
        self.initial = own

    def as_given(self) -> list[float] | dict[str, float]:
        """A new list or dictionary."""
        return list(self.by_name.values()) if self.is_list else dict(self.by_name)

    def positions(self, names: Names) -> list[int | None]:
        """For each number, the position of its loss in ``names``, if it is there."""
        if not self.is_list:
            places = {name: index for index, name in enumerate(names)}
            return [places.get(name) for name in self.by_name]
        if len(names) != len(self):
            raise InputError(
                f"{self._option} was given for {len(self)} objectives, but the losses are "
                f"{listed(names)}. Give {self._option} by name, or pass the same objectives, with "
                "None for any that a batch lacks."
            )
        return list(range(len(names)))

    def check_names(self, names: Names) -> None:
        """Raise if a number is for a loss that does not exist. The first check begins the run."""
        if self.initial is None:
            self.initial = dict(self.by_name)
        for name in self.by_name:
            if name not in names:
                raise InputError(
                    f"{self._option} names {name!r}, but the losses are {listed(names)}."
                    f"{suggest(name, names)} If that loss only comes in later batches, pass None "
                    "for it until then."
                )

    def missing(self, name: str) -> InputError:
        """The error for a loss that has a gradient, and no number here."""
        return InputError(
            f"{self._option} was given for {listed(list(self))}, but the losses also hold {name!r}."
            f"{suggest(name, self)} Add it to {self._option}, or leave it out of the losses."
        )

    def _checked(self, name: str, value: Any) -> float:
        if isinstance(value, Tensor) and value.numel() == 1:
            value = value.item()
        if not isinstance(value, Real) or (isinstance(value, bool) and not self._takes_lists):
            raise InputError(
                f"{self._option}[{name!r}] must be a number, but is {value!r}. Give one number per "
                "objective."
            )
        if not math.isfinite(value) or (value < 0 and not self._signed):
            kind = "finite" if self._signed else "finite and not negative"
            raise InputError(
                f"{self._option}[{name!r}] must be {kind}, but is {value}. {self._remedy}"
            )
        return float(value)
