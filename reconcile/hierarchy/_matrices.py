"""Reads the matrices and parent links that users give into constraints and levels."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from reconcile._frames import (
    label_text,
    label_texts,
    read_numbers,
    read_table,
    repeated,
    selected_keys,
)
from reconcile._messages import listed
from reconcile._typing import Levels
from reconcile.hierarchy._key_codes import key_columns
from reconcile.linalg import Array, Constraints, Sparse, compact, row_dependencies

_GROWTH = 1e4
_EXCHANGES = 20


def read_matrix(matrix: Any, what: str) -> tuple[Sparse, list[str] | None, list[str] | None]:
    """Return a private sparse copy of `matrix`, with its row and column labels if it has any."""
    rows = columns = None
    if isinstance(matrix, pd.DataFrame):
        rows, columns = (
            None if isinstance(axis, pd.RangeIndex) else label_texts(axis) for axis in matrix.axes
        )
        if matrix.shape[1] and all(isinstance(dtype, pd.SparseDtype) for dtype in matrix.dtypes):
            matrix = matrix.sparse.to_coo()
    if not sparse.issparse(matrix) and getattr(matrix, "shape", (1,))[:1] != (0,):
        table = read_table(matrix, what)
        columns = columns if isinstance(matrix, pd.DataFrame) else table.labels
        matrix = table.values
    if matrix.ndim != 2 or not matrix.shape[1] or np.iscomplexobj(matrix):
        raise ValueError(f"{what} must be a real 2-D matrix with at least one column.")
    matrix = compact(sparse.csr_array(matrix, dtype=np.float64, copy=True))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"{what} has NaN or infinite weights. Use 0 where a series takes no part.")
    return matrix, rows, columns


def read_names(names: Iterable[Hashable] | None, n_nodes: int) -> list[str] | None:
    if names is None:
        return None
    texts = [names] if isinstance(names, str) else label_texts(names)
    if len(texts) != n_nodes:
        raise ValueError(
            f"names has {len(texts)} entries but the hierarchy has {n_nodes} nodes. "
            "Name every series, upper and bottom."
        )
    if repeated(texts):
        raise ValueError(f"names must be unique; repeated: {listed(repeated(texts))}.")
    return texts


def from_summing(summing: Sparse) -> Constraints:
    n_nodes, n_bottom = summing.shape
    single = np.flatnonzero(np.diff(summing.indptr) == 1)
    units = single[summing.data[summing.indptr[single]] == 1]
    bottom = np.full(n_bottom, -1)
    # The parent of an only child has the same row, and comes before it.
    np.maximum.at(bottom, summing.indices[summing.indptr[units]], units)
    if bottom.min() < 0:
        hint = "Rows are nodes: pass S.T. For upper rows alone, use CrossSectionalHierarchy(S)."
        raise ValueError(
            f"S has shape {summing.shape}, and no row with a single 1 for the bottom series in "
            f"column {listed(np.flatnonzero(bottom < 0).tolist())}. "
            + (hint if n_nodes < n_bottom else "Add a row for each bottom series.")
        )
    return Constraints(summing[np.setdiff1d(np.arange(n_nodes), bottom)], bottom)


def from_named_summing(table: Any, id: str) -> tuple[Constraints, list[str]]:
    """Read a frame with a row for each series, and a column named after each bottom one."""
    if hasattr(table, "row_labels"):  # hierarchicalforecast's own sparse form.
        names, leaves, summing = (
            table.row_labels,
            table.col_labels,
            sparse.csr_array(table.to_sparse()),
        )
    else:
        columns = key_columns(table)
        if id not in columns and not isinstance(table, pd.DataFrame):
            raise ValueError(
                f"S_df has no column {id!r}. Pass the name of its first column as id=."
            )
        names, leaves = columns.pop(id).to_numpy() if id in columns else table.index, list(columns)
        # One column at a time, since the frame itself may be most of the memory there is.
        entries = [
            (at := np.flatnonzero(own), own[at])
            for own in (read_numbers(c.to_numpy(), "S_df") for c in columns.values())
        ]
        rows, weights = map(np.concatenate, zip(*entries, strict=True))
        starts = np.cumsum([0, *(len(at) for at, _ in entries)])
        summing = sparse.csc_array((weights, rows, starts), shape=(len(names), len(leaves))).tocsr()
    names = read_names(names, len(names))
    assert names is not None
    bottom = pd.Index(names, dtype=object).get_indexer(label_texts(leaves))
    if bottom.min() < 0 or (summing[bottom] != sparse.eye_array(len(bottom))).nnz:
        raise ValueError(
            "Each column of S_df must be named after a row that has a single 1, in that column."
        )
    return Constraints(summing[np.setdiff1d(np.arange(len(names)), bottom)], bottom), names


def from_equations(equations: Sparse) -> tuple[Constraints, Array]:
    """Solve U y = 0 for some of the series. Also return which rows of U are independent."""
    n_nodes = equations.shape[1]
    largest = abs(equations).max(axis=1).toarray().ravel() if equations.shape[0] else np.zeros(0)
    entries = equations.tocoo()
    scaled = sparse.csr_array(
        (entries.data / largest[entries.row], (entries.row, entries.col)), shape=equations.shape
    )
    # A series alone on its side of an equation is the natural aggregate.
    side = 2 * entries.row + (entries.data > 0)
    is_total = np.zeros(n_nodes, dtype=bool)
    is_total[entries.col[np.bincount(side)[side] == 1]] = True
    is_upper, weights = _pivoted(scaled, np.argsort(~is_total, kind="stable"))
    if is_upper.all():
        raise ValueError(
            "The constraints force every series to zero. U needs a row for each constraint and "
            "a column for each series, and fewer independent rows than columns."
        )
    constraints = Constraints(
        -weights[~is_upper][:, is_upper].T, np.flatnonzero(~is_upper), equations
    )
    if is_upper.sum() == equations.shape[0]:
        return constraints, np.ones(equations.shape[0], dtype=bool)
    return constraints, row_dependencies(scaled[:, is_upper], np.arange(len(largest))).basis


def _pivoted(equations: Sparse, order: Array) -> tuple[Array, Sparse]:
    """Solve for the first series in `order`, but not where that multiplies up the weights.

    A chain of ratios does, until the bottom series is lost in the rounding of the upper ones.
    """
    sizes = np.abs(equations.data[equations.data != 0])
    for _ in range(_EXCHANGES):
        is_upper, _, weights = row_dependencies(equations.T, order)
        too_large = abs(weights).max(axis=1).toarray().ravel() * sizes.min(initial=1.0) > _GROWTH
        if not too_large.any():
            break
        is_late = np.isin(order, np.ravel(abs(weights[too_large]).argmax(axis=1)))
        order = np.concatenate([order[~is_late], order[is_late]])
    return is_upper, weights


def from_parent_links(parents: Any) -> tuple[Sparse, list[str], dict[str, Array]]:
    """Return the aggregation matrix, the names and the levels of a forest."""
    if not hasattr(parents, "items") or not len(parents):
        raise ValueError("parents must be a mapping {child: parent} with at least one entry.")
    number: dict[Any, int] = {}
    links: dict[int, int] = {}
    # darts gives each child a list of parents.
    pairs = (
        (child, one)
        for child, own in parents.items()
        for one in (own or [None] if isinstance(own, list) else [own])
    )
    for child, parent in pairs:
        node = number.setdefault(child, len(number))
        if parent is None or pd.isna(parent) is True:
            continue
        if links.setdefault(node, number.setdefault(parent, len(number))) != number[parent]:
            raise ValueError(f"{child!r} has two parents. For crossed groups, use from_keys.")
    names = np.array([label_text(name) for name in number], dtype=object)
    parent_of = np.full(len(names), -1)
    parent_of[list(links)] = list(links.values())
    depth = _depths(parent_of.tolist(), names)
    is_leaf = np.ones(len(names), dtype=bool)
    is_leaf[parent_of[parent_of >= 0]] = False
    order = np.lexsort((depth, is_leaf))
    position, n_upper = np.argsort(order), int((~is_leaf).sum())

    rows, columns = [np.zeros(0, dtype=np.intp)], [np.zeros(0, dtype=np.intp)]
    ancestors = parent_of[order[n_upper:]]
    leaves = np.arange(len(ancestors))
    while (has_one := ancestors >= 0).any():
        ancestors, leaves = ancestors[has_one], leaves[has_one]
        rows.append(position[ancestors])
        columns.append(leaves)
        ancestors = parent_of[ancestors]
    entries = (np.concatenate(rows), np.concatenate(columns))
    aggregation = sparse.csr_array(
        (np.ones(len(entries[0])), entries), shape=(n_upper, len(names) - n_upper)
    )
    starts = np.flatnonzero(np.diff(depth[order[:n_upper]], prepend=-1))
    levels = _numbered(np.arange(n_upper), starts, np.arange(n_upper, len(names)))
    return aggregation, names[order].tolist(), levels


def _depths(parent_of: list[int], names: Array) -> Array:
    depth: dict[int, int] = {-1: -1}
    for node in range(len(parent_of)):
        path: dict[int, None] = {}
        while node not in depth:
            if node in path:
                cycle = [*list(path)[list(path).index(node) :], node]
                raise ValueError(
                    f"The parents form a cycle: {listed(names[cycle], 12)}. Remove one link."
                )
            path[node], node = None, parent_of[node]
        for steps, below in enumerate(reversed(path), 1):
            depth[below] = depth[node] + steps
    return np.array([depth[node] for node in range(len(parent_of))])


def _numbered(upper: Array, starts: Sequence[int] | Array, bottom: Array) -> dict[str, Array]:
    runs = np.split(upper, starts[1:]) if len(upper) else []
    return {f"level{index}": run for index, run in enumerate(runs)} | {"bottom": np.sort(bottom)}


def infer_levels(constraints: Constraints) -> dict[str, Array]:
    """Cut the upper rows into runs whose children are disjoint."""
    sums = constraints.aggregation
    last_row = np.full(sums.shape[1], -1)
    starts = [0]
    for row in range(sums.shape[0]):
        children = sums.indices[sums.indptr[row] : sums.indptr[row + 1]]
        if last_row[children].max(initial=-1) >= starts[-1]:
            starts.append(row)
        last_row[children] = row
    return _numbered(constraints.upper, starts, constraints.bottom)


def read_levels(
    levels: Levels, constraints: Constraints, names: list[str] | None
) -> dict[str, Array]:
    """Read {level: positions or names}, or a level name for each node or each upper node."""
    n_nodes = constraints.n_nodes
    if not isinstance(levels, Mapping):
        labels = np.array(label_texts(levels), dtype=object)
        if len(labels) not in (n_nodes, len(constraints.upper)):
            raise ValueError(
                f"levels has {len(labels)} entries. Pass a level name for each of the {n_nodes} "
                "nodes, or a mapping {level: positions}."
            )
        at = np.arange(n_nodes) if len(labels) == n_nodes else constraints.upper
        levels = {label: at[labels == label] for label in dict.fromkeys(labels)}
    index = pd.Index(names or [], dtype=object)
    result, uses = {}, np.zeros(n_nodes, dtype=int)
    for level, members in levels.items():
        given = np.atleast_1d(selected_keys(members))
        at = given if given.dtype.kind in "iu" else index.get_indexer(label_texts(given))
        if not len(at) or (wrong := given[(at < 0) | (at >= n_nodes)].tolist()):
            problem = f"has unknown nodes: {listed(wrong)}" if len(at) else "is empty"
            raise ValueError(f"Level {level!r} {problem}. Give positions, or entries of names.")
        result[label_text(level)] = at.astype(np.intp)
        np.add.at(uses, at, 1)
    if uses.max() > 1 or not uses[constraints.upper].all():
        wrong = sorted(
            {*np.flatnonzero(uses > 1), *constraints.upper[uses[constraints.upper] == 0]}
        )
        raise ValueError(
            f"Each node must be in one level, which fails at position {listed(map(int, wrong))}."
        )
    if not uses.all():
        result["bottom"] = np.union1d(result.get("bottom", []), np.flatnonzero(uses == 0))
        result["bottom"] = result["bottom"].astype(np.intp)
    return result
