"""Nested tuples and named tuples, treated as a collection of leaves."""

from collections.abc import Callable
from typing import Any


def map_leaves(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """Apply `function` to matching leaves, in order. None stays None."""
    if tree is None:
        return None
    if not isinstance(tree, tuple):
        return function(tree, *others)
    items = [map_leaves(function, *branches) for branches in zip(tree, *others, strict=True)]
    return type(tree)(*items) if hasattr(tree, "_fields") else tuple(items)


def leaves(tree: Any) -> list[Any]:
    found: list[Any] = []
    map_leaves(found.append, tree)
    return found
