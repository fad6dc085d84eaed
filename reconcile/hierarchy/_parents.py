"""Turns links from children to parents into an aggregation matrix, names and levels."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from scipy import sparse

from reconcile._frames import label_text
from reconcile._messages import listed
from reconcile.hierarchy._levels import numbered_levels
from reconcile.linalg import Array, Sparse

_NO_PARENT = -1
_MOST_LISTED_IN_CYCLE = 12


@runtime_checkable
class _HasItems(Protocol):
    """A mapping, or something like one, such as a pandas Series."""

    def items(self) -> Iterable[tuple[Any, Any]]: ...
    def __len__(self) -> int: ...


def from_parent_links(parents: Mapping[Any, Any]) -> tuple[Sparse, list[str], dict[str, Array]]:
    """Return the aggregation matrix, the names and the levels of a forest `{child: parent}`.

    The upper nodes come first, by depth, and then the leaves.
    """
    if not isinstance(parents, _HasItems) or not len(parents):
        raise ValueError("parents must be a mapping {child: parent} with at least one entry.")
    names, parent_of = _number_nodes(parents)
    depths = _depths(parent_of.tolist(), names)
    is_leaf = np.ones(len(names), dtype=bool)
    is_leaf[parent_of[parent_of != _NO_PARENT]] = False
    order = np.lexsort((depths, is_leaf))
    n_upper = int((~is_leaf).sum())

    aggregation = _aggregation(parent_of, order, n_upper)
    level_starts = np.flatnonzero(np.diff(depths[order[:n_upper]], prepend=-1))
    levels = numbered_levels(np.arange(n_upper), level_starts, np.arange(n_upper, len(names)))
    return aggregation, names[order].tolist(), levels


def _links(parents: _HasItems) -> Iterator[tuple[Hashable, Hashable]]:
    """Yield each child with each of its parents. A root's parent is None or another null."""
    for child, given in parents.items():
        if isinstance(given, list):  # darts gives each child a list of parents.
            for parent in given or [None]:
                yield child, parent
        else:
            yield child, given


def _number_nodes(parents: _HasItems) -> tuple[Array, Array]:
    """Return the nodes' names in order of first mention, and the position of each one's parent."""
    position_of: dict[Hashable, int] = {}
    links: dict[int, int] = {}
    for child, parent in _links(parents):
        child_position = position_of.setdefault(child, len(position_of))
        if parent is None or pd.isna(parent) is True:
            continue
        parent_position = position_of.setdefault(parent, len(position_of))
        if links.setdefault(child_position, parent_position) != parent_position:
            raise ValueError(f"{child!r} has two parents. For crossed groups, use from_keys.")
    names = np.array([label_text(name) for name in position_of], dtype=object)
    parent_of = np.full(len(names), _NO_PARENT)
    parent_of[list(links)] = list(links.values())
    return names, parent_of


def _depths(parent_of: list[int], names: Array) -> Array:
    """Return each node's number of ancestors, or raise if the links form a cycle."""
    depth_of = {_NO_PARENT: -1}
    for start in range(len(parent_of)):
        # Climb to a node of known depth. The dict keeps the path in order, and is quick to search.
        path: dict[int, None] = {}
        node = start
        while node not in depth_of:
            if node in path:
                climbed = list(path)
                cycle = names[[*climbed[climbed.index(node) :], node]]
                raise ValueError(
                    f"The parents form a cycle: {listed(cycle, _MOST_LISTED_IN_CYCLE)}. "
                    "Remove one link."
                )
            path[node] = None
            node = parent_of[node]
        for steps, descendant in enumerate(reversed(path), 1):
            depth_of[descendant] = depth_of[node] + steps
    return np.array([depth_of[node] for node in range(len(parent_of))])


def _aggregation(parent_of: Array, order: Array, n_upper: int) -> Sparse:
    """Return the (upper, leaves) matrix with a 1 for each ancestor, for the nodes in `order`."""
    new_position = np.argsort(order)
    n_leaves = len(order) - n_upper
    rows = []
    columns = []
    # All leaves climb together, a generation at a time.
    leaves = np.arange(n_leaves)
    ancestors = order[n_upper:]
    while len(leaves):
        ancestors = parent_of[ancestors]
        has_ancestor = ancestors != _NO_PARENT
        ancestors = ancestors[has_ancestor]
        leaves = leaves[has_ancestor]
        rows.append(new_position[ancestors])
        columns.append(leaves)
    places = (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array((np.ones(len(places[0])), places), shape=(n_upper, n_leaves))
