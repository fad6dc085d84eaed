"""Shrunk sample covariances, whole or in blocks, in the cheapest form that holds them.

Throughout, `shrinkage` is λ, or the name of the way to estimate it.

The result is λ diag(V) + (1 − λ) V, where λ is the `intensity`. Off its diagonal, V is E'E /
`divisor`, with zeros in the gaps of the errors E. On it, V has the given `variances`, each of which
comes from the rows that its node has.

Residuals that are a Dask array are reduced chunk by chunk. Each chunk holds all rows of some nodes.
Workers get it transposed, as a `chunk` of shape (nodes, rows).
"""

from typing import Any, NamedTuple

import numpy as np

from reconcile._frames import is_dask, require_no_infinity
from reconcile._messages import counted, warn
from reconcile.covariance._intensity import PairSums, intensities
from reconcile.covariance._moments import (
    Averaging,
    Moments,
    borrowed,
    degrees_of_freedom,
    node_errors,
)
from reconcile.exceptions import UnreliableWarning
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import (
    Array,
    BlockDiagonalMatrix,
    DenseMatrix,
    DiagonalMatrix,
    DistributedMatrix,
    LowRankMatrix,
    SlotMatrix,
    StructuredMatrix,
    by_chunk,
    reciprocal,
    require_memory,
    row_squares,
)

# Several chunks' (rows, rows) matrices reach the client at once, beside their running sum.
_GRAM_MATRICES_HELD = 8


def whole(
    residuals: Array, hierarchy: Hierarchy, shrinkage: float | str, averaging: Averaging
) -> tuple[StructuredMatrix, float]:
    """Relate every pair of nodes. Return the matrix and λ."""
    n_rows, n_nodes = residuals.shape
    if is_dask(residuals):
        if n_nodes > n_rows:
            return _distributed_shrinkage(residuals, hierarchy, shrinkage, averaging.centre)
        # With more rows than nodes, the rows' Gram matrix would be larger than the table itself.
        require_memory(2 * residuals.size, "The residuals of a Dask array", "Use 'wlsv'.")
        residuals = np.asarray(residuals)
        require_no_infinity(residuals, "residuals")
    errors, moments = node_errors(residuals, averaging.centre, averaging.weights)
    variances = borrowed(moments.variances, hierarchy)
    return _one_block(errors, moments, variances, shrinkage, averaging)


def by_series(
    residuals: Array, hierarchy: Hierarchy, shrinkage: float | str, averaging: Averaging
) -> tuple[StructuredMatrix, Array]:
    """Relate the slots within each series. Return the matrix, and λ of shape (series,)."""
    grid = hierarchy.grid
    errors, moments = node_errors(residuals, averaging.centre, averaging.weights)
    variances = borrowed(moments.variances, hierarchy)
    errors_by_series = errors.reshape(grid.n_series, grid.width, -1)
    intensity = intensities(errors_by_series, moments, shrinkage, averaging)
    if grid.width == 1:
        return DiagonalMatrix(variances), intensity
    blocks = _shrunk_blocks(errors_by_series, variances, intensity, averaging.divisor)
    return BlockDiagonalMatrix(blocks), intensity


def by_order(
    residuals: Array, hierarchy: Hierarchy, shrinkage: float | str, averaging: Averaging
) -> tuple[StructuredMatrix, Array]:
    """Relate the series within each slot. Return the matrix, and λ of shape (orders,).

    The slots of a temporal order share one block, which is learnt from all periods of that order.
    """
    grid = hierarchy.grid
    errors = {}
    moments = {}
    averagings = {}
    variances = np.empty((grid.n_series, grid.width))
    for order, slots in grid.order_slots.items():
        periods = grid.by_order(residuals, order)
        averagings[order] = averaging.by_period(slots.stop - slots.start)
        weights = averagings[order].weights
        errors[order], moments[order] = node_errors(periods, averaging.centre, weights)
        variances[:, slots] = moments[order].variances[:, None]
    variances = borrowed(variances.ravel(), hierarchy).reshape(variances.shape)

    blocks = []
    intensity = np.empty(len(grid.order_slots))
    for position, (order, slots) in enumerate(grid.order_slots.items()):
        order_variances = variances[:, slots.start].copy()
        block, intensity[position] = _one_block(
            errors[order], moments[order], order_variances, shrinkage, averagings[order]
        )
        blocks.append(block)

    if grid.n_series == 1:
        return DiagonalMatrix(variances.ravel()), intensity
    if grid.width == 1:
        return blocks[0], intensity
    return SlotMatrix(blocks, grid.order_of_slot()), intensity


def _one_block(
    errors: Array, moments: Moments, variances: Array, shrinkage: float | str, averaging: Averaging
) -> tuple[StructuredMatrix, float]:
    """Return the shrunk covariance of (nodes, rows) errors, which it takes over, and its λ."""
    intensity = intensities(errors[None], moments, shrinkage, averaging).item()
    return _shrunk_matrix(errors, moments, variances, intensity, averaging.divisor), intensity


def _shrunk_matrix(
    errors: Array, moments: Moments, variances: Array, intensity: float, divisor: float
) -> StructuredMatrix:
    """Return the shrunk covariance of (nodes, rows) errors, which it may overwrite and keep.

    With more nodes than rows, it is held as a diagonal plus the scaled errors, never densely.
    """
    if intensity == 1 or divisor <= 0:
        return DiagonalMatrix(variances)
    n_nodes, n_rows = errors.shape
    if n_nodes <= n_rows:
        blocks = _shrunk_blocks(errors[None], variances, np.array([intensity]), divisor)
        return DenseMatrix(blocks[0])
    errors *= np.sqrt((1 - intensity) / divisor)
    return LowRankMatrix(_diagonal_part(moments, variances, intensity, divisor), errors)


def _diagonal_part(moments: Moments, variances: Array, intensity: float, divisor: float) -> Array:
    """Return what (1 − λ) E'E / divisor lacks of the `variances`, of shape (nodes,).

    That is the share λ of each variance, plus what the zeros in a node's gaps take from the rest.
    """
    share_missing = 1 - moments.freedom / divisor
    return variances * (intensity + (1 - intensity) * share_missing)


def _shrunk_blocks(errors: Array, variances: Array, intensity: Array, divisor: float) -> Array:
    """Return a dense, shrunk covariance for each block of nodes.

    Parameters
    ----------
    errors : array of shape (blocks, nodes, rows)
    variances : array of shape (blocks × nodes,)
    intensity : array of shape (blocks,)
    divisor : float

    Returns
    -------
    array of shape (blocks, nodes, nodes)
    """
    n_blocks, n_nodes, _ = errors.shape
    require_memory_for_blocks(n_blocks, n_nodes)
    blocks = errors @ errors.swapaxes(1, 2)
    factors = (1 - intensity) / (divisor or 1)
    blocks *= factors[:, None, None]
    nodes = np.arange(n_nodes)
    blocks[:, nodes, nodes] = variances.reshape(n_blocks, n_nodes)
    return blocks


def sample_blocks(errors: Array, variances: Array, n_series: int, divisor: float) -> Array:
    """Return the unshrunk (series, slots, slots) covariances of (nodes, rows) errors."""
    errors_by_series = errors.reshape(n_series, -1, errors.shape[1])
    return _shrunk_blocks(errors_by_series, variances, np.zeros(n_series), divisor)


def require_memory_for_blocks(n_blocks: int, block_size: int) -> None:
    """Raise a MemoryError if so many dense square blocks would not fit."""
    require_memory(
        n_blocks * block_size**2,
        f"A covariance with {n_blocks:,} dense blocks of {block_size:,} x {block_size:,}",
        "Use 'wlsv' or 'shr', or fewer temporal orders.",
    )


def warn_if_singular(variances: Array, n_rows: int) -> None:
    """Warn if an unshrunk block has more nodes that vary than rows to learn from.

    `variances` has shape (blocks, nodes in a block).
    """
    n_varying = int(np.count_nonzero(variances, axis=1).max())
    if n_varying <= max(n_rows, 1):
        return
    warn(
        UnreliableWarning(
            f"The covariance is singular: it relates {n_varying:,} nodes from "
            f"{counted(n_rows, 'row')} of residuals, and can do far worse than the base forecasts. "
            "Prefer shrinkage ('shr') or a diagonal ('wlsv').",
            kind="singular_covariance",
            override="covariance",
            n_nodes=n_varying,
            n_rows=n_rows,
        )
    )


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


def _distributed_shrinkage(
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
    diagonal = _diagonal_part(moments, variances, intensity, divisor)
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
