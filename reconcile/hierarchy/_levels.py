"""The levels of a cross-sectional hierarchy, as `{name: positions}`: read, or else inferred."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from reconcile._frames import label_text, label_texts, selected_keys
from reconcile._messages import listed
from reconcile._typing import Levels, NodeSelector
from reconcile.linalg import Array, Constraints


def numbered_levels(upper: Array, starts: Sequence[int] | Array, bottom: Array) -> dict[str, Array]:
    """Return "level0", "level1", ... for the runs of `upper` from `starts`, and then "bottom"."""
    levels = {}
    if len(upper):
        for number, positions in enumerate(np.split(upper, starts[1:])):
            levels[f"level{number}"] = positions
    levels["bottom"] = np.sort(bottom)
    return levels


def infer_levels(constraints: Constraints) -> dict[str, Array]:
    """Cut the upper rows into runs in which no two rows share a leaf."""
    aggregation = constraints.aggregation
    last_row_of_leaf = np.full(aggregation.shape[1], -1)
    starts = [0]
    for row in range(aggregation.shape[0]):
        leaves = aggregation.indices[aggregation.indptr[row] : aggregation.indptr[row + 1]]
        if last_row_of_leaf[leaves].max(initial=-1) >= starts[-1]:
            starts.append(row)
        last_row_of_leaf[leaves] = row
    return numbered_levels(constraints.upper, starts, constraints.bottom)


def read_levels(
    levels: Levels, constraints: Constraints, names: list[str] | None
) -> dict[str, Array]:
    """Read `{level: positions or names}`, or a level name for each node or each upper node.

    Bottom nodes that are in no level go into one called "bottom".
    """
    if not isinstance(levels, Mapping):
        levels = _positions_by_label(levels, constraints)
    index = pd.Index(names or [], dtype=object)
    positions_by_level = {}
    n_levels_of_node = np.zeros(constraints.n_nodes, dtype=int)
    for level, members in levels.items():
        positions = _member_positions(level, members, index, constraints.n_nodes)
        positions_by_level[label_text(level)] = positions
        np.add.at(n_levels_of_node, positions, 1)

    is_wrong = n_levels_of_node != 1
    is_wrong[constraints.bottom] = n_levels_of_node[constraints.bottom] > 1
    if is_wrong.any():
        wrong = listed(np.flatnonzero(is_wrong).tolist())
        raise ValueError(f"Each node must be in one level, which fails at position {wrong}.")
    left_over = np.flatnonzero(n_levels_of_node == 0)
    if len(left_over):
        bottom = np.union1d(positions_by_level.get("bottom", []), left_over)
        positions_by_level["bottom"] = bottom.astype(np.intp)
    return positions_by_level


def _positions_by_label(level_names: Iterable[str], constraints: Constraints) -> dict[str, Array]:
    """Group the nodes by a level name for each of them, or for each upper one."""
    labels = np.array(label_texts(level_names), dtype=object)
    if len(labels) == constraints.n_nodes:
        positions = np.arange(constraints.n_nodes)
    elif len(labels) == len(constraints.upper):
        positions = constraints.upper
    else:
        raise ValueError(
            f"levels has {len(labels)} entries. Pass a level name for each of the "
            f"{constraints.n_nodes} nodes, or a mapping {{level: positions}}."
        )
    return {label: positions[labels == label] for label in dict.fromkeys(labels)}


def _member_positions(level: str, members: NodeSelector, names: pd.Index, n_nodes: int) -> Array:
    """Return the positions of a level's nodes, which are given by position or by name."""
    advice = "Give positions, or entries of names."
    given = np.atleast_1d(selected_keys(members))
    if not len(given):
        raise ValueError(f"Level {level!r} is empty. {advice}")
    positions = given
    if given.dtype.kind not in "iu":
        positions = names.get_indexer(label_texts(given))
    unknown = given[(positions < 0) | (positions >= n_nodes)].tolist()
    if unknown:
        raise ValueError(f"Level {level!r} has unknown nodes: {listed(unknown)}. {advice}")
    return positions.astype(np.intp)
