"""Keep a very deep graph from overflowing the stack when it is freed.

torch frees a graph in a loop, but nodes that Python has seen free each other recursively. So some
nodes get a catch. When such a node goes, its children wait here until the next walk over a graph.
Their saved tensors have gone with the backward pass by then.
"""

import random
from collections import deque
from typing import Any

_SAFE = 1000  # nodes
_PIECE = 32  # nodes between two catches, on average

_waiting: deque[Any] = deque()


class _Catch:
    def __init__(self, children: Any) -> None:
        self._children, self._put = children, _waiting.append

    def __del__(self) -> None:
        self._put(self._children)


def cut_into_pieces(nodes: list[Any]) -> None:
    """They are chosen at random, since one path through a regular graph might miss any pattern."""
    while _waiting:
        _waiting.clear()
    if len(nodes) > _SAFE:
        for node in random.Random(0).sample(nodes, len(nodes) // _PIECE):
            node.metadata.setdefault("torch_moo", _Catch(node.next_functions))
