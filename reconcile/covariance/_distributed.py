"""Covariances of residuals that are a Dask array, as reductions over its chunks of columns.

The residuals have shape (rows, nodes), and each chunk holds all rows of some nodes. Workers get it
transposed, as a `chunk` of shape (nodes, rows).
"""

from typing import Any, NamedTuple

import numpy as np

from reconcile._frames import require_no_infinity
from reconcile.covariance._intensity import PairSums
from reconcile.covariance._moments import (
    Averaging,
    Moments,
    borrowed,
    degrees_of_freedom,
    node_errors,
)
from reconcile.covariance._shrinkage import diagonal_part
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import (
    Array,
    DiagonalMatrix,
    DistributedMatrix,
    StructuredMatrix,
    by_chunk,
    reciprocal,
    require_memory,
    row_squares,
)

# Several chunks' (rows, rows) matrices reach the client at once, beside their running sum.
_GRAM_MATRICES_HELD = 8


class _ChunkSums(NamedTuple):
    """What a worker returns for its nodes. Z holds their standardised errors, as (rows, nodes).

    Attributes
    ----------
    moments : Moments
    gram : Z Z', of shape (rows, rows)
    squares_by_row : Σ_i z_ti², of shape (rows,)
    same_node, on_diagonal : scalars, as in `PairSums`
    """

    moments: Moments
    gram: Array
    squares_by_row: Array
    same_node: Array
    on_diagonal: Array


def distributed_shrinkage(
    residuals: Any, hierarchy: Hierarchy, shrinkage: float | str, centre: bool
) -> tuple[StructuredMatrix, float]:
    """Return λ diag(V) + (1 − λ) V, and λ, from one pass over the residuals.

    The matrix is a diagonal plus the scaled errors, which stay a Dask array.
    """
    n_rows = len(residuals)
    require_memory(
        _GRAM_MATRICES_HELD * n_rows**2,
        f"Shrinkage on {n_rows:,} rows of a Dask array",
        "Call .compute().",
    )
    moments, pair_sums = _total_over_chunks(residuals, centre)
    if isinstance(shrinkage, str):
        shrinkage = pair_sums.intensity(Averaging(n_rows, centre)).item()
    intensity = float(shrinkage)
    variances = borrowed(moments.variances, hierarchy)
    divisor = degrees_of_freedom(n_rows, centre)
    if intensity == 1 or divisor < 1:
        return DiagonalMatrix(variances), intensity

    scale = np.sqrt((1 - intensity) / divisor)
    factor = residuals.T.map_blocks(_factor, centre, scale, meta=np.empty((0, 0)))
    diagonal = diagonal_part(moments, variances, intensity, divisor)
    return DistributedMatrix(diagonal, factor, variances), intensity


def _total_over_chunks(residuals: Array, centre: bool) -> tuple[Moments, PairSums]:
    """Return each node's moments, and the totals over all nodes that λ follows from."""
    n_rows, n_nodes = residuals.shape
    moments = Moments.empty(n_nodes)
    gram = np.zeros((n_rows, n_rows))
    squares_by_row = np.zeros(n_rows)
    same_node = np.zeros(1)
    on_diagonal = np.zeros(1)
    for nodes, sums in by_chunk(residuals.T, _chunk_sums, lambda _: centre):
        moments.put(nodes, sums.moments)
        gram += sums.gram
        squares_by_row += sums.squares_by_row
        same_node += sums.same_node
        on_diagonal += sums.on_diagonal
    all_pairs = np.atleast_1d(squares_by_row @ squares_by_row)
    off_diagonal = np.sum(gram**2) - on_diagonal
    return moments, PairSums(all_pairs, same_node, off_diagonal, on_diagonal)


def _chunk_sums(chunk: Array, centre: bool) -> _ChunkSums:
    require_no_infinity(chunk.T, "A chunk of the residuals")
    z, moments = node_errors(chunk.T, centre)
    variances = np.nan_to_num(moments.variances)
    z *= np.sqrt(reciprocal(variances))[:, None]
    gram = z.T @ z
    z *= z
    return _ChunkSums(
        moments,
        gram,
        squares_by_row=z.sum(axis=0),
        same_node=row_squares(z).sum(),
        on_diagonal=row_squares(z.sum(axis=1)),
    )


def _factor(chunk: Array, centre: bool, scale: float) -> Array:
    """Return a chunk's rows of the low-rank factor. A pickled Dask graph names this function."""
    errors, _ = node_errors(chunk.T, centre)
    errors *= scale
    return errors
