"""Whether a graph can be run again. Only a call that makes side passes looks at its graph.

A fused kernel may overwrite what it has saved, where autograd's version counter cannot see it.
Running the same pass twice shows that at the kernel itself, however small its part of the whole
gradient, and needs no tolerance but that of kernels that are not deterministic.
"""

import random
from collections import defaultdict, deque
from collections.abc import Callable, Container, Iterable
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from torch_moo._errors import InputError, listed
from torch_moo.gradients._tensors import Gradients, by_position, joined, local, norms, to_host

_COLLECTIVES = ("allreduce", "allgather", "reducescatter", "alltoall", "torch.distributed.nn")
_TORCHS_OWN = ("torch.distributed.", "torch.nn.", "torch._functorch.")
_freed: deque[Any] = deque()


class Graph:
    """The nodes that some tensors depend on, down to the leaves or to the nodes in ``stop``.

    Attributes:
        nodes: All of them.
        leaves: The leaf tensors that require a gradient.
        compiled: The nodes that ``torch.compile`` made.
        custom: Those of any other ``autograd.Function`` that is not torch's own, in Python or C++.
            Nothing says that they can run twice.
        has_collectives: Whether the backward pass talks to other ranks, as SyncBatchNorm does.
    """

    def __init__(self, roots: Iterable[Tensor], stop: Container[Any] = ()) -> None:
        starts = {root: root.grad_fn for root in roots}
        nodes: list[Any] = list(filter(None, dict.fromkeys(starts.values())))
        self.nodes = seen = {None, *nodes}
        by_type = defaultdict(list)
        for node in (node for node in nodes if node not in stop):
            by_type[type(node)].append(node)
            for child, _ in node.next_functions:
                if child not in seen:
                    seen.add(child)
                    nodes.append(child)
        by_name = [(kind.__name__, node) for kind, some in by_type.items() for node in some]
        leaves = (node.variable for name, node in by_name if name == "AccumulateGrad")
        self.leaves = [x for x in (*starts, *leaves) if x.is_leaf and x.requires_grad]
        self.compiled = [node for name, node in by_name if name == "CompiledFunctionBackward"]
        self.custom = [node for kind in filter(_is_custom, by_type) for node in by_type[kind]]
        self.has_collectives = any(map(_is_collective, by_type))
        _free_in_pieces(nodes)


def _is_custom(kind: Any) -> bool:
    if not hasattr(kind, "_forward_cls"):
        return kind.__name__ == "CppFunction"
    return not kind._forward_cls.__module__.startswith(_TORCHS_OWN)


def _is_collective(kind: Any) -> bool:
    """Judges a node by its name, its module, and the names that its ``backward`` uses."""
    words = [kind.__name__]
    # With find_unused_parameters, DDP puts a node on every output that only passes gradients on.
    if (function := getattr(kind, "_forward_cls", None)) and function.__name__ != "_DDPSink":
        words += [function.__module__, *function.backward.__code__.co_names]
    text = " ".join(words).lower().replace("_", "")
    return any(collective in text for collective in _COLLECTIVES)


class _Children(list):
    """Outlives its node, so that the node's children are not freed from inside its destructor."""

    def __del__(self, keep: Any = _freed.extend) -> None:
        keep(self)


def _free_in_pieces(nodes: list[Any]) -> None:
    """Keeps a deep graph from overflowing the stack when it is freed.

    torch frees a graph in a loop, but nodes that Python has seen free each other recursively. So
    the children of every 32nd node wait until the next walk. Those nodes are chosen at random,
    since a path through a regular graph might miss any pattern.
    """
    while _freed:
        _freed.clear()
    for node in random.Random(0).sample(nodes, len(nodes) // 32) if len(nodes) > 1000 else ():
        node.metadata.setdefault("torch_moo", _Children(node.next_functions))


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
