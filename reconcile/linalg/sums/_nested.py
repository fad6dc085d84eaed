"""Products with an aggregation matrix that sum each level from a finer one, not from the leaves.

With a dozen levels, that reads the leaves about twice rather than a dozen times.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from reconcile.linalg._arrays import Array, Sparse, chunks

SMALLEST_NESTED = 10_000  # Entries. Below this, one product is quicker than several.
_SAMPLE = 500
_LARGEST_TEMPORARY = 2**23


class _Step(NamedTuple):
    """`rows` are `matrix` times the upper rows at `source`, or times the leaves if that is None."""

    rows: slice
    matrix: Sparse
    source: slice | None


class NestedSums:
    """Finds the runs of rows that each cover every leaf once. Other rows are left as they are."""

    def __init__(self, aggregation: Sparse) -> None:
        n_upper, n_bottom = aggregation.shape
        cuts = [0, n_upper]
        if aggregation.nnz >= SMALLEST_NESTED:
            whole = np.flatnonzero(aggregation.indptr % n_bottom == 0)
            cuts = np.union1d(cuts, whole).tolist() if len(whole) < 200 else cuts
        runs = [slice(*pair) for pair in pairwise(cuts)]
        self._steps: list[_Step] = []
        finer: list[tuple[slice, Array]] = []
        for rows in sorted(runs, key=lambda rows: rows.start - rows.stop):
            matrix = aggregation if len(runs) == 1 else aggregation[rows]
            labels = _labels(matrix) if len(runs) > 1 else None
            self._steps.append(_cheapest(rows, matrix, labels, finer))
            if labels is not None:
                finer.insert(0, (rows, labels))
        self.is_nested = any(step.source is not None for step in self._steps)

    def times(self, bottom: Array, out: Array) -> None:
        """Write A @ bottom into `out`."""
        bottom = np.ascontiguousarray(bottom)
        for rows, matrix, source in self._steps:
            given = bottom if source is None else out[source]
            if (rows.stop - rows.start) * out.shape[1] <= _LARGEST_TEMPORARY:
                out[rows] = matrix @ given
                continue
            for part in chunks(matrix.shape[0], out.shape[1]):
                out[rows][part] = matrix[part] @ given

    def from_children(self, upper: Array, bottom: Array) -> Sparse:
        """Return the (upper, nodes) matrix that sums each row from its source."""
        blocks = []
        for _, matrix, source in sorted(self._steps, key=lambda step: step.rows.start):
            columns = (bottom if source is None else upper[source])[matrix.indices]
            shape = (matrix.shape[0], len(upper) + len(bottom))
            blocks.append(sparse.csr_array((matrix.data, columns, matrix.indptr), shape=shape))
        return sparse.vstack(blocks, format="csr")


def _labels(matrix: Sparse) -> Array | None:
    """Return each leaf's row, if the rows are plain sums that share out all the leaves."""
    labels = np.full(matrix.shape[1], -1, dtype=matrix.indices.dtype)
    if matrix.nnz != len(labels) or np.any(matrix.data != 1) or not np.diff(matrix.indptr).all():
        return None
    labels[matrix.indices] = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return labels if labels.min() >= 0 else None


def _cheapest(
    rows: slice, matrix: Sparse, labels: Array | None, finer: list[tuple[slice, Array]]
) -> _Step:
    if labels is not None:
        for source, theirs in finer:
            count = source.stop - source.start
            parent = np.empty(count, dtype=labels.dtype)
            for at in (slice(None, None, len(labels) // _SAMPLE + 1), slice(None)):
                parent[theirs[at]] = labels[at]
                if not np.array_equal(parent[theirs[at]], labels[at]):
                    break
            else:
                entries = (np.ones(count), parent, np.arange(count + 1, dtype=parent.dtype))
                return _Step(
                    rows, sparse.csc_array(entries, shape=(matrix.shape[0], count)).tocsr(), source
                )
    return _Step(rows, matrix, None)
