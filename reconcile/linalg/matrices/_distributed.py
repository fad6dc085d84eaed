"""A low-rank covariance whose factor is a Dask array, which stays on the cluster."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from reconcile.linalg._arrays import Array, Sparse, chunks, require_memory
from reconcile.linalg.matrices._plain import LowRankMatrix, StructuredMatrix

_FEWEST_AT_ONCE = 4


def compute(*tasks: Any) -> Any:
    """Compute on the current scheduler. Inside a task, give up its thread while waiting."""
    import dask

    try:
        from distributed import get_worker, worker_client

        get_worker()
    except (ImportError, ValueError):
        # The vectors that go out with each product are the data, not an oversight.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            return dask.compute(*tasks)
    with worker_client() as client:
        return dask.compute(*tasks, scheduler=client)


def by_chunk(
    factor: Any, task: Callable[..., Any], part: Callable[[slice], Any]
) -> Iterator[tuple[slice, Any]]:
    """Yield each chunk's rows, and `task(chunk, part(rows))`, a few at a time."""
    import dask

    width = _FEWEST_AT_ONCE
    with suppress(ImportError, ValueError):
        from distributed import get_client

        width = max(width, 2 * sum(get_client().nthreads().values()))
    stops, blocks = np.cumsum(factor.chunks[0]).tolist(), factor.to_delayed().ravel()
    spans = [slice(start, stop) for start, stop in zip([0, *stops], stops, strict=False)]
    for first in range(0, len(spans), width):
        batch = slice(first, first + width)
        tasks = [
            dask.delayed(task)(block, dask.delayed(part(rows), traverse=False))
            for block, rows in zip(blocks[batch], spans[batch], strict=True)
        ]
        yield from zip(spans[batch], compute(*tasks), strict=True)


class DistributedMatrix(LowRankMatrix):
    """diag(variances) + F F', where F has shape (nodes, rank) and is chunked by nodes."""

    def __init__(self, variances: Array, factor: Any, total: Array) -> None:
        StructuredMatrix.__init__(self, len(variances))
        self.variances, self.factor, self._total = variances, factor, total

    def spread(self, weights: Array) -> Array:
        product = np.empty((self.shape[0], weights.shape[1]))
        for rows, values in by_chunk(self.factor, np.matmul, lambda _: weights):
            product[rows] = values
        return product

    def gather(self, columns: Array) -> Array:
        parts = by_chunk(self.factor, _transposed_times, lambda rows: columns[rows])
        return np.asarray(sum(values for _, values in parts))

    def gram(self, base: Any) -> Array:
        """Only C F comes to the client, and C lifts it back with zeros at the bottom nodes."""
        upper, matrix = base.constraints.upper, base.constraints.matrix.tocsc()
        rank = self.factor.shape[1]
        require_memory(
            len(upper) * rank,
            f"The residuals' gaps at {len(upper):,} upper nodes",
            "Use fewer rows of residuals, or 'wlsv'.",
        )
        gaps, gram = np.zeros((len(upper), rank)), np.empty((rank, rank))
        for _, (touched, values) in by_chunk(self.factor, _gaps, lambda rows: matrix[:, rows]):
            gaps[touched] += values
        for part in chunks(rank, self.shape[0]):
            lifted = np.zeros((self.shape[0], part.stop - part.start))
            lifted[upper] = gaps[:, part]
            gram[:, part] = gaps.T @ base.pull(lifted)[upper]
        return gram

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


def _transposed_times(block: Array, columns: Array) -> Array:
    return block.T @ columns


def _gaps(block: Array, matrix: Sparse) -> tuple[Array, Array]:
    touched = np.unique(matrix.indices)
    return touched, matrix.tocsr()[touched] @ block
