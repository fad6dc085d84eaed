"""Finds the nodes, and what each one sums, from key columns and the levels of a formula."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from reconcile._typing import Keys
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
    aggregation: Sparse
    keys: KeyCodes
    levels: dict[str, Array]


def read_keys(keys: Keys, formula: str | None) -> tuple[KeyCodes, list[Level]]:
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
    keys = keys.take(first_rows(group_ids(keys.codes)))
    if np.all(keys.codes == NULL):
        raise ValueError("Every key is null. keys needs a row for each bottom series.")
    leaves = np.flatnonzero(~_is_refined(keys.codes))
    masks = np.array([[name in level for name in keys.columns] for level in levels])
    found = [_level_nodes(keys.codes, leaves, mask, masks) for mask in masks[:-1]]
    aggregation = sparse.vstack([sums for sums, _ in found], format="csr")
    codes = [*(level_codes for _, level_codes in found), keys.codes[:, leaves]]
    level_of_node = np.repeat(np.arange(len(levels)), [part.shape[1] for part in codes])
    keys = keys._replace(codes=np.hstack(codes))
    if drop_duplicates:
        kept = _is_finest_copy(aggregation)
        aggregation = aggregation[kept[: aggregation.shape[0]]]
        keys, level_of_node = keys.take(kept), level_of_node[kept]
    names = made_unique(["/".join(level) or "total" for level in levels])
    starts = np.searchsorted(level_of_node, np.arange(len(levels) + 1))
    positions = {name: np.arange(*starts[i : i + 2]) for i, name in enumerate(names)}
    return KeyedNodes(aggregation, keys, {name: at for name, at in positions.items() if len(at)})


def _is_refined(codes: Array) -> Array:
    """Mark the rows for which another row has the same keys and more."""
    present = codes != NULL
    refined = np.zeros(codes.shape[1], dtype=bool)
    if present.all():
        return refined
    pattern_of_row = group_ids(present.astype(np.int8))
    patterns = present[:, first_rows(pattern_of_row)].T
    for index, pattern in enumerate(patterns):
        is_finer = patterns[:, pattern].all(axis=1) & (patterns.sum(axis=1) > pattern.sum())
        if is_finer.any():
            own, finer = pattern_of_row == index, is_finer[pattern_of_row]
            ids = group_ids(codes[pattern])
            refined[own] = np.isin(ids[own], ids[finer])
    return refined


def _level_nodes(codes: Array, leaves: Array, mask: Array, masks: Array) -> tuple[Sparse, Array]:
    """Return the sums and the keys of one level's nodes."""
    ids = group_ids(codes[mask])
    node_codes = np.where(mask[:, None], codes[:, first_rows(ids)], NULL).astype(np.int32)
    of_leaf = ids[leaves]
    kept = np.zeros(node_codes.shape[1], dtype=bool)
    kept[of_leaf] = True
    if codes.min() == NULL:
        # A branch that ends early would otherwise repeat its leaf, or a node further up.
        kept[of_leaf[np.all(codes[~mask][:, leaves] == NULL, axis=0)]] = False
        for coarser in masks[~masks[:, ~mask].any(axis=1) & (masks.sum(axis=1) < mask.sum())]:
            kept &= np.any(node_codes[mask & ~coarser] != NULL, axis=0)
    count = len(leaves)
    sums = sparse.csc_array(
        (np.ones(count), of_leaf.astype(np.int32), np.arange(count + 1, dtype=np.int32)),
        shape=(len(kept), count),
    ).tocsr()
    return (sums, node_codes) if kept.all() else (sums[kept], node_codes[:, kept])


def _is_finest_copy(aggregation: Sparse) -> Array:
    """Mark the last of each set of nodes with the same leaves, by 128-bit random fingerprints."""
    prints = np.random.default_rng(0).integers(
        2**64, size=(aggregation.shape[1], 2), dtype=np.uint64
    )
    upper = np.add.reduceat(prints[aggregation.indices], aggregation.indptr[:-1], axis=0)
    backwards = np.vstack([upper, prints])[::-1]
    kept = np.zeros(len(backwards), dtype=bool)
    kept[np.unique(backwards, axis=0, return_index=True)[1]] = True
    return kept[::-1]
