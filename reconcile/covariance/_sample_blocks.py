"""Shrunk sample covariances of (rows, nodes) residuals: whole, by series or by temporal order.

Throughout, `shrinkage` is λ, or the name of the way to estimate it.
"""

import numpy as np

from reconcile._frames import is_dask, require_no_infinity
from reconcile.covariance._distributed import distributed_shrinkage
from reconcile.covariance._forgetting import Averaging
from reconcile.covariance._intensity import intensities
from reconcile.covariance._moments import Moments, borrowed, node_errors
from reconcile.covariance._shrinkage import shrunk_blocks, shrunk_matrix
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import (
    Array,
    BlockDiagonalMatrix,
    DiagonalMatrix,
    SlotMatrix,
    StructuredMatrix,
    require_memory,
)


def whole(
    residuals: Array, hierarchy: Hierarchy, shrinkage: float | str, averaging: Averaging
) -> tuple[StructuredMatrix, float]:
    """Relate every pair of nodes. Return the matrix and λ."""
    n_rows, n_nodes = residuals.shape
    if is_dask(residuals):
        if n_nodes > n_rows:
            return distributed_shrinkage(residuals, hierarchy, shrinkage, averaging.centre)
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
    blocks = shrunk_blocks(errors_by_series, variances, intensity, averaging.divisor)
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
    return shrunk_matrix(errors, moments, variances, intensity, averaging.divisor), intensity
