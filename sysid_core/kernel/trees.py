"""Nested tuples and named tuples, treated as a collection of leaves."""

from collections.abc import Callable
from typing import Any


def map_leaves(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """Apply `function` to matching leaves, in order. None stays None."""
    if tree is None:
        return None
    if not isinstance(tree, tuple):
        return function(tree, *others)
    if others:
        items = [map_leaves(function, *branches) for branches in zip(tree, *others, strict=True)]
    else:  # Every launch comes this way, and zip would triple its time.
        items = [map_leaves(function, branch) for branch in tree]
    return tuple(items) if type(tree) is tuple else type(tree)(*items)


def leaves(tree: Any) -> list[Any]:
    if isinstance(tree, tuple):
        return [leaf for branch in tree for leaf in leaves(branch)]
    return [] if tree is None else [tree]
