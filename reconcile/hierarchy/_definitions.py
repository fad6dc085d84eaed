"""Reads the sums and levels that users define by a matrix, by equations or by links to parents."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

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
from reconcile._typing import Frame, Levels, MatrixLike, NodeSelector, Shaped
from reconcile.hierarchy._key_codes import key_columns
from reconcile.linalg import Array, Constraints, Sparse, compact, row_dependencies

# A weight this much larger than any ratio in the equations costs the bottom series four digits.
_LARGEST_GROWTH = 1e4
_MOST_EXCHANGES = 20  # Each is a whole elimination. After these we keep the last choice.

_NO_PARENT = -1
_MOST_LISTED_IN_CYCLE = 12


@runtime_checkable
class NixtlaMatrix(Protocol):
    """The sparse form of hierarchicalforecast's summing matrix."""

    row_labels: Iterable[Hashable]
    col_labels: Iterable[Hashable]

    def to_sparse(self) -> Sparse: ...


def read_matrix(given: MatrixLike, what: str) -> tuple[Sparse, list[str] | None, list[str] | None]:
    """Return a float CSR copy of a matrix or a frame, and any labels of its rows and columns.

    `what` names the argument in errors.
    """
    values: Any = given
    row_labels = None
    column_labels = None
    if isinstance(given, pd.DataFrame):
        row_labels = _axis_labels(given.index)
        column_labels = _axis_labels(given.columns)
        if given.shape[1] and all(isinstance(dtype, pd.SparseDtype) for dtype in given.dtypes):
            values = given.sparse.to_coo()

    # A table must have rows, but a matrix with none says that nothing adds up.
    has_no_rows = isinstance(values, Shaped) and values.shape[:1] == (0,)
    if not sparse.issparse(values) and not has_no_rows:
        table = read_table(values, what)
        values = table.values
        if not isinstance(given, pd.DataFrame):
            column_labels = table.labels
    if values.ndim != 2 or not values.shape[1] or np.iscomplexobj(values):
        raise ValueError(f"{what} must be a real 2-D matrix with at least one column.")

    matrix = compact(sparse.csr_array(values, dtype=np.float64, copy=True))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"{what} has NaN or infinite weights. Use 0 where a series takes no part.")
    return matrix, row_labels, column_labels


def _axis_labels(axis: pd.Index) -> list[str] | None:
    if isinstance(axis, pd.RangeIndex):
        return None
    return label_texts(axis)


def read_names(names: Iterable[Hashable], n_nodes: int) -> list[str]:
    """Return the names as text, or raise unless each node has a different one."""
    if isinstance(names, str):
        names = [names]
    texts = label_texts(names)
    if len(texts) != n_nodes:
        raise ValueError(
            f"names has {len(texts)} entries but the hierarchy has {n_nodes} nodes. "
            "Name every series, upper and bottom."
        )
    if repeated(texts):
        raise ValueError(f"names must be unique; repeated: {listed(repeated(texts))}.")
    return texts


def from_summing(summing: Sparse) -> Constraints:
    """Return the constraints of a CSR matrix S, in which a bottom row has a single 1."""
    n_nodes, n_bottom = summing.shape
    single_rows = np.flatnonzero(np.diff(summing.indptr) == 1)
    unit_rows = single_rows[summing.data[summing.indptr[single_rows]] == 1]
    bottom = np.full(n_bottom, -1)
    # The last of equal rows wins: the parent of an only child has the same row, and comes first.
    np.maximum.at(bottom, summing.indices[summing.indptr[unit_rows]], unit_rows)
    if bottom.min() >= 0:
        return _split_rows(summing, bottom)

    advice = "Add a row for each bottom series."
    if n_nodes < n_bottom:
        advice = "Rows are nodes: pass S.T. For upper rows alone, use CrossSectionalHierarchy(S)."
    raise ValueError(
        f"S has shape {summing.shape}, and no row with a single 1 for the bottom series in "
        f"column {listed(np.flatnonzero(bottom < 0).tolist())}. {advice}"
    )


def from_named_summing(table: Frame | NixtlaMatrix, id: str) -> tuple[Constraints, list[str]]:
    """Read hierarchicalforecast's `S_df`. Return its constraints, and the names of its rows.

    It has a row for each series, and a column named after each bottom one.
    """
    if isinstance(table, NixtlaMatrix):
        summing = sparse.csr_array(table.to_sparse())
        row_labels = table.row_labels
        column_labels = table.col_labels
    else:
        summing, row_labels, column_labels = _read_summing_frame(table, id)
    names = read_names(row_labels, summing.shape[0])
    bottom = pd.Index(names, dtype=object).get_indexer(label_texts(column_labels))
    if bottom.min() < 0 or (summing[bottom] != sparse.eye_array(len(bottom))).nnz:
        raise ValueError(
            "Each column of S_df must be named after a row that has a single 1, in that column."
        )
    return _split_rows(summing, bottom), names


def _read_summing_frame(table: Frame, id: str) -> tuple[Sparse, Iterable[Hashable], list[str]]:
    """Return a frame's weights as a CSR matrix, and the labels of its rows and columns."""
    columns = key_columns(table)
    if id in columns:
        row_labels = columns.pop(id).to_numpy()
    elif isinstance(table, pd.DataFrame):
        row_labels = table.index
    else:
        raise ValueError(f"S_df has no column {id!r}. Pass the name of its first column as id=.")

    # One column at a time, since the frame itself may be most of the memory there is.
    rows = []
    weights = []
    column_starts = [0]
    for column in columns.values():
        values = read_numbers(column.to_numpy(), "S_df")
        filled = np.flatnonzero(values)
        rows.append(filled)
        weights.append(values[filled])
        column_starts.append(column_starts[-1] + len(filled))
    entries = (np.concatenate(weights), np.concatenate(rows), np.array(column_starts))
    summing = sparse.csc_array(entries, shape=(len(row_labels), len(columns))).tocsr()
    return summing, row_labels, list(columns)


def _split_rows(summing: Sparse, bottom: Array) -> Constraints:
    """Return the constraints of S, given which of its rows are the bottom series."""
    upper = np.setdiff1d(np.arange(summing.shape[0]), bottom)
    return Constraints(summing[upper], bottom)


def from_equations(equations: Sparse) -> tuple[Constraints, Array]:
    """Solve U y = 0 for some of the series, where U has shape (equations, nodes).

    Also return a mask of independent rows of U.
    """
    n_equations = equations.shape[0]
    scaled = _scaled_rows(equations)
    totals_first = np.argsort(~_stands_alone(equations), kind="stable")
    is_upper, weights = _choose_upper(scaled, totals_first)
    if is_upper.all():
        raise ValueError(
            "The constraints force every series to zero. U needs a row for each constraint and "
            "a column for each series, and fewer independent rows than columns."
        )
    aggregation = -weights[~is_upper][:, is_upper].T
    constraints = Constraints(aggregation, np.flatnonzero(~is_upper), equations)
    if is_upper.sum() == n_equations:
        return constraints, np.ones(n_equations, dtype=bool)
    return constraints, row_dependencies(scaled[:, is_upper], np.arange(n_equations)).basis


def _largest_in_rows(matrix: Sparse) -> Array:
    if not matrix.shape[0]:
        return np.zeros(0)
    return abs(matrix).max(axis=1).toarray().ravel()


def _scaled_rows(equations: Sparse) -> Sparse:
    """Divide each equation by its largest coefficient."""
    entries = equations.tocoo()
    scaled = entries.data / _largest_in_rows(equations)[entries.row]
    return sparse.csr_array((scaled, (entries.row, entries.col)), shape=equations.shape)


def _stands_alone(equations: Sparse) -> Array:
    """Mark the series that are alone on their side of an equation. They are the natural totals."""
    entries = equations.tocoo()
    side = 2 * entries.row + (entries.data > 0)
    is_alone = np.bincount(side)[side] == 1
    stands_alone = np.zeros(equations.shape[1], dtype=bool)
    stands_alone[entries.col[is_alone]] = True
    return stands_alone


def _choose_upper(equations: Sparse, order: Array) -> tuple[Array, Sparse]:
    """Solve for the first series in `order`, but not where that multiplies up the weights.

    A chain of ratios does so, until the bottom series is lost in the rounding of the upper ones.
    Return a mask of the upper series, and the (nodes, nodes) weights that express each column of
    the equations in theirs.
    """
    smallest = np.abs(equations.data[equations.data != 0]).min(initial=1.0)
    for _ in range(_MOST_EXCHANGES):
        is_upper, _, weights = row_dependencies(equations.T, order)
        has_grown = _largest_in_rows(weights) * smallest > _LARGEST_GROWTH
        if not has_grown.any():
            break
        # The series with those weights go last, so that they become bottom series if they can.
        is_postponed = np.isin(order, np.ravel(abs(weights[has_grown]).argmax(axis=1)))
        order = np.concatenate([order[~is_postponed], order[is_postponed]])
    return is_upper, weights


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
    levels = _numbered_levels(np.arange(n_upper), level_starts, np.arange(n_upper, len(names)))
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


def _numbered_levels(
    upper: Array, starts: Sequence[int] | Array, bottom: Array
) -> dict[str, Array]:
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
    return _numbered_levels(constraints.upper, starts, constraints.bottom)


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
