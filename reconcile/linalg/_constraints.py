"""What must add up, as matrices: y = S b, or equally C y = 0."""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from reconcile._messages import advice, setting
from reconcile.linalg._arrays import (
    Array,
    Sparse,
    along_time,
    as_product,
    chunks,
    compact,
    require_memory,
    row_squares,
)
from reconcile.linalg._row_reduction import Dependencies, row_dependencies

# A node's variance over the sum of its leaves' variances. The sparser form of C loses about as
# many digits as this ratio has, so beyond it we use the plain form.
_LARGEST_NESTED_VARIANCE = 1e5

SMALLEST_NESTED = 10_000  # Entries. Below this, one product is quicker than several.
_MOST_RUNS = 200  # Runs are compared in pairs, which would take too long with more.
_SAMPLED_LEAVES = 500  # Levels that do not nest nearly always show it in a sample of this size.
_LARGEST_TEMPORARY = 2**23  # Entries. A larger product is made in chunks.


class Restriction(NamedTuple):
    """What is left of some constraints when only part of the nodes is known.

    `Constraints.restrict` makes it.

    Attributes
    ----------
    known : boolean array of shape (nodes,)
    constraints : Constraints
        What must add up among the known nodes, which are numbered from 0.
    determined : boolean array of shape (nodes,)
        The nodes whose values follow from the known ones, which includes those.
    extension : sparse matrix of shape (nodes, bottom nodes of `constraints`)
        Gives the value of every determined node. Its other rows mean nothing.
    """

    known: Array
    constraints: Constraints
    determined: Array
    extension: Sparse


class Constraints:
    """Upper nodes that are weighted sums of bottom nodes. Each hierarchy has one.

    Parameters
    ----------
    aggregation : sparse matrix of shape (upper, bottom)
        The nodes outside `bottom`, in order, equal this times the nodes at `bottom`.
    bottom : integer array of shape (bottom,)
        The position of each bottom node among all nodes.
    equations : sparse matrix of shape (any, nodes), optional
        The user's U, if the constraints came as U y = 0. The choice of `bottom` is then arbitrary.

    Attributes
    ----------
    n_nodes : int
    upper : integer array of shape (upper,)
        The positions of the other nodes.
    at_upper, at_bottom : slice or integer array
        Index the same nodes as `upper` and `bottom`, without a copy where that is possible.
    """

    def __init__(self, aggregation: Sparse, bottom: Array, equations: Sparse = None) -> None:
        self.aggregation = compact(aggregation)
        self.equations = equations
        self._place_nodes(sum(aggregation.shape), bottom)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Constraints, (self.aggregation, self.bottom)

    def _place_nodes(self, n_nodes: int, bottom: Array) -> None:
        self.n_nodes = n_nodes
        self.bottom = np.asarray(bottom, dtype=np.intp)
        is_upper = np.ones(n_nodes, dtype=bool)
        is_upper[self.bottom] = False
        self.upper = np.flatnonzero(is_upper)

        self.at_upper: Array | slice = self.upper
        self.at_bottom: Array | slice = self.bottom
        n_upper = len(self.upper)
        if np.array_equal(self.bottom, np.arange(n_upper, n_nodes)):
            self.at_upper = slice(n_upper)
            self.at_bottom = slice(n_upper, None)

    @staticmethod
    def none(n_nodes: int) -> Constraints:
        """Return the constraints of nodes that are all free."""
        return Constraints(sparse.csr_array((0, n_nodes)), np.arange(n_nodes))

    @cached_property
    def summing(self) -> Sparse:
        """S, of shape (nodes, bottom)."""
        stacked = sparse.vstack(
            [self.aggregation, sparse.eye_array(len(self.bottom), format="csr")], format="csr"
        )
        node_order = np.argsort(np.concatenate([self.upper, self.bottom]))
        return compact(stacked[node_order])

    @cached_property
    def matrix(self) -> Sparse:
        """C, of shape (upper, nodes): each upper node minus the sum of its leaves."""
        aggregation = self.aggregation
        leaves = sparse.csr_array(
            (aggregation.data, self.bottom[aggregation.indices], aggregation.indptr),
            shape=(len(self.upper), self.n_nodes),
        )
        return self._upper_minus(leaves)

    @cached_property
    def dense_matrix(self) -> Array:
        """C as an array, for small problems."""
        return self.matrix.toarray()

    @cached_property
    def _nested_sums(self) -> NestedSums:
        """The aggregation matrix, in the form that is quickest to multiply by."""
        return NestedSums(self.aggregation)

    @cached_property
    def _nested_matrix(self) -> Sparse:
        """Another C: each upper node minus the sum of its children."""
        return self._upper_minus(self._nested_sums.from_children(self.upper, self.bottom))

    def _upper_minus(self, sums: Sparse) -> Sparse:
        """Return the (upper, nodes) matrix that takes each row of `sums` from its upper node."""
        n_upper = len(self.upper)
        entries = (np.ones(n_upper), self.upper, np.arange(n_upper + 1))
        upper_nodes = compact(sparse.csr_array(entries, shape=sums.shape))
        return compact(upper_nodes - compact(sums))

    def sparsest_matrix(self, variances: Array) -> Sparse:
        """Return a C that compares each upper node with its children, rather than with its leaves.

        That makes C W C' several times sparser. It also puts an upper node in two rows, where a
        variance that dwarfs those of its leaves would swamp them. In that case, return `matrix`.
        """
        if self._nested_sums.is_nested:
            of_leaves = self.sum_up(variances[:, None])[:, 0]
            if np.all(variances <= _LARGEST_NESTED_VARIANCE * np.abs(of_leaves)):
                return self._nested_matrix
        return self.matrix

    @property
    def is_nonnegative(self) -> bool:
        """Whether non-negative bottom values make every node non-negative."""
        return bool(np.all(self.aggregation.data >= 0))

    @property
    def weight_ratio(self) -> float:
        """The largest weight in S over the smallest, in size."""
        weights = np.abs(self.aggregation.data)
        return float(weights.max(initial=1.0) / weights[weights > 0].min(initial=1.0))

    @property
    def are_plain_sums(self) -> bool:
        """Whether every weight is 1, so that sums of counts are counts."""
        return self.is_nonnegative and self.weight_ratio == 1

    def leaf_counts(self) -> Array:
        """Return the row sums of S². For plain sums, that is each node's number of leaves."""
        counts = np.ones(self.n_nodes)
        counts[self.upper] = row_squares(self.aggregation)
        return counts

    def holding(self, nodes: Array) -> sparse.csr_array:
        """Return 1 where a node has every part of one of some `nodes`: shape (all, some)."""
        members = (sparse.csr_array(self.summing) != 0).astype(float)
        parts = members[nodes]
        shared = sparse.csr_array(members @ parts.T)
        shared.data = (shared.data == parts.sum(axis=1)[shared.indices]).astype(float)
        return shared

    def sizes(self) -> Array:
        """Return `leaf_counts`, with 1 for a node that sums nothing, so that all are positive."""
        counts = self.leaf_counts()
        return np.where(counts > 0, counts, 1.0)

    def violations(self, columns: Array) -> Array:
        """Return by how much (nodes, k) columns break each constraint, as the user wrote it."""
        if self.equations is None:
            return self.matrix @ columns
        return self.equations @ columns

    def complete(self, bottom: Array) -> Array:
        """Return S @ bottom: sum an array of shape (bottom, k) up to (nodes, k)."""
        nodes = np.empty((self.n_nodes, bottom.shape[1]))
        nodes[self.at_bottom] = bottom
        upper = nodes[self.at_upper]
        self._nested_sums.times(nodes[self.at_bottom], out=upper)
        nodes[self.at_upper] = upper  # It was a copy, unless `at_upper` is a slice.
        return nodes

    def sum_up(self, columns: Array) -> Array:
        """Return (nodes, k) columns with their upper values replaced by sums of the bottom ones."""
        return self.complete(columns[self.at_bottom])

    def onto_bottom(self, columns: Array) -> Array:
        """Apply the transpose of `sum_up`: S' @ columns at the bottom nodes, and 0 at the upper."""
        gathered = np.zeros(columns.shape)
        gathered[self.bottom] = self._summing_transposed_times(columns)
        return gathered

    def _summing_transposed_times(self, columns: Array) -> Array:
        return columns[self.bottom] + self.aggregation.T @ columns[self.upper]

    def restrict(self, known: Array) -> Restriction:
        """Find the constraints among the nodes in a mask, and which other nodes they determine."""
        is_known_bottom = known[self.bottom]
        on_known = self.summing[:, is_known_bottom]
        basis, determined, weights = self._dependencies(known)
        # The known upper nodes of the basis stand in for the bottom nodes that are not known.
        stand_ins = np.flatnonzero(basis)
        extension = sparse.hstack(
            [weights[:, stand_ins], on_known - weights @ on_known], format="csr"
        )
        new_bottom = np.concatenate([stand_ins, self.bottom[is_known_bottom]])
        is_new_upper = known.copy()
        is_new_upper[new_bottom] = False
        position_among_known = np.cumsum(known) - 1
        constraints = Constraints(extension[is_new_upper], position_among_known[new_bottom])
        return Restriction(known, constraints, determined, extension)

    def determined(self, known: Array) -> Array:
        """Mark the nodes that follow from the known ones, in each column of a (nodes, k) mask."""
        members = abs(self.matrix).sign()
        unknown = (~known).astype(float)
        # An equation with one unknown node gives its value. That settles most columns at once.
        while True:
            has_single_unknown = members @ unknown == 1
            solved = unknown * (members.T @ has_single_unknown.astype(float) > 0)
            if not solved.any():
                break
            unknown -= solved
        determined = unknown == 0
        for column in np.flatnonzero(unknown.any(axis=0)):
            determined[:, column] = self._dependencies(determined[:, column]).spanned
        return determined

    def completion(self, known: Array) -> Array:
        """Mark the fewest bottom nodes which, beside the `known` ones, determine every node."""
        return self._dependencies(known, with_unknown_bottom=True).basis & ~known

    def _dependencies(self, known: Array, *, with_unknown_bottom: bool = False) -> Dependencies:
        """Express each node's sum of unknown leaves by those of the known upper nodes.

        `with_unknown_bottom` lets the unknown leaves themselves fill up the basis.
        """
        is_unknown_bottom = ~known[self.bottom]
        on_unknown = self.summing[:, is_unknown_bottom]
        # Small aggregates first: the larger ones are then short sums of them.
        candidates = self.upper[known[self.upper]][::-1]
        n_unknown_leaves = np.diff(on_unknown.indptr)[candidates]
        candidates = candidates[np.argsort(n_unknown_leaves, kind="stable")]
        if with_unknown_bottom:
            candidates = np.concatenate([candidates, self.bottom[is_unknown_bottom]])
        return row_dependencies(on_unknown, candidates)


class KroneckerConstraints(Constraints):
    """Constraints across series and along time at once: S = kron(S_series, S_time).

    Nodes run series by series. Most methods work on one side at a time, and never build S.

    Parameters
    ----------
    series : Constraints
        What adds up across series, in every slot.
    time : Constraints
        What adds up among the slots of every series.

    Attributes
    ----------
    time_summing : array of shape (slots, finest slots)
        S_time, dense.
    """

    def __init__(self, series: Constraints, time: Constraints) -> None:
        self.series = series
        self.time = time
        self.equations = series.equations
        self.time_summing = time.summing.toarray()
        bottom = series.bottom[:, None] * time.n_nodes + time.bottom
        self._place_nodes(series.n_nodes * time.n_nodes, bottom.ravel())

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return KroneckerConstraints, (self.series, self.time)

    @cached_property
    def summing(self) -> Sparse:
        return _kron(self.series.summing, self.time.summing)

    @cached_property
    def aggregation(self) -> Sparse:
        return self.summing[self.upper]

    @property
    def is_nonnegative(self) -> bool:
        return self.series.is_nonnegative and self.time.is_nonnegative

    @property
    def weight_ratio(self) -> float:
        return self.series.weight_ratio * self.time.weight_ratio

    def leaf_counts(self) -> Array:
        return np.kron(self.series.leaf_counts(), self.time.leaf_counts())

    def violations(self, columns: Array) -> Array:
        count = columns.shape[1]
        grid = self._as_grid(columns)
        across = self.series.violations(grid.reshape(len(grid), -1))
        along = self.time.violations(grid.swapaxes(0, 1).reshape(self.time.n_nodes, -1))
        return np.vstack([across.reshape(-1, count), along.reshape(-1, count)])

    def complete(self, bottom: Array) -> Array:
        count = bottom.shape[1]
        finest = self.series.complete(bottom.reshape(len(self.series.bottom), -1))
        finest = finest.reshape(self.series.n_nodes, len(self.time.bottom), count)
        return along_time(self.time_summing, finest).reshape(self.n_nodes, count)

    def _summing_transposed_times(self, columns: Array) -> Array:
        finest = along_time(self.time_summing.T, self._as_grid(columns))
        bottom = self.series.summing.T @ finest.reshape(len(finest), -1)
        return bottom.reshape(-1, columns.shape[1])

    def _as_grid(self, columns: Array) -> Array:
        return columns.reshape(self.series.n_nodes, self.time.n_nodes, -1)

    def restrict(self, known: Array) -> Restriction:
        product = as_product(known, self.time.n_nodes)
        if product is None:
            return super().restrict(known)
        known_series, known_slots = product
        series = self.series.restrict(known_series)
        time = self.time.restrict(known_slots)
        extension = _kron(series.extension, time.extension)
        determined = np.outer(series.determined, time.determined)
        # A series that sums nothing is zero, whatever is known along time.
        determined[np.diff(self.series.summing.indptr) == 0] = True
        constraints = KroneckerConstraints(series.constraints, time.constraints)
        return Restriction(known, constraints, determined.ravel(), extension)


def _kron(left: Sparse, right: Sparse) -> Sparse:
    one_side = advice(" Or reconcile one side at a time with ", setting("along"), ".")
    require_memory(
        4 * left.nnz * right.nnz,  # SciPy builds it as coordinates, and then converts them.
        "The explicit cross-temporal summing matrix",
        "Use fewer temporal orders." + one_side,
    )
    return compact(sparse.kron(left, right, format="csr"))


class _Step(NamedTuple):
    """The upper nodes at `rows` are `matrix` times the upper nodes at `source`.

    If `source` is None, they are `matrix` times the leaves.
    """

    rows: slice
    matrix: Sparse
    source: slice | None


class _Partition(NamedTuple):
    """A run of `rows` that has each leaf in just one sum. `row_of_leaf` counts from its start."""

    rows: slice
    row_of_leaf: Array


class NestedSums:
    """An aggregation matrix A, of shape (upper, bottom), as a sequence of small products.

    `Constraints` makes it. It finds the runs of rows that cover every leaf once, and sums each
    from the smallest such run that nests in it. Other rows are summed from the leaves. With a
    dozen levels, that reads the leaves about twice rather than a dozen times.

    Attributes
    ----------
    is_nested : bool
        Whether any run is summed from another.
    """

    def __init__(self, aggregation: Sparse) -> None:
        runs = _runs(aggregation)
        self._steps: list[_Step]
        if len(runs) == 1:
            self._steps = [_Step(runs[0], aggregation, None)]
        else:
            self._steps = _finest_first(aggregation, runs)
        self.is_nested = any(step.source is not None for step in self._steps)

    def times(self, bottom: Array, out: Array) -> None:
        """Write A @ bottom into `out`. Their shapes are (bottom, k) and (upper, k)."""
        bottom = np.ascontiguousarray(bottom)
        for rows, matrix, source in self._steps:
            children = bottom if source is None else out[source]
            if matrix.shape[0] * out.shape[1] <= _LARGEST_TEMPORARY:
                out[rows] = matrix @ children
                continue
            for chunk in chunks(matrix.shape[0], out.shape[1]):
                out[rows][chunk] = matrix[chunk] @ children

    def from_children(self, upper: Array, bottom: Array) -> Sparse:
        """Return the (upper, nodes) matrix that sums each upper node from its children.

        `upper` and `bottom` are the positions of those nodes among all nodes.
        """
        n_nodes = len(upper) + len(bottom)
        blocks = []
        for _, matrix, source in sorted(self._steps, key=lambda step: step.rows.start):
            children = bottom if source is None else upper[source]
            entries = (matrix.data, children[matrix.indices], matrix.indptr)
            blocks.append(sparse.csr_array(entries, shape=(matrix.shape[0], n_nodes)))
        return sparse.vstack(blocks, format="csr")


def _runs(aggregation: Sparse) -> list[slice]:
    """Cut the rows wherever a level may end, since the entries so far cover the leaves evenly."""
    n_upper, n_bottom = aggregation.shape
    cuts = [0, n_upper]
    if aggregation.nnz >= SMALLEST_NESTED:
        level_ends = np.flatnonzero(aggregation.indptr % n_bottom == 0)
        if len(level_ends) < _MOST_RUNS:
            cuts = np.union1d(cuts, level_ends).tolist()
    return [slice(start, stop) for start, stop in pairwise(cuts)]


def _finest_first(aggregation: Sparse, runs: list[slice]) -> list[_Step]:
    """Return a step for each run, in an order that has every source before its use."""
    steps = []
    finer: list[_Partition] = []  # The smallest comes first, since it is the cheapest source.
    for rows in sorted(runs, key=lambda run: run.stop - run.start, reverse=True):
        matrix = aggregation[rows]
        row_of_leaf = _row_of_leaf(matrix)
        if row_of_leaf is None:
            steps.append(_Step(rows, matrix, None))
            continue
        partition = _Partition(rows, row_of_leaf)
        steps.append(_cheapest_step(partition, matrix, finer))
        finer.insert(0, partition)
    return steps


def _row_of_leaf(matrix: Sparse) -> Array | None:
    """Return each leaf's row, or None unless the rows are plain sums that share out the leaves."""
    n_rows, n_leaves = matrix.shape
    row_sizes = np.diff(matrix.indptr)
    if matrix.nnz != n_leaves or np.any(matrix.data != 1) or not row_sizes.all():
        return None
    row_of_leaf = np.full(n_leaves, -1, dtype=matrix.indices.dtype)
    row_of_leaf[matrix.indices] = np.repeat(np.arange(n_rows), row_sizes)
    if row_of_leaf.min() < 0:
        return None
    return row_of_leaf


def _cheapest_step(partition: _Partition, matrix: Sparse, finer: list[_Partition]) -> _Step:
    """Sum a partition from the first of `finer` that nests in it, or else from the leaves."""
    for children in finer:
        parents = _parents(children, partition)
        if parents is None:
            continue
        count = len(parents)
        entries = (np.ones(count), parents, np.arange(count + 1, dtype=parents.dtype))
        from_children = sparse.csc_array(entries, shape=(matrix.shape[0], count)).tocsr()
        return _Step(partition.rows, from_children, children.rows)
    return _Step(partition.rows, matrix, None)


def _parents(fine: _Partition, coarse: _Partition) -> Array | None:
    """Return the coarse row that holds each fine row, or None if some fine row is split."""
    parents = np.empty(fine.rows.stop - fine.rows.start, dtype=coarse.row_of_leaf.dtype)
    sample = slice(None, None, len(coarse.row_of_leaf) // _SAMPLED_LEAVES + 1)
    for leaves in (sample, slice(None)):
        fine_rows = fine.row_of_leaf[leaves]
        coarse_rows = coarse.row_of_leaf[leaves]
        parents[fine_rows] = coarse_rows
        if not np.array_equal(parents[fine_rows], coarse_rows):
            return None
    return parents
