"""Builds a cross-sectional hierarchy from the series in a table, and finds each one's node."""

from itertools import combinations

import numpy as np
import pandas as pd

from reconcile._frames import label_texts
from reconcile._messages import listed, warn
from reconcile._typing import Names
from reconcile.hierarchy import (
    NULL,
    CrossSectionalHierarchy,
    KeyCodes,
    Level,
    find_nodes,
    first_rows,
    group_ids,
    hierarchy_from_parts,
    upper_first,
)
from reconcile.linalg import Array
from reconcile.tables._forms import as_list

_USUAL_MARKERS = {"all", "(all)", "total", "__total", "<aggregated>", "*", "null", "\\n"}


def without_markers(keys: KeyCodes, markers: Names) -> KeyCodes:
    """Turn blank keys and markers into nulls. The usual ones count only where nothing is blank."""
    texts = [
        np.array([text.strip() for text in label_texts(values)] + [""], dtype=object)
        for values in keys.values
    ]
    blank = np.array([own[codes] == "" for own, codes in zip(texts, keys.codes, strict=True)])
    if markers is not None or not blank.any():
        given = (
            None
            if markers is None
            else set(label_texts([markers] if np.isscalar(markers) else as_list(markers)))
        )
        for row, (own, codes) in enumerate(zip(texts, keys.codes, strict=True)):
            marked = [
                text.lower() in _USUAL_MARKERS if given is None else text in given for text in own
            ]
            blank[row] |= np.array(marked)[codes]
    return keys._replace(codes=np.where(blank, NULL, keys.codes).astype(np.int32))


def in_terms_of(keys: KeyCodes, known: KeyCodes) -> KeyCodes:
    """Recode `keys` with the values of `known`, and any new ones after them. Text decides."""
    values, codes = [], []
    for own, old, its_codes in zip(keys.values, known.values, keys.codes, strict=True):
        labels = pd.factorize(np.array(label_texts(old) + label_texts(own), dtype=object))[0]
        first = first_rows(labels)
        position = np.where(first < len(old), first, len(old) + np.cumsum(first >= len(old)) - 1)
        added = [own[at - len(old)] for at in first[first >= len(old)]]
        values.append(pd.Series([*old, *added]).convert_dtypes().array if added else old)
        codes.append(np.append(position[labels[len(old) :]], NULL)[its_codes])
    return KeyCodes(keys.columns, values, np.array(codes, dtype=np.int32))


def find(wanted: Array, among: Array) -> Array:
    """Return where each column of codes is in `among`, or −1."""
    ids = group_ids(np.hstack([among, wanted]))
    position = np.full(ids.max() + 1, -1)
    position[ids[: among.shape[1]]] = np.arange(among.shape[1])
    return position[ids[among.shape[1] :]]


def from_series(keys: KeyCodes, levels: list[Level]) -> CrossSectionalHierarchy:
    """Return the hierarchy of exactly these series, without the sums that the table lacks."""
    nodes = find_nodes(keys, levels, drop_duplicates=False)
    n_upper, positions = nodes.aggregation.shape[0], find(keys.codes, nodes.keys.codes)
    if (positions < 0).any():
        raise ValueError(
            f"The structure has no level for {listed(keys.take(positions < 0).to_names())}. A row "
            "must fill every key that its keys nest in; cross keys with '*' if they do not nest."
        )
    _require_disjoint(nodes.keys.take(np.arange(n_upper, nodes.keys.codes.shape[1])))
    kept = np.zeros(nodes.keys.codes.shape[1], dtype=bool)
    kept[positions] = True
    renumbered = np.cumsum(kept) - 1
    groups = {name: renumbered[at[kept[at]]] for name, at in nodes.levels.items() if kept[at].any()}
    return hierarchy_from_parts(
        upper_first(nodes.aggregation[kept[:n_upper]]), None, groups, nodes.keys.take(kept)
    )


def changed_series(
    old: CrossSectionalHierarchy,
    keys: KeyCodes,
    levels: list[Level],
    has_ended: Array,
    *,
    says_so: bool,
) -> tuple[CrossSectionalHierarchy, Array] | None:
    """Return the hierarchy of the forecasts, and each series' place in the old one or −1.

    Bottom series with no rows are dropped if they have ended, or moved to another parent. This
    returns None if nothing has changed.
    """
    known = old.labels.keys
    assert known is not None
    is_new, is_present = find(keys.codes, known.codes) < 0, find(known.codes, keys.codes) >= 0
    absent, ended = old.bottom[~is_present[old.bottom]], np.zeros(old.n_nodes, dtype=bool)
    ended[absent] = has_ended[absent]
    # A key that another nests in can change while the series stays the same.
    is_inner = [
        not all(name in level for level in levels if other in level)
        for name in keys.columns
        for other in keys.columns
        if other != name
    ]
    inner = (
        np.reshape(is_inner, (len(keys.columns), -1)).all(axis=1)
        if is_inner
        else np.ones(1, dtype=bool)
    )
    arrived = keys.codes[:, is_new & (keys.codes != NULL).all(axis=0)]
    came_from = (
        np.append(absent, -1)[find(arrived[inner], known.codes[inner][:, absent])]
        if arrived.size
        else absent[:0]
    )
    if says_so and (ended & ~np.isin(np.arange(old.n_nodes), came_from)).any():
        warn(
            f"{old.labels.listed(np.setdiff1d(np.flatnonzero(ended), came_from))} have neither "
            "forecasts nor a last actual, so they are taken to have ended. Say what they are "
            "with absent=."
        )
    if len(moved := came_from[came_from >= 0]):
        ended[moved] = True
        warn(
            f"{old.labels.listed(moved)} are taken to have moved to "
            f"{listed(keys._replace(codes=arrived[:, came_from >= 0]).to_names())}."
        )
    if not is_new.any() and not ended.any():
        return None
    kept = is_present | (abs(old.constraints.summing) @ ~ended[old.bottom] > 0)
    new = from_series(
        keys._replace(codes=np.hstack([known.codes[:, kept], keys.codes[:, is_new]])), levels
    )
    assert new.labels.keys is not None
    source = find(new.labels.keys.codes, known.codes)
    if len(moved):
        source[find(arrived[:, came_from >= 0], new.labels.keys.codes)] = moved
    return new, source


def by_name(keys: KeyCodes, hierarchy: CrossSectionalHierarchy) -> Array:
    """Return the node of each series, whose one key is a node name."""
    names = np.array([*label_texts(keys.values[0]), ""], dtype=object)[keys.codes[0]]
    positions = hierarchy.labels.index.get_indexer(names)
    if (positions < 0).any():
        raise ValueError(
            f"Column {keys.columns[0]!r} has names that the hierarchy lacks: "
            f"{listed(names[positions < 0])}. Its names begin {listed(hierarchy.names[:3])}."
        )
    return positions


def _require_disjoint(leaves: KeyCodes) -> None:
    """Margins of crossed keys, with no row for their cells, would each count as a leaf."""
    present = leaves.codes != NULL
    pattern = group_ids(present.astype(np.int8))
    for one, other in combinations(first_rows(pattern), 2):
        shared = leaves.codes[present[:, one] & present[:, other]]
        ours, theirs = pattern == pattern[one], pattern == pattern[other]
        if (meets := find(shared[:, ours], shared[:, theirs])).max() >= 0:
            pair = [np.flatnonzero(ours)[meets.argmax()], np.flatnonzero(theirs)[meets.max()]]
            raise ValueError(
                f"The series {listed(leaves.take(np.array(pair)).to_names())} overlap, and the "
                "table has no rows for their parts. Add the bottom series; their forecasts may "
                "be null."
            )
