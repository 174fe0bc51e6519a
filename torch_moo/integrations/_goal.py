"""A goal that takes its batches from a validation loader."""

from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any

from torch import Tensor

from torch_moo._errors import InputError, listed, suggest
from torch_moo.gradients import Losses, evaluate, parse

Names = str | Collection[str]


class HeldOutGoal:
    """One or several named losses, each on the next batch that has it.

    Args:
        loader: Returns the loader. It is called once, when the first batch is needed.
        losses: Returns a batch's losses.
    """

    def __init__(
        self, names: Names, loader: Callable[[], Iterable[Any]], losses: Callable[[Any], Losses]
    ) -> None:
        self._is_one = not isinstance(names, Iterable) or isinstance(names, str)
        self._names = [str(name) for name in ([names] if self._is_one else names)]
        self._make_loader, self._losses = loader, losses
        self._loader: Iterable[Any] | None = None
        self._batches: Iterator[Any] = iter(())

    def __call__(self) -> Tensor | dict[str, Tensor]:
        seen: dict[str, Any] = {}
        found: dict[str, Tensor] = {}
        for _ in ("the rest of this pass", "a new one"):
            for batch in self._batches:
                entries = dict(zip(*parse(self._losses(batch))[:2], strict=True))
                seen |= dict.fromkeys(entries)
                for name in (name for name in self._names if name not in found):
                    if isinstance(value := evaluate(name, entries.get(name)), Tensor):
                        found[name] = value
                if found.keys() >= set(self._names):
                    return found[self._names[0]] if self._is_one else found
            self._loader = self._make_loader() if self._loader is None else self._loader
            self._batches = iter(self._loader)
        name = next(name for name in self._names if name not in found)
        raise InputError(
            f"The goal is the loss {name!r}, but no validation batch has it. Their losses "
            f"are {listed(list(seen)) or 'none'}.{suggest(name, seen)}"
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_loader": None, "_batches": iter(())}
