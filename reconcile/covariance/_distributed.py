"""Moments of residuals that are a Dask array, as reductions over its chunks of columns."""

from typing import Any

import numpy as np

from reconcile._frames import require_no_infinity
from reconcile.covariance._moments import Moments, borrowed, node_errors, node_moments
from reconcile.covariance._shrinkage import diagonal_part, intensity_from_sums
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


def distributed_moments(residuals: Any, centre: bool) -> Moments:
    parts = [moments for _, moments in by_chunk(residuals.T, _moments, lambda _: centre)]
    return Moments(*map(np.concatenate, zip(*parts, strict=True)))


def distributed_shrinkage(
    residuals: Any, hierarchy: Hierarchy, shrinkage: float | str, centre: bool
) -> tuple[StructuredMatrix, float]:
    """Return λ diag(V) + (1 − λ) V, and λ, from one pass over the residuals."""
    n_rows, n_nodes = residuals.shape
    require_memory(
        8 * n_rows**2, f"Shrinkage on {n_rows:,} rows of a Dask array", "Call .compute()."
    )
    moments, sums = Moments(np.empty(n_nodes), np.empty(n_nodes)), [np.zeros(1)] * 4
    for nodes, (own, *more) in by_chunk(residuals.T, _sums, lambda _: centre):
        moments.squares[nodes], moments.freedom[nodes] = own
        sums = [total + part for total, part in zip(sums, more, strict=True)]
    gram, by_row, fourth, diagonal = sums
    if isinstance(shrinkage, str):
        correlations = np.sum(gram**2) - diagonal
        shrinkage = intensity_from_sums(
            by_row @ by_row, fourth, correlations, diagonal, n_rows
        ).item()
    variances, divisor, intensity = (
        borrowed(moments.variances, hierarchy),
        n_rows - centre,
        float(shrinkage),
    )
    if intensity == 1 or divisor < 1:
        return DiagonalMatrix(variances), intensity
    scale = np.sqrt((1 - intensity) / divisor)
    factor = residuals.T.map_blocks(_factor, centre, scale, meta=np.empty((0, 0)))
    return DistributedMatrix(
        diagonal_part(moments, variances, intensity, divisor), factor, variances
    ), intensity


def _moments(block: Array, centre: bool) -> Moments:
    require_no_infinity(block.T, "A chunk of the residuals")
    return node_moments(block.T, centre)


def _factor(block: Array, centre: bool, scale: float) -> Array:
    errors = node_errors(block.T, centre)[0]
    errors *= scale
    return errors


def _sums(block: Array, centre: bool) -> tuple[Any, ...]:
    require_no_infinity(block.T, "A chunk of the residuals")
    scaled, moments = node_errors(block.T, centre)
    scaled *= np.sqrt(reciprocal(np.nan_to_num(moments.variances)))[:, None]
    gram = scaled.T @ scaled
    scaled *= scaled
    return (
        moments,
        gram,
        scaled.sum(axis=0),
        row_squares(scaled).sum(),
        row_squares(scaled.sum(axis=1)),
    )
