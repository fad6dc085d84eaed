"""Picks the projection that suits the structure of the covariance and of the constraints."""

from contextlib import suppress

import numpy as np

from reconcile.exceptions import ConvergenceError
from reconcile.linalg._arrays import Array
from reconcile.linalg.factors._dense import SINGULAR_BELOW, SingularError
from reconcile.linalg.matrices._blocks import BlockDiagonalMatrix, SlotMatrix
from reconcile.linalg.matrices._distributed import DistributedMatrix
from reconcile.linalg.matrices._plain import (
    DiagonalMatrix,
    LowRankMatrix,
    SparseMatrix,
    StructuredMatrix,
)
from reconcile.linalg.routes._dense import DenseProjection
from reconcile.linalg.routes._gaps import GapProjection
from reconcile.linalg.routes._low_rank import LowRankProjection
from reconcile.linalg.routes._projection import IdentityProjection, Projection, RegularProjection
from reconcile.linalg.routes._series import SeriesProjection
from reconcile.linalg.routes._slot import SlotProjection, SlotwiseProjection
from reconcile.linalg.routes._sparse import SparseProjection
from reconcile.linalg.routes._zero_variance import ZeroVarianceProjection
from reconcile.linalg.sums._constraints import Constraints, KroneckerConstraints, Restriction

# Sizes count the entries of a dense C.
SMALL_PROBLEM = 50_000
LARGEST_EXACT_LIMIT = 20_000_000


def make_projection(constraints: Constraints, covariance: StructuredMatrix) -> Projection:
    """Return the MinT projection. For a singular C W C', nodes with no variance are held first, and
    the others get the limit for W + εI.
    """
    is_factor_alone = isinstance(covariance, LowRankMatrix) and not covariance.variances.any()

    def project(sums: Constraints, matrix: StructuredMatrix) -> Projection:
        try:
            return _by_structure(sums, matrix)
        except SingularError:
            return _singular(sums, matrix, is_factor_alone)

    if covariance.diagonal().all():
        return project(constraints, covariance)
    if _handles_zero_variance(constraints, covariance):
        with suppress(SingularError):
            return _by_structure(constraints, covariance)
        if _size(constraints) > LARGEST_EXACT_LIMIT:
            return _singular(constraints, covariance, False)
    return ZeroVarianceProjection(constraints, covariance, project)


def gap_projection(
    constraints: Constraints, covariance: StructuredMatrix, left: Restriction
) -> GapProjection:
    inner = make_projection(left.constraints, covariance.take(left.known))
    return GapProjection(constraints, left, inner)


def definite_projection(projection: Projection) -> Projection:
    """Return a projection whose W is definite and, to about eight digits, the same.

    Limits on forecasts can force a move in a direction that a singular W rules out.
    """
    if projection.covariance.is_definite() and not projection.singular:
        return projection
    if isinstance(projection, GapProjection):
        return GapProjection(
            projection.constraints, projection.left, definite_projection(projection.inner)
        )
    covariance = projection.covariance
    return _with_ridge(projection.constraints, covariance, _first_ridge(covariance))


def _size(constraints: Constraints) -> int:
    return constraints.n_nodes * len(constraints.upper)


def _is_gridded(constraints: Constraints, covariance: BlockDiagonalMatrix | SlotMatrix) -> bool:
    return (
        isinstance(constraints, KroneckerConstraints)
        and constraints.time.n_nodes == covariance.width
    )


def _handles_zero_variance(constraints: Constraints, covariance: StructuredMatrix) -> bool:
    return (
        isinstance(covariance, SlotMatrix)
        and _size(constraints) > SMALL_PROBLEM
        and _is_gridded(constraints, covariance)
        and bool(covariance.diagonal().any())
    )


def _by_structure(constraints: Constraints, covariance: StructuredMatrix) -> Projection:
    if not len(constraints.upper):
        return IdentityProjection(constraints, covariance)
    if isinstance(covariance, DistributedMatrix):
        return _woodbury(constraints, covariance)
    if _size(constraints) <= SMALL_PROBLEM:
        return DenseProjection(constraints, covariance)
    if isinstance(covariance, SlotMatrix):
        if not _is_gridded(constraints, covariance):
            return _by_structure(constraints, covariance.flattened())
        assert isinstance(constraints, KroneckerConstraints)
        if not len(constraints.time.upper):
            return SlotwiseProjection(constraints, covariance, make_projection)
        return SlotProjection(constraints, covariance)
    if isinstance(covariance, LowRankMatrix) and covariance.factor.shape[1] < len(
        constraints.upper
    ):
        return _woodbury(constraints, covariance)
    if isinstance(covariance, DiagonalMatrix | BlockDiagonalMatrix | SparseMatrix):
        return _without_low_rank(constraints, covariance)
    return DenseProjection(constraints, covariance)


def _woodbury(constraints: Constraints, covariance: LowRankMatrix) -> Projection:
    return LowRankProjection(
        _without_low_rank(constraints, DiagonalMatrix(covariance.variances)), covariance
    )


def _without_low_rank(
    constraints: Constraints, covariance: DiagonalMatrix | BlockDiagonalMatrix | SparseMatrix
) -> RegularProjection:
    if isinstance(constraints, KroneckerConstraints) and len(constraints.time.upper):
        if isinstance(covariance, DiagonalMatrix):
            return SeriesProjection(constraints, covariance)
        if isinstance(covariance, BlockDiagonalMatrix) and _is_gridded(constraints, covariance):
            return SeriesProjection(constraints, covariance)
    return SparseProjection(constraints, covariance)


def _singular(
    constraints: Constraints, covariance: StructuredMatrix, is_factor_alone: bool
) -> Projection:
    movable = (covariance.diagonal() > 0).astype(float)
    if isinstance(covariance, LowRankMatrix) and is_factor_alone:
        base = _without_low_rank(constraints, DiagonalMatrix(movable))
        return LowRankProjection(base, covariance, limit=True)
    if _size(constraints) <= LARGEST_EXACT_LIMIT:
        return DenseProjection(constraints, covariance)
    projection = _with_ridge(constraints, covariance, movable * _first_ridge(covariance))
    projection.singular = True
    return projection


def _with_ridge(constraints: Constraints, covariance: StructuredMatrix, ridge: Array) -> Projection:
    """Project with about the smallest multiple of a ridge that the route can factorise."""
    for _ in range(8):
        try:
            projection = _by_structure(constraints, covariance.plus_diagonal(ridge))
            if not projection.singular:
                return projection
        except SingularError:
            pass
        ridge = 100 * ridge
    raise ConvergenceError(
        "The covariance is too close to singular to solve with. "
        "Use a shrunk or diagonal one, such as 'shr' or 'wlsv'."
    )


def _first_ridge(covariance: StructuredMatrix) -> Array:
    variances = covariance.diagonal()
    certain = variances == 0
    if certain.all():
        return np.ones(len(variances))
    smallest, largest = variances[~certain].min(), variances.max()
    if certain.any() and covariance.plus_diagonal(smallest * certain).is_definite():
        return 1e-8 * smallest * certain
    # Balances the bias in the smallest variances against the rounding error in the largest.
    ridge = 1e-8 * np.sqrt(smallest) * np.sqrt(largest)
    return np.maximum(ridge, 100 * SINGULAR_BELOW * variances) * np.where(certain, 1e-3, 1.0)
