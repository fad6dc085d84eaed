"""Finds the nodes, and what each one sums, from key columns and the levels of a formula."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from reconcile._messages import listed
from reconcile._typing import Keys
from reconcile.exceptions import InputError
from reconcile.hierarchy._formula import Level, parse_formula
from reconcile.hierarchy._key_codes import (
    NULL,
    KeyCodes,
    encode_keys,
    first_rows,
    group_ids,
    key_columns,
)
from reconcile.hierarchy._labels import made_unique
from reconcile.linalg import Array, Sparse


class KeyedNodes(NamedTuple):
    """The nodes that some keys give, with the upper ones first. `find_nodes` makes it.

    Attributes
    ----------
    aggregation : sparse matrix of shape (upper, bottom)
    keys : KeyCodes
        The keys of every node. Those that a node sums over are NULL.
    levels : dict
        The positions of each level's nodes, top first.
    """

    aggregation: Sparse
    keys: KeyCodes
    levels: dict[str, Array]


def read_keys(keys: Keys, formula: str | None) -> tuple[KeyCodes, list[Level]]:
    """Return the codes of the columns that a formula uses, and its levels.

    Without a formula, all the columns nest in their order.
    """
    columns = key_columns(keys)
    names = list(columns)
    if not names or not len(columns[names[0]]):
        raise ValueError("keys is empty. It needs a key column, and a row for each bottom series.")
    if formula is None:
        levels = [tuple(names[:depth]) for depth in range(len(names) + 1)]
    else:
        levels = parse_formula(formula, names)
    return encode_keys(columns, levels[-1]), levels


def find_nodes(keys: KeyCodes, levels: list[Level], drop_duplicates: bool) -> KeyedNodes:
    """Return the nodes of every level. The rows of `keys` may repeat, and may include aggregates.

    `drop_duplicates` keeps only the finest of the nodes that sum the same leaves.
    """
    keys = keys.take(first_rows(group_ids(keys.codes)))
    _require_bottom_series(keys)
    leaves = np.flatnonzero(~_is_refined(keys.codes))
    # Which keys each level has, with shape (levels, keys).
    keys_by_level = np.array([[name in level for name in keys.columns] for level in levels])

    sums_by_level = []
    codes_by_level = []
    for is_level_key in keys_by_level[:-1]:
        sums, codes = _level_nodes(keys.codes, leaves, is_level_key, keys_by_level)
        sums_by_level.append(sums)
        codes_by_level.append(codes)
    codes_by_level.append(keys.codes[:, leaves])
    aggregation = sparse.vstack(sums_by_level, format="csr")
    node_keys = keys._replace(codes=np.hstack(codes_by_level))
    level_of_node = np.repeat(np.arange(len(levels)), [codes.shape[1] for codes in codes_by_level])

    if drop_duplicates:
        is_kept = _is_finest_copy(aggregation)
        aggregation = aggregation[is_kept[: aggregation.shape[0]]]
        node_keys = node_keys.take(is_kept)
        level_of_node = level_of_node[is_kept]
    return KeyedNodes(aggregation, node_keys, _positions_by_level(levels, level_of_node))


def _require_bottom_series(keys: KeyCodes) -> None:
    """Raise if no row has any key, so that each of them is the grand total."""
    if np.any(keys.codes != NULL):
        return
    columns = f"key column {listed(keys.columns)} is"
    if len(keys.columns) > 1:
        columns = f"key columns {listed(keys.columns)} are"
    # Values that no code points to were read as blanks or as markers of a total.
    if any(len(values) for values in keys.values):
        cause = "blank or marked as a total in every row"
        advice = "Add the rows of the series below the total"
    else:
        cause = "empty in every row"
        advice = "Fill in each row's series"
    raise InputError(
        f"The {columns} {cause}, so there is no bottom series. {advice}, or use other columns as "
        "keys.",
        kind="empty_keys",
        subject=list(keys.columns),
    )


def _positions_by_level(levels: list[Level], level_of_node: Array) -> dict[str, Array]:
    """Name the levels that have any nodes, and give their positions. `level_of_node` is sorted."""
    names = made_unique(["/".join(level) or "total" for level in levels])
    edges = np.searchsorted(level_of_node, np.arange(len(levels) + 1))
    positions = {}
    for name, start, stop in zip(names, edges[:-1], edges[1:], strict=True):
        if stop > start:
            positions[name] = np.arange(start, stop)
    return positions


def _is_refined(codes: Array) -> Array:
    """Mark the rows for which another row has the same keys and more. They are aggregates."""
    is_filled = codes != NULL
    is_refined = np.zeros(codes.shape[1], dtype=bool)
    if is_filled.all():
        return is_refined
    # A pattern is a set of keys that are filled. There are few, however many rows there are.
    pattern_of_row = group_ids(is_filled.astype(np.int8))
    patterns = is_filled[:, first_rows(pattern_of_row)].T
    for index, pattern in enumerate(patterns):
        is_finer = patterns[:, pattern].all(axis=1) & (patterns.sum(axis=1) > pattern.sum())
        if is_finer.any():
            ids = group_ids(codes[pattern])
            has_pattern = pattern_of_row == index
            is_refined[has_pattern] = np.isin(ids[has_pattern], ids[is_finer[pattern_of_row]])
    return is_refined


def _level_nodes(
    codes: Array, leaves: Array, is_level_key: Array, keys_by_level: Array
) -> tuple[Sparse, Array]:
    """Return one level's sums, of shape (its nodes, leaves), and codes, of shape (keys, its nodes).

    `codes` has the table's distinct rows, of which those at `leaves` are the bottom series.
    """
    node_of_row = group_ids(codes[is_level_key])
    node_codes = codes[:, first_rows(node_of_row)].astype(np.int32, copy=False)
    node_codes[~is_level_key] = NULL
    node_of_leaf = node_of_row[leaves]
    is_kept = np.zeros(node_codes.shape[1], dtype=bool)
    is_kept[node_of_leaf] = True
    if codes.min() == NULL:
        # A branch that ends early would otherwise repeat its leaf, or a node further up.
        ends_here = np.all(codes[~is_level_key][:, leaves] == NULL, axis=0)
        is_kept[node_of_leaf[ends_here]] = False
        for is_coarser_key in _coarser_levels(is_level_key, keys_by_level):
            is_kept &= np.any(node_codes[is_level_key & ~is_coarser_key] != NULL, axis=0)

    n_leaves = len(leaves)
    entries = (np.ones(n_leaves), node_of_leaf, np.arange(n_leaves + 1, dtype=np.int32))
    sums = sparse.csc_array(entries, shape=(len(is_kept), n_leaves)).tocsr()
    if is_kept.all():
        return sums, node_codes
    return sums[is_kept], node_codes[:, is_kept]


def _coarser_levels(is_level_key: Array, keys_by_level: Array) -> Array:
    """Return the rows of `keys_by_level` that have only part of a level's keys, and no others."""
    has_other_keys = keys_by_level[:, ~is_level_key].any(axis=1)
    has_fewer_keys = keys_by_level.sum(axis=1) < is_level_key.sum()
    return keys_by_level[has_fewer_keys & ~has_other_keys]


def _is_finest_copy(aggregation: Sparse) -> Array:
    """Mark the last of each set of nodes that have the same leaves. The upper nodes come first.

    Each leaf gets 128 random bits, and a node's fingerprint is the sum of those of its leaves.
    """
    rng = np.random.default_rng(0)
    of_leaves = rng.integers(2**64, size=(aggregation.shape[1], 2), dtype=np.uint64)
    of_upper = np.add.reduceat(of_leaves[aggregation.indices], aggregation.indptr[:-1], axis=0)
    last_node_first = np.vstack([of_upper, of_leaves])[::-1]
    _, first_copies = np.unique(last_node_first, axis=0, return_index=True)
    is_kept = np.zeros(len(last_node_first), dtype=bool)
    is_kept[first_copies] = True
    return is_kept[::-1]
