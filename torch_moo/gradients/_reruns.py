"""Find out whether a graph survives a backward pass, by running it twice and comparing.

A fused kernel may overwrite what it has saved, where autograd's version counter cannot see it.
Running the same pass again shows that at the kernel itself, however small its part of the whole
gradient, and needs no tolerance but that of kernels that are not deterministic.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from torch_moo._errors import InputError, listed
from torch_moo.gradients._tensors import Gradients, by_position, joined, local, norms, to_host

_SAMPLE = 1024
_OF_ITSELF, _OF_THE_LARGEST = 0.05, 0.005  # how far two runs may differ

Run = Callable[[Callable[[Gradients], None]], object]


class CannotRerun(InputError, RuntimeError):
    """A graph gives wrong gradients, or none, when it is run a second time.

    Attributes:
        cause: What shows that, in words. Empty for a compiled graph, which no pass has touched.
        is_agreed: Whether all ranks are raising this.
    """

    def __init__(self, cause: str, is_agreed: bool = False) -> None:
        super().__init__(cause, is_agreed)
        self.cause, self.is_agreed = cause, is_agreed

    def __str__(self) -> str:
        return (
            f"This step needs several backward passes, but {self.cause}. Use torch_moo.Balanced "
            "with loss = opt.combine(losses), which makes one."
        )


def a_pass_through(nodes: Iterable[Any]) -> str:
    """Names custom functions in a message."""
    names = [getattr(getattr(node, "_forward_cls", 0), "__name__", node.name()) for node in nodes]
    return f"a pass through {listed(list(dict.fromkeys(names)))}" if names else "a pass"


def is_trusted(node: Any, passed: set[type]) -> bool:
    """A function that has ``passed`` a check needs no other, unless its ``ctx`` holds something."""
    if type(node) not in passed or not hasattr(node, "_raw_saved_tensors"):
        return False
    is_plain = all(isinstance(value, int | float | str) for value in vars(node).values())
    return is_plain and not node._raw_saved_tensors


def run_twice(run: Run, nodes: list[Any]) -> set[type]:
    """Raises `CannotRerun` unless both runs give the same, at each node and at the inputs.

    Returns:
        The types of the nodes that have passed on a gradient that is finite and not zero.
    """
    before, after, passed = _samples(run, nodes), _samples(run, nodes), set()
    for node, old in before.items():
        new = after[node]
        is_alike = {k: x.shape for k, x in old.items()} == {k: x.shape for k, x in new.items()}
        differences = [old[k] - new[k] if is_alike else old[k] for k in old]
        sizes, changes = to_host([norms([*old.values(), *differences])]).reshape(2, -1)
        allowed = _OF_ITSELF * sizes + _OF_THE_LARGEST * sizes.max(initial=0)
        if np.isfinite(sizes).all() and not (changes <= allowed).all():
            where = a_pass_through(nodes if node is None else [node])
            raise CannotRerun(f"{where} gives another gradient the second time")
        passed |= {type(node)} if 0 < sizes.sum() < np.inf else set()
    return passed


def _samples(run: Run, nodes: list[Any]) -> dict[Any, dict[int, Tensor]]:
    """Of what each node puts out, in the order of the pass, and under ``None`` of the result."""
    seen: dict[Any, dict[int, Tensor]] = defaultdict(dict)

    def note(node: Any, gradients: Gradients) -> None:
        for position, gradient in gradients.items():
            values = local(gradient.coalesce().values() if gradient.is_sparse else gradient).ravel()
            stride = len(values) // _SAMPLE | 1
            seen[node][position] = joined([values[::stride], norms([values]) / stride**0.5])

    def after_node(node: Any, gradients: Iterable[Tensor | None], _: object) -> None:
        note(node, by_position(gradients))

    with ExitStack() as stack:
        for node in nodes:
            stack.callback(node.register_hook(partial(after_node, node)).remove)
        run(partial(note, None))
    seen[None] = seen.pop(None, {})
    return seen
