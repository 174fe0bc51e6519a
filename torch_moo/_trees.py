"""Walk a batch, or a model's output, however its dictionaries, lists and tuples are nested."""

import copy
from collections import UserDict
from collections.abc import Callable, Mapping
from typing import Any


def tree_map(
    function: Callable[..., Any], *trees: Any, is_leaf: Callable[[Any], bool] | None = None
) -> Any:
    """Return a tree like the first, whose leaves are ``function`` of the trees' matching leaves.

    A leaf is anything but a mapping, a list or a tuple, or whatever ``is_leaf`` accepts. Named
    tuples and subclasses of ``dict`` and ``UserDict``, such as Hugging Face's ``ModelOutput`` and
    ``BatchEncoding``, keep their types. torch's own tree map is private, and stops at those.
    """
    first = trees[0]
    if not isinstance(first, Mapping | list | tuple) or (is_leaf and is_leaf(first)):
        return function(*trees)
    if isinstance(first, Mapping):
        mapped = copy.copy(first) if isinstance(first, dict | UserDict) else {}
        for key in first:
            mapped[key] = tree_map(function, *(tree[key] for tree in trees), is_leaf=is_leaf)
        return mapped
    items = [tree_map(function, *parts, is_leaf=is_leaf) for parts in zip(*trees, strict=True)]
    return type(first)(*items) if hasattr(first, "_fields") else type(first)(items)


def tree_leaves(tree: Any) -> list[Any]:
    """Return the leaves in order."""
    leaves: list[Any] = []
    tree_map(lambda leaf: leaves.append(leaf) or leaf, tree)  # type: ignore[func-returns-value]
    return leaves
