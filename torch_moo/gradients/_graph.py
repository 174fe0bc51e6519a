"""A walk over the autograd graph. Only a call that makes side passes needs one."""

import random
from collections import defaultdict, deque
from collections.abc import Container, Iterable
from typing import Any

from torch import Tensor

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
    if function := getattr(kind, "_forward_cls", None):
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
