"""Multiplies by W⁻¹, which no projection needs, but a comparison of two distances does."""

from collections.abc import Callable

import numpy as np

from reconcile.linalg._arrays import Array, dense, require_memory, sparse_diagonal
from reconcile.linalg.factors._dense import inverse_cholesky
from reconcile.linalg.factors._elimination import Elimination
from reconcile.linalg.matrices._blocks import (
    BlockDiagonalMatrix,
    SlotMatrix,
    as_low_rank,
    as_sparse,
)
from reconcile.linalg.matrices._plain import (
    DiagonalMatrix,
    LowRankMatrix,
    SparseMatrix,
    StructuredMatrix,
)

_RIDGE_SHARE = 1e-8  # Of each variance, so that it does not depend on any node's units.


def invertible(covariance: StructuredMatrix) -> StructuredMatrix:
    """Return W, with a tiny ridge if that is needed to invert it among the nodes that vary."""
    if isinstance(covariance, SlotMatrix):  # Ratios do not have the same slots as their sums.
        covariance = as_low_rank(covariance)
    variances = covariance.diagonal()
    if covariance.plus_diagonal(1.0 * (variances == 0)).is_definite():
        return covariance
    return covariance.plus_diagonal(_RIDGE_SHARE * variances)


def precision_of(covariance: StructuredMatrix) -> Callable[[Array], Array]:
    """Return a function that multiplies a (nodes,) vector by the inverse of a definite matrix."""
    if isinstance(covariance, DiagonalMatrix) or not covariance.shape[0]:
        variances = covariance.diagonal()
        return lambda vector: vector / variances
    if isinstance(covariance, LowRankMatrix):
        return _by_woodbury(covariance)
    if isinstance(covariance, SparseMatrix | BlockDiagonalMatrix):
        factor = Elimination(as_sparse(covariance))
        return lambda vector: factor.solve(vector[:, None])[:, 0]
    inverse_root = inverse_cholesky(covariance.to_dense())
    return lambda vector: inverse_root.T @ (inverse_root @ vector)


def _by_woodbury(covariance: LowRankMatrix) -> Callable[[Array], Array]:
    """(D + F F')⁻¹ = D⁻¹ − D⁻¹ F (I + F' D⁻¹ F)⁻¹ F' D⁻¹."""
    variances = covariance.variances
    factor = covariance.factor
    rank = factor.shape[1]
    require_memory(3 * rank**2, f"Ratios with a covariance of rank {rank:,}", "Use 'wlsv'.")
    whitened = sparse_diagonal(variances**-0.5) @ factor
    inverse_root = inverse_cholesky(np.eye(rank) + dense(whitened.T @ whitened))

    def times(vector: Array) -> Array:
        weights = inverse_root.T @ (inverse_root @ (factor.T @ (vector / variances)))
        return (vector - factor @ weights) / variances

    return times
