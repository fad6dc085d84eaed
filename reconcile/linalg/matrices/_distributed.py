"""A low-rank covariance whose factor is a Dask array, which stays on the cluster."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from reconcile.linalg._arrays import Array, Sparse
from reconcile.linalg.matrices._plain import LowRankMatrix, StructuredMatrix

DaskArray: TypeAlias = Any  # Dask is optional, so its types cannot be imported.

# Chunks are computed a few at a time: enough to keep the workers busy, and few enough that their
# results do not pile up on the client.
_FEWEST_CHUNKS_AT_ONCE = 4
_CHUNKS_PER_THREAD = 2


class DistributedMatrix(LowRankMatrix):
    """diag(variances) + F F', where F is a Dask array. Covariances make it from Dask residuals.

    Parameters
    ----------
    variances : array of shape (nodes,)
        The variances of the independent part alone.
    factor : Dask array of shape (nodes, rank)
        F, chunked by nodes only.
    total : array of shape (nodes,)
        The whole diagonal, which would otherwise cost a pass over F.
    """

    def __init__(self, variances: Array, factor: DaskArray, total: Array) -> None:
        StructuredMatrix.__init__(self, len(variances))
        self.variances = variances
        self.factor = factor
        self._total = total

    def _times(self, columns: Array) -> Array:
        product = factor_times(self, factor_transposed_times(self, columns))
        product += self.variances[:, None] * columns
        return product

    def _dense(self) -> Array:
        return self._times(np.eye(self.shape[0]))

    def take(self, mask: Array) -> StructuredMatrix:
        return DistributedMatrix(self.variances[mask], self.factor[mask], self._total[mask])

    def scaled(self, scale: Array) -> StructuredMatrix:
        return DistributedMatrix(
            self.variances * scale**2, self.factor * scale[:, None], self._total * scale**2
        )

    def plus_diagonal(self, values: Array) -> StructuredMatrix:
        return DistributedMatrix(self.variances + values, self.factor, self._total + values)

    def roots(self) -> list[Array | Sparse]:
        raise ValueError(
            "This step needs all the residuals in one place, but they are a Dask array. Fit on "
            "residuals.compute(), or use 'wlsv'."
        )


def factor_times(matrix: LowRankMatrix, weights: Array) -> Array:
    """Return F @ weights, from (rank, k) to (nodes, k), whether F is here or on a cluster."""
    if not isinstance(matrix, DistributedMatrix):
        return matrix.factor @ weights
    product = np.empty((matrix.shape[0], weights.shape[1]))
    for nodes, values in by_chunk(matrix.factor, np.matmul, lambda _: weights):
        product[nodes] = values
    return product


def factor_transposed_times(matrix: LowRankMatrix, columns: Array) -> Array:
    """Return F' @ columns, from (nodes, k) to (rank, k), whether F is here or on a cluster."""
    if not isinstance(matrix, DistributedMatrix):
        return matrix.factor.T @ columns
    products = by_chunk(matrix.factor, _transposed_times, lambda nodes: columns[nodes])
    return np.asarray(sum(product for _, product in products))


def factor_gaps(matrix: DistributedMatrix, equations: Sparse) -> Array:
    """Return C F, of shape (upper, rank), for a sparse C. Only that comes to the client."""
    by_node = equations.tocsc()
    gaps = np.zeros((equations.shape[0], matrix.factor.shape[1]))
    for _, (rows, values) in by_chunk(matrix.factor, _chunk_gaps, lambda nodes: by_node[:, nodes]):
        gaps[rows] += values
    return gaps


def by_chunk(
    factor: DaskArray, task: Callable[..., Any], part: Callable[[slice], Any]
) -> Iterator[tuple[slice, Any]]:
    """Run a task on each chunk of an array that is chunked by rows, a few chunks at a time.

    Yield `(rows, task(chunk, part(rows)))`, where `rows` is the chunk's slice of the array.
    `part` runs on the client, and `task` where the chunk is.
    """
    import dask

    edges = [0, *np.cumsum(factor.chunks[0]).tolist()]
    spans = [slice(start, stop) for start, stop in pairwise(edges)]
    blocks = factor.to_delayed().ravel()
    batch_size = _chunks_at_once()
    for first in range(0, len(spans), batch_size):
        batch = slice(first, first + batch_size)
        tasks = [
            dask.delayed(task)(block, dask.delayed(part(rows), traverse=False))
            for block, rows in zip(blocks[batch], spans[batch], strict=True)
        ]
        yield from zip(spans[batch], _compute(tasks), strict=True)


def _chunks_at_once() -> int:
    try:
        from distributed import get_client

        n_threads = sum(get_client().nthreads().values())
    except (ImportError, ValueError):  # There is no cluster.
        return _FEWEST_CHUNKS_AT_ONCE
    return max(_FEWEST_CHUNKS_AT_ONCE, _CHUNKS_PER_THREAD * n_threads)


def _compute(tasks: list[Any]) -> tuple[Any, ...]:
    """Compute on the current scheduler. Inside a task, give up its thread while waiting."""
    import dask

    try:
        from distributed import get_worker, worker_client

        get_worker()
    except (ImportError, ValueError):  # We are not inside a task.
        # The vectors that go out with each product are the data, not an oversight.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            return dask.compute(*tasks)
    with worker_client() as client:
        return dask.compute(*tasks, scheduler=client)


def _transposed_times(block: Array, columns: Array) -> Array:
    return block.T @ columns


def _chunk_gaps(block: Array, equations: Sparse) -> tuple[Array, Array]:
    """Return the rows of a CSC matrix that have any entry, and those rows times `block`."""
    rows = np.unique(equations.indices)
    return rows, equations.tocsr()[rows] @ block
