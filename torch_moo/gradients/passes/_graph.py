"""A walk over the autograd graph, to learn which objectives each leaf tensor is linked to.

A link does not promise a gradient: in a compiled model every loss is linked to every head. But
where there is no link, there is no gradient.
"""

import sys
from functools import cache, lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_moo.gradients.passes._deep import cut_into_pieces
from torch_moo.gradients.passes._hooks import has_user_hooks

SEVERAL = -1
"""In place of an objective's position, where more than one is linked."""
UNLINKED = -2

_ORDINARY, _FUNCTION, _COMPILED, _COLLECTIVE = range(4)
_LEAF_TYPE = torch._C._functions.AccumulateGrad  # type: ignore[attr-defined]
_ORDINARY_TYPES: set[type] = set()
_COLLECTIVES = ("all_reduce", "all_gather", "reduce_scatter", "all_to_all")
_RERUNNABLE = ("torch.distributed.", "torch.nn.", "torch._functorch.")
_ELEMENTWISE = ("MulBackward", "DivBackward", "ToCopyBackward")


class _Above(NamedTuple):
    """Stands in for a node above the first one."""

    next_functions: tuple[tuple[Any, int], ...]


class Graph:
    """The part of autograd's graph that some losses depend on.

    Attributes:
        owners: For each leaf tensor that requires a gradient, the position of the one objective
            that is linked to it, or `SEVERAL`.
        nodes: The same for each node.
        compiled: The nodes that ``torch.compile`` made.
        collectives: How many nodes talk to other ranks in their backward pass.
        has_functions: Whether any node is written in Python. Such a node may return its gradients
            in buffers that it uses again, as a CUDA graph does.
        opaque: The nodes that torch does not promise to survive being run: users' functions and
            kernels that keep something for their backward pass.
        abandoned: Leaves that nothing but the graph refers to, so that nobody can read their
            ``.grad``. They are not in ``owners``.
    """

    def __init__(self) -> None:
        self.owners: dict[Tensor, int] = {}
        self.nodes: dict[Any, int] = {}
        self.compiled: list[Any] = []
        self.collectives = 0
        self.has_functions = False
        self.opaque: list[Any] = []
        self.abandoned: list[Tensor] = []
        self._leaves: dict[Any, Tensor] = {}

    def add(self, index: int, loss: Tensor) -> None:
        """Walk from one objective's loss. All walks together visit a node at most twice."""
        if loss.grad_fn is None:
            self._link(loss, index)
        else:
            self.add_node(index, _own_node(loss))

    def add_node(self, index: int, start: Any) -> None:
        # These loops run over the whole graph at every step, so they avoid calls. They also let go
        # of each node's edges at once: thousands of live tuples set off the garbage collector.
        nodes, pending, met = self.nodes, [_Above(((start, 0),))], []
        for parent in pending:
            for node, _ in parent.next_functions:
                if node in nodes:
                    if nodes[node] != index:
                        met.append(node)
                elif node is not None:
                    nodes[node] = index
                    if type(node) in _ORDINARY_TYPES:
                        pending.append(node)
                    elif type(node) is _LEAF_TYPE:
                        self._note_leaf(node, index)
                    else:
                        pending.append(node)
                        self._note(node)
        if met:
            self._share(met)
        cut_into_pieces(pending[1:])

    def _share(self, pending: list[Any]) -> None:
        """All that lies below a node that two objectives lead to is linked to several."""
        nodes = self.nodes
        for node in pending:
            if node is not None and nodes[node] != SEVERAL:
                nodes[node] = SEVERAL
                pending += [child for child, _ in node.next_functions]
                if node in self._leaves:
                    self.owners[self._leaves[node]] = SEVERAL

    def _note_leaf(self, node: Any, index: int) -> None:
        references, leaf = _references(node), node.variable
        if not leaf.requires_grad:  # It was frozen after the forward pass.
            return
        is_plain = type(leaf) is Tensor and not has_user_hooks(leaf)
        if is_plain and references <= _references_when_abandoned():
            self.abandoned.append(leaf)
        else:
            self._leaves[node] = leaf
            self._link(leaf, index)

    def _link(self, leaf: Tensor, index: int) -> None:
        if self.owners.setdefault(leaf, index) != index:
            self.owners[leaf] = SEVERAL

    def _note(self, node: Any) -> None:
        kind = _kind(type(node))
        if kind != _ORDINARY:
            self.has_functions = True
            self.collectives += kind == _COLLECTIVE
            self.compiled += [node] if kind == _COMPILED else []
            self.opaque += [node] if _is_opaque(node) else []


def _references(node: Any) -> int:
    return sys.getrefcount(node.variable)


@cache
def _references_when_abandoned() -> int:
    """The count depends on the versions of Python and torch, so it is tried out."""
    with torch.inference_mode(False), torch.enable_grad():
        node: Any = torch.ones((), device="cpu", requires_grad=True).neg().grad_fn
    return _references(node.next_functions[0][0])


def _is_opaque(node: Any) -> bool:
    function = getattr(node, "_forward_cls", None)
    if function is None:
        return type(node).__name__ == "CppFunction"
    if function.__module__.startswith(_RERUNNABLE):
        return False
    keeps = any(not isinstance(value, (int, float, str)) for value in vars(node).values())
    try:
        return keeps or bool(node._raw_saved_tensors)
    except RuntimeError:  # The graph was freed, which its next pass will say more clearly.
        return False


def _own_node(loss: Tensor) -> Any:
    """Where a loss's own graph starts. ``torch.stack(losses) / k`` does not link the losses."""
    node: Any = loss.grad_fn
    if type(node).__name__ != "UnbindBackward0":
        return node
    below = node.next_functions[0][0]
    while type(below).__name__.startswith(_ELEMENTWISE):
        inputs = [child for child, _ in below.next_functions if child is not None]
        if len(inputs) != 1:
            return node
        below = inputs[0]
    # One entry would have been broadcast.
    if type(below).__name__ != "StackBackward0" or len(parts := below.next_functions) < 2:
        return node
    return parts[loss.output_nr][0] or node


def _kind(node_type: type) -> int:
    name, function = node_type.__name__, getattr(node_type, "_forward_cls", None)
    if name == "CompiledFunctionBackward":
        return _COMPILED
    if _talks_to_other_ranks(name, function):
        return _COLLECTIVE
    if function is not None or name == "CppFunction":
        return _FUNCTION
    _ORDINARY_TYPES.add(node_type)
    return _ORDINARY


@lru_cache(maxsize=256)
def _talks_to_other_ranks(name: str, function: Any) -> bool:
    """Judge a node by its name, its module, and the names that its own ``backward`` uses."""
    if getattr(function, "__module__", "") == "torch.distributed.nn.functional":
        return True
    code = getattr(getattr(function, "backward", None), "__code__", None)
    words = " ".join([name, *getattr(code, "co_names", ())]).lower().replace("_", "")
    return any(collective.replace("_", "") in words for collective in _COLLECTIVES)
