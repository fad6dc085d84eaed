"""The groups of nodes that `by=` asks for."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from reconcile._validation import Columns
from reconcile.hierarchy import CrossTemporalHierarchy, Hierarchy
from reconcile.linalg import Array


class _Partition(NamedTuple):
    """One way to split the nodes: node i is in the group called `labels[group_of_node[i]]`."""

    labels: Sequence[object]
    group_of_node: Array


def node_groups(
    columns: Columns, by: list[str], nodes: Array
) -> Iterator[tuple[dict[str, object], Array]]:
    """Split `nodes` by all the groupings at once, and yield each group's labels and nodes.

    The labels are a dict such as {"level": "state", "order": 12}. Empty groups are left out.
    """
    if not by:
        yield {}, nodes
        return
    partitions = [_partition(columns, grouping) for grouping in by]
    codes = np.array([partition.group_of_node[nodes] for partition in partitions])
    combinations, group_of_node = np.unique(codes, axis=1, return_inverse=True)
    group_of_node = group_of_node.ravel()
    sorted_by_group = nodes[np.argsort(group_of_node, kind="stable")]
    group_ends = np.cumsum(np.bincount(group_of_node))
    groups = np.split(sorted_by_group, group_ends[:-1])
    for combination, members in zip(combinations.T, groups, strict=True):
        labels = {}
        for grouping, partition, code in zip(by, partitions, combination, strict=True):
            labels[grouping] = partition.labels[code]
        yield labels, members


def _partition(columns: Columns, grouping: str) -> _Partition:
    hierarchy = columns.hierarchy
    grid = hierarchy.grid
    if grouping == "node":
        return _Partition(columns.names, np.arange(hierarchy.n_nodes))
    if grouping == "slot":  # A slot is counted within its order, from 1.
        order_of_slot = grid.order_of_slot()
        first_of_order = np.searchsorted(order_of_slot, order_of_slot)
        place_in_order = np.arange(grid.width) - first_of_order
        return _Partition(range(1, grid.width + 1), np.tile(place_in_order, grid.n_series))
    if grouping == "order":
        return _Partition(list(grid.order_slots), np.tile(grid.order_of_slot(), grid.n_series))
    if grouping == "series_level":
        return _by_series_level(hierarchy)
    return _by_level(hierarchy)


def _by_level(hierarchy: Hierarchy) -> _Partition:
    return _Partition(list(hierarchy.labels.levels), hierarchy.labels.level_of_node)


def _by_series_level(hierarchy: Hierarchy) -> _Partition:
    """Split by the level of each node's series, whatever its temporal order."""
    if isinstance(hierarchy, CrossTemporalHierarchy):
        names, level_of_series = _by_level(hierarchy.cross_sectional)
        return _Partition(names, np.repeat(level_of_series, hierarchy.grid.width))
    if hierarchy.grid.n_series == 1:
        return _Partition(["total"], np.zeros(hierarchy.n_nodes, dtype=np.intp))
    return _by_level(hierarchy)
