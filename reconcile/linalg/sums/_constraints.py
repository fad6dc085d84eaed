"""What must add up, as matrices: y = S b, or equally C y = 0."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from reconcile.linalg._arrays import Array, Sparse, as_product, require_memory, row_squares
from reconcile.linalg.sums._nested import NestedSums
from reconcile.linalg.sums._row_reduction import Dependencies, row_dependencies

_WIDEST_NESTED = 1e5


def compact(matrix: Sparse) -> Sparse:
    """Return a float CSR matrix, with 32-bit indices where they are enough."""
    matrix = sparse.csr_array(matrix, dtype=np.float64)
    if max(matrix.nnz, *matrix.shape) < 2**31:
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix


def _placement(positions: Array, size: int) -> Sparse:
    """Return the matrix that picks `positions` out of `size` values."""
    count = len(positions)
    return compact(
        sparse.csr_array((np.ones(count), positions, np.arange(count + 1)), shape=(count, size))
    )


class Restriction(NamedTuple):
    """What is left of some constraints when only part of the nodes is known.

    `constraints` binds the known nodes. `extension` maps its bottom nodes to every original
    node that is `determined`.
    """

    known: Array
    constraints: Constraints
    determined: Array
    extension: Sparse


class Constraints:
    """The nodes outside `bottom`, in order, equal `aggregation` times the nodes at `bottom`.

    `equations` are the user's own, if they came as U y = 0, which makes `bottom` arbitrary.
    """

    def __init__(self, aggregation: Sparse, bottom: Array, equations: Sparse = None) -> None:
        self.aggregation, self.equations = compact(aggregation), equations
        self._place(sum(aggregation.shape), bottom)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Constraints, (self.aggregation, self.bottom)

    def _place(self, n_nodes: int, bottom: Array) -> None:
        self.n_nodes = n_nodes
        self.bottom = np.asarray(bottom, dtype=np.intp)
        is_upper = np.ones(n_nodes, dtype=bool)
        is_upper[self.bottom] = False
        self.upper = np.flatnonzero(is_upper)
        # Slices give views, where positions would copy.
        is_upper_first = np.array_equal(self.bottom, np.arange(len(self.upper), n_nodes))
        self.at_upper: Any = slice(len(self.upper)) if is_upper_first else self.upper
        self.at_bottom: Any = slice(len(self.upper), None) if is_upper_first else self.bottom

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
        return compact(stacked[np.argsort(np.concatenate([self.upper, self.bottom]))])

    @cached_property
    def matrix(self) -> Sparse:
        """C, of shape (upper, nodes): each upper node minus its sum."""
        sums = self.aggregation
        placed = sparse.csr_array(
            (sums.data, self.bottom[sums.indices], sums.indptr),
            shape=(len(self.upper), self.n_nodes),
        )
        return compact(_placement(self.upper, self.n_nodes) - compact(placed))

    @cached_property
    def dense_matrix(self) -> Array:
        """C as an array, for small problems."""
        return self.matrix.toarray()

    @property
    def is_nonnegative(self) -> bool:
        """Whether non-negative bottom values make every node non-negative."""
        return bool(np.all(self.aggregation.data >= 0))

    @property
    def weight_ratio(self) -> float:
        """The largest weight in S over the smallest, in size."""
        weights = np.abs(self.aggregation.data)
        return float(weights.max(initial=1.0) / weights[weights > 0].min(initial=1.0))

    @cached_property
    def sums(self) -> NestedSums:
        """The aggregation matrix, in the form that is quickest to multiply by."""
        return NestedSums(self.aggregation)

    def sparsest_matrix(self, variances: Array) -> Sparse:
        """Return a C that compares each upper node with a finer level, rather than with the leaves.

        That makes C W C' several times sparser. It also puts an upper node in two rows, where a
        variance that dwarfs those of its leaves would swamp them, so then this is `matrix`.
        """
        if self.sums.is_nested:
            leaves = self.sum_up(variances[:, None])[:, 0]
            if np.all(variances <= _WIDEST_NESTED * np.abs(leaves)):
                return self._local_matrix
        return self.matrix

    @cached_property
    def _local_matrix(self) -> Sparse:
        children = self.sums.from_children(self.upper, self.bottom)
        return compact(_placement(self.upper, self.n_nodes) - compact(children))

    def leaf_counts(self) -> Array:
        """Return the row sums of S²."""
        counts = np.ones(self.n_nodes)
        counts[self.upper] = row_squares(self.aggregation)
        return counts

    def sizes(self) -> Array:
        """Return a positive measure of how much each node sums."""
        return np.where((counts := self.leaf_counts()) > 0, counts, 1.0)

    def violations(self, columns: Array) -> Array:
        """Return by how much each column breaks each constraint, as the user wrote it."""
        return (self.matrix if self.equations is None else self.equations) @ columns

    def complete(self, bottom: Array) -> Array:
        """Sum columns of bottom values up to all nodes."""
        nodes = np.empty((self.n_nodes, bottom.shape[1]))
        nodes[self.at_bottom] = bottom
        upper = nodes[self.at_upper]
        self.sums.times(nodes[self.at_bottom], upper)
        nodes[self.at_upper] = upper
        return nodes

    def sum_up(self, columns: Array) -> Array:
        """Replace the upper values by the sums of the bottom ones."""
        return self.complete(columns[self.at_bottom])

    def onto_bottom(self, columns: Array) -> Array:
        """The transpose of `sum_up`: each bottom node gathers the sums that it is in."""
        gathered = np.zeros(columns.shape)
        gathered[self.bottom] = self._gather(columns)
        return gathered

    def _gather(self, columns: Array) -> Array:
        return columns[self.bottom] + self.aggregation.T @ columns[self.upper]

    def restrict(self, known: Array) -> Restriction:
        """Find the constraints among the `known` nodes, and which other nodes they determine."""
        known_bottom = known[self.bottom]
        on_known = self.summing[:, known_bottom]
        basis, determined, weights = self._dependencies(known, self.bottom[:0])
        stand_ins = np.flatnonzero(basis)
        extension = sparse.hstack(
            [weights[:, stand_ins], on_known - weights @ on_known], format="csr"
        )
        free = np.concatenate([stand_ins, self.bottom[known_bottom]])
        bound = known.copy()
        bound[free] = False
        position_among_known = np.cumsum(known) - 1
        constraints = Constraints(extension[bound], position_among_known[free])
        return Restriction(known, constraints, determined, extension)

    def determined(self, known: Array) -> Array:
        """Mark, in each column, the nodes that the `known` ones determine."""
        members = abs(self.matrix).sign()
        unknown, settled = (~known).astype(float), np.ones(1)
        while settled.any():  # An equation with one unknown node gives its value.
            settled = unknown * (members.T @ (members @ unknown == 1).astype(float) > 0)
            unknown -= settled
        result = unknown == 0
        for column in np.flatnonzero(unknown.any(axis=0)):
            result[:, column] = self._dependencies(result[:, column], self.bottom[:0]).spanned
        return result

    def completion(self, known: Array) -> Array:
        """Mark the fewest bottom nodes which, beside the `known` ones, determine every node."""
        return self._dependencies(known, self.bottom[~known[self.bottom]]).basis & ~known

    def _dependencies(self, known: Array, last: Array) -> Dependencies:
        on_unknown = self.summing[:, ~known[self.bottom]]
        # Small aggregates first: the larger ones are then short sums of them.
        candidates = self.upper[known[self.upper]][::-1]
        order = np.argsort(np.diff(on_unknown.indptr)[candidates], kind="stable")
        return row_dependencies(on_unknown, np.concatenate([candidates[order], last]))


class KroneckerConstraints(Constraints):
    """Constraints across series and along time at once: S = kron(S_series, S_time)."""

    def __init__(self, series: Constraints, time: Constraints) -> None:
        self.series, self.time, self.equations = series, time, series.equations
        bottom = series.bottom[:, None] * time.n_nodes + time.bottom
        self._place(series.n_nodes * time.n_nodes, bottom.ravel())
        self.time_summing = time.summing.toarray()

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
        grid = columns.reshape(self.series.n_nodes, self.time.n_nodes, -1)
        across = self.series.violations(grid.reshape(len(grid), -1))
        along = self.time.violations(grid.swapaxes(0, 1).reshape(self.time.n_nodes, -1))
        return np.vstack([gaps.reshape(-1, columns.shape[1]) for gaps in (across, along)])

    def complete(self, bottom: Array) -> Array:
        count = bottom.shape[1]
        finest = self.series.complete(bottom.reshape(len(self.series.bottom), -1))
        finest = finest.reshape(self.series.n_nodes, len(self.time.bottom), count)
        return along_time(self.time_summing, finest).reshape(self.n_nodes, count)

    def _gather(self, columns: Array) -> Array:
        grid = along_time(
            self.time_summing.T, columns.reshape(self.series.n_nodes, self.time.n_nodes, -1)
        )
        return (self.series.summing.T @ grid.reshape(len(grid), -1)).reshape(-1, columns.shape[1])

    def restrict(self, known: Array) -> Restriction:
        product = as_product(known, self.time.n_nodes)
        if product is None:
            return super().restrict(known)
        series, time = self.series.restrict(product[0]), self.time.restrict(product[1])
        extension = _kron(series.extension, time.extension)
        # A node that sums nothing is zero whatever the other side knows.
        determined = np.outer(series.determined, time.determined)
        determined[np.diff(self.series.summing.indptr) == 0] = True
        constraints = KroneckerConstraints(series.constraints, time.constraints)
        return Restriction(known, constraints, determined.ravel(), extension)


def along_time(matrix: Array, grid: Array) -> Array:
    """Multiply the slot axis of a (series, slots, columns) array by one matrix."""
    if grid.shape[2] == 1:  # One large product beats many matrix-vector ones.
        return (grid[:, :, 0] @ matrix.T)[:, :, None]
    return matrix @ grid


def _kron(left: Sparse, right: Sparse) -> Sparse:
    require_memory(
        4 * left.nnz * right.nnz,
        "The explicit cross-temporal summing matrix",
        "Use fewer temporal orders, or reconcile one side at a time with along=.",
    )
    return compact(sparse.kron(left, right, format="csr"))
