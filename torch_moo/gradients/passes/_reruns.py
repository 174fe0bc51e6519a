"""Find out whether a graph survives being run, by running it twice and comparing.

A fused kernel may overwrite what it has saved, where autograd's version counter cannot see it.
Running the same pass again shows that at the kernel itself, however small its part of the whole
gradient, and needs no tolerance for rounding but that of kernels that are not deterministic.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_moo._errors import InputError, listed
from torch_moo.gradients.algebra import as_real, norms, to_host, wide
from torch_moo.gradients.passes._hooks import Temporary

ODD_SEED = 0.7373
"""Not 1, which would hide a kernel that scales its stored gradient in place."""
_SAMPLE = 1024
_OF_ITSELF, _OF_THE_LARGEST = 0.05, 0.005  # how far two runs may differ

_Prints = list[tuple[Tensor, Tensor] | None]  # for each gradient, its norm and a sample
Result = dict[Any, Tensor | None]  # by input
Run = Callable[[], Result]


class CannotRerun(InputError, RuntimeError):
    """A graph gives wrong gradients, or none, when it is run a second time.

    Attributes:
        cause: What shows that, in words.
        is_intact: Whether the graph can still be run once.
        is_agreed: Whether all ranks are raising this.
        first: What its first pass gave, if that was kept.
    """

    cause = ""
    is_intact = is_agreed = False
    first: Result | None = None

    @classmethod
    def because(cls, cause: str) -> "CannotRerun":
        error = cls(
            f"This step needs several backward passes, but {cause}. Use torch_moo.Balanced with "
            "loss = opt.combine(losses), which makes one."
        )
        error.cause = cause
        return error

    @classmethod
    def after(cls, error: Exception, nodes: Iterable[Any]) -> "CannotRerun":
        """For a pass that has raised."""
        text = str(error).strip().split("\n")[0].rstrip(".")
        return cls.because(f"one{_through(nodes)} raised {type(error).__name__}: {text}")


def nested_backward(nodes: Iterable[Any]) -> CannotRerun:
    return CannotRerun.because(f"one{_through(nodes)} called backward itself, and wrote to .grad")


def check_twice(run: Run, nodes: list[Any], keeps_first: bool) -> None:
    """Raise `CannotRerun` unless ``run`` works twice. If there are opaque ``nodes``, compare."""
    before: dict[Any, _Prints] = {}
    first: Result | None = None
    has_run = False
    try:
        found, has_run = _traced(run, nodes, before), True
        first = {k: g.clone() for k, g in found.items() if g is not None} if keeps_first else None
        del found
        after: dict[Any, _Prints] = {}
        _traced(run, nodes, after)
        for place, prints in before.items():
            if _differ(prints, after.get(place, [])):
                who = f"a pass{_through(nodes)}" if place is None else _name(place)
                raise CannotRerun.because(f"{who} gives another gradient the second time")
    except CannotRerun as error:
        error.first = error.first if first is None else first
        raise
    except torch.cuda.OutOfMemoryError:
        raise
    except Exception as error:
        refusal = CannotRerun.after(error, nodes)
        refusal.first, refusal.is_intact = first, not before and not has_run
        raise refusal from error


def _traced(run: Run, nodes: list[Any], seen: dict[Any, _Prints]) -> Result:
    """Note what each node puts out, in the order of the pass, and under ``None`` its result."""

    def note(node: Any, gradients: Sequence[Tensor | None], _: object = None) -> None:
        seen[node] = [None if g is None else _print_of(g) for g in gradients]

    with Temporary() as scope:
        for node in nodes:
            scope.undo_by(node.register_hook(partial(note, node)).remove)
        found = run()
    if nodes:
        note(None, list(found.values()))
    return found


def _print_of(gradient: Tensor) -> tuple[Tensor, Tensor]:
    values = as_real(gradient.coalesce().values() if gradient.is_sparse else gradient).detach()
    values = getattr(values, "to_local", values.detach)()
    sample = values.reshape(-1)[:: values.numel() // _SAMPLE | 1]
    return norms([values])[0], sample.to(wide(sample.dtype), copy=True)


def _differ(before: _Prints, after: _Prints) -> bool:
    if [p and p[1].shape for p in before] != [p and p[1].shape for p in after]:
        return True
    pairs = [(old, new) for old, new in zip(before, after, strict=True) if old and new]
    length = torch.linalg.vector_norm
    pieces = [x for a, b in pairs for x in (a[0], length(a[1]), a[0] - b[0], length(a[1] - b[1]))]
    sizes, changes = np.split(abs(to_host(pieces)).reshape(-1, 4), 2, axis=1)
    allowed = _OF_ITSELF * sizes + _OF_THE_LARGEST * sizes.max(0, initial=0)
    return bool(np.isfinite(sizes).all() and not (changes <= allowed).all())


def _name(node: Any) -> str:
    return getattr(getattr(node, "_forward_cls", None), "__name__", None) or node.name()


def _through(nodes: Iterable[Any]) -> str:
    names = list(dict.fromkeys(map(_name, nodes)))
    return f" through {listed(names)}" if names else ""
