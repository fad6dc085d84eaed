"""Products with an aggregation matrix that sum each level from a finer one, not from the leaves.

With a dozen levels, that reads the leaves about twice rather than a dozen times.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from reconcile.linalg._arrays import Array, Sparse, chunks

SMALLEST_NESTED = 10_000  # Entries. Below this, one product is quicker than several.
_MOST_RUNS = 200  # Runs are compared in pairs, which would take too long with more.
_SAMPLED_LEAVES = 500  # Levels that do not nest nearly always show it in a sample of this size.
_LARGEST_TEMPORARY = 2**23  # Entries. A larger product is made in chunks.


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
    from the smallest such run that nests in it. Other rows are summed from the leaves.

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
