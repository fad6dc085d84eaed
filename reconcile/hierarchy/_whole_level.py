"""A level's nodes, with those that `drop_duplicates` left to a finer level."""

import numpy as np

from reconcile.hierarchy._base import Hierarchy
from reconcile.hierarchy._cross_temporal import CrossTemporalHierarchy
from reconcile.hierarchy._key_codes import NULL, group_ids
from reconcile.linalg import Array


def whole_level(hierarchy: Hierarchy, level: str) -> Array:
    """Return the level, and the only child of each of its nodes that was dropped for it."""
    nodes, width = hierarchy.labels.levels[level], hierarchy.grid.width
    if not isinstance(hierarchy, CrossTemporalHierarchy):
        return _with_stand_ins(hierarchy, nodes)
    series = _with_stand_ins(hierarchy.cross_sectional, np.unique(nodes // width))
    return (series[:, None] * width + np.unique(nodes % width)).ravel()


def _with_stand_ins(hierarchy: Hierarchy, nodes: Array) -> Array:
    keys, counts = hierarchy.labels.keys, np.diff(hierarchy.constraints.summing.indptr)
    if keys is None or counts[nodes].sum() >= hierarchy.n_bottom:
        return nodes
    codes = keys.codes[(keys.codes[:, nodes] != NULL).any(axis=1)]
    group = group_ids(codes)
    sizes = np.bincount(group[hierarchy.bottom], minlength=group.max() + 1)
    is_whole = (
        (codes != NULL).all(axis=0) & (counts == sizes[group]) & ~np.isin(group, group[nodes])
    )
    found = np.flatnonzero(is_whole)
    return np.union1d(nodes, found[np.unique(group[found], return_index=True)[1]])
