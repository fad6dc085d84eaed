"""A level's nodes, together with those that `drop_duplicates` left to a finer level."""

import numpy as np

from reconcile.hierarchy._base import Hierarchy
from reconcile.hierarchy._cross_temporal import CrossTemporalHierarchy
from reconcile.hierarchy._key_codes import NULL, group_ids
from reconcile.linalg import Array


def whole_level(hierarchy: Hierarchy, level: str) -> Array:
    """Return the positions of a level's nodes, and of a stand-in for each that was dropped.

    A state with one store is dropped as a duplicate of that store, which then stands in for it.
    """
    nodes = hierarchy.labels.levels[level]
    if not isinstance(hierarchy, CrossTemporalHierarchy):
        return _with_stand_ins(hierarchy, nodes)
    width = hierarchy.grid.width
    series = _with_stand_ins(hierarchy.cross_sectional, np.unique(nodes // width))
    slots = np.unique(nodes % width)
    return (series[:, None] * width + slots).ravel()


def _with_stand_ins(hierarchy: Hierarchy, nodes: Array) -> Array:
    """Add the stand-ins to the nodes of a cross-sectional level."""
    keys = hierarchy.labels.keys
    n_leaves_of_node = np.diff(hierarchy.constraints.summing.indptr)
    if keys is None or n_leaves_of_node[nodes].sum() >= hierarchy.n_bottom:
        return nodes
    # Group all nodes by the level's keys. A stand-in covers a group that the level lacks.
    is_level_key = (keys.codes[:, nodes] != NULL).any(axis=1)
    codes = keys.codes[is_level_key]
    group = group_ids(codes)
    n_leaves_of_group = np.bincount(group[hierarchy.bottom], minlength=group.max() + 1)
    has_level_keys = (codes != NULL).all(axis=0)
    covers_group = n_leaves_of_node == n_leaves_of_group[group]
    is_in_missing_group = ~np.isin(group, group[nodes])
    candidates = np.flatnonzero(has_level_keys & covers_group & is_in_missing_group)
    _, first_of_group = np.unique(group[candidates], return_index=True)
    return np.union1d(nodes, candidates[first_of_group])
