"""A goal that takes its batches from a validation loader."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from torch import Tensor

from torch_moo._errors import InputError, listed, suggest
from torch_moo.gradients import Losses, evaluate, parse


class HeldOutGoal:
    """One of the named losses, on the next batch that has it. The loader is fetched late."""

    def __init__(
        self, name: str, loader: Callable[[], Iterable[Any]], losses: Callable[[Any], Losses]
    ) -> None:
        self._name, self._loader, self._losses = str(name), loader, losses
        self._batches: Iterator[Any] = iter(())

    def __call__(self) -> Tensor:
        seen: dict[str, None] = {}
        for _ in ("the rest of this pass", "a new one"):
            for batch in self._batches:
                names, entries, *_ = parse(self._losses(batch))
                seen.update(dict.fromkeys(names))
                entry = dict(zip(names, entries, strict=True)).get(self._name)
                if isinstance(value := evaluate(self._name, entry), Tensor):
                    return value
            self._batches = iter(self._loader())
        raise InputError(
            f"The goal is the loss {self._name!r}, but no validation batch has it. Their losses "
            f"are {listed(list(seen)) or 'none'}.{suggest(self._name, seen)}"
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_batches": iter(())}
