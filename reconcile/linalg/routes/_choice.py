"""Picks the projection that suits the structure of the covariance and of the constraints."""

from contextlib import suppress

import numpy as np

from reconcile.exceptions import ConvergenceError
from reconcile.linalg._arrays import Array
from reconcile.linalg._constraints import Constraints, KroneckerConstraints, Restriction
from reconcile.linalg._factors import SINGULAR_BELOW, SingularError
from reconcile.linalg.matrices._blocks import BlockDiagonalMatrix, SlotMatrix, as_low_rank
from reconcile.linalg.matrices._distributed import DistributedMatrix
from reconcile.linalg.matrices._plain import (
    DiagonalMatrix,
    LowRankMatrix,
    SparseMatrix,
    StructuredMatrix,
)
from reconcile.linalg.routes._gaps import GapProjection, ZeroVarianceProjection
from reconcile.linalg.routes._low_rank import LowRankProjection
from reconcile.linalg.routes._projection import (
    DenseProjection,
    IdentityProjection,
    Projection,
    RegularProjection,
    SparseProjection,
)
from reconcile.linalg.routes._series import SeriesProjection
from reconcile.linalg.routes._slot import SlotProjection, SlotwiseProjection

# The size of a problem is the number of entries of a dense C.
SMALL_PROBLEM = 50_000  # Up to here, the dense route is the quickest for every covariance.
# The exact answer for a singular C W C' needs the dense route, which takes 640 MB at this size.
# Larger problems get a ridge instead.
LARGEST_EXACT_LIMIT = 20_000_000

# A ridge biases the answer by about its share of the variances, and rounding error grows as the
# inverse of that share. The two balance near the square root of the floats' precision.
_RIDGE_SHARE = 1e-8
_SMALLEST_RIDGE_SHARE = 100 * SINGULAR_BELOW  # Of a node's variance. Less still looks singular.
_ZERO_VARIANCE_RIDGE = 1e-3  # Of the others' ridge, so that nodes with no variance move last.
# A ridge that is too small for its route grows, until it would be far larger than the variances.
_RIDGE_GROWTH = 100
_RIDGE_ATTEMPTS = 8


def make_projection(constraints: Constraints, covariance: StructuredMatrix) -> Projection:
    """Return the MinT projection.

    If C W C' is singular, the nodes with no variance are held first. The others then get the limit
    of the projection for W + εI, as ε goes to 0.
    """
    is_factor_alone = isinstance(covariance, LowRankMatrix) and not covariance.variances.any()

    def project(sums: Constraints, matrix: StructuredMatrix) -> Projection:
        try:
            return _by_structure(sums, matrix)
        except SingularError:
            return _singular(sums, matrix, is_factor_alone=is_factor_alone)

    if covariance.diagonal().all():
        return project(constraints, covariance)
    if _route_holds_zero_variance(constraints, covariance):
        with suppress(SingularError):
            return _by_structure(constraints, covariance)
        if _size(constraints) > LARGEST_EXACT_LIMIT:
            return _singular(constraints, covariance, is_factor_alone=False)
    return ZeroVarianceProjection(constraints, covariance, project)


def gap_projection(
    constraints: Constraints, covariance: StructuredMatrix, restriction: Restriction
) -> GapProjection:
    """Return the projection for rows that have forecasts only of a restriction's known nodes."""
    inner = make_projection(restriction.constraints, covariance.take(restriction.known))
    return GapProjection(constraints, restriction, inner)


def definite_projection(projection: Projection) -> Projection:
    """Return a projection whose W is definite and, to about eight digits, the same.

    Limits on forecasts can force a move in a direction that a singular W rules out.
    """
    covariance = projection.covariance
    if covariance.is_definite() and not projection.singular:
        return projection
    if isinstance(projection, GapProjection):
        inner = definite_projection(projection.inner)
        return GapProjection(projection.constraints, projection.restriction, inner)
    return _with_ridge(projection.constraints, covariance, _first_ridge(covariance))


def _by_structure(constraints: Constraints, covariance: StructuredMatrix) -> Projection:
    """Return the quickest route. Most routes raise `SingularError` if C W C' has no inverse."""
    n_upper = len(constraints.upper)
    if not n_upper:
        return IdentityProjection(constraints, covariance)
    if isinstance(covariance, DistributedMatrix):
        return _low_rank_route(constraints, covariance)
    if _size(constraints) <= SMALL_PROBLEM:
        return DenseProjection(constraints, covariance)
    if isinstance(covariance, SlotMatrix):
        return _slot_route(constraints, covariance)
    if isinstance(covariance, LowRankMatrix) and covariance.factor.shape[1] < n_upper:
        return _low_rank_route(constraints, covariance)
    if isinstance(covariance, DiagonalMatrix | BlockDiagonalMatrix | SparseMatrix):
        return _sparse_route(constraints, covariance)
    return DenseProjection(constraints, covariance)


def _slot_route(constraints: Constraints, covariance: SlotMatrix) -> Projection:
    if not _has_same_slots(constraints, covariance):
        return _by_structure(constraints, as_low_rank(covariance))
    assert isinstance(constraints, KroneckerConstraints)
    if not len(constraints.time.upper):
        return SlotwiseProjection(constraints, covariance, make_projection)
    return SlotProjection(constraints, covariance)


def _low_rank_route(constraints: Constraints, covariance: LowRankMatrix) -> Projection:
    base = _sparse_route(constraints, DiagonalMatrix(covariance.variances))
    return LowRankProjection(base, covariance)


def _sparse_route(
    constraints: Constraints, covariance: DiagonalMatrix | BlockDiagonalMatrix | SparseMatrix
) -> RegularProjection:
    if isinstance(constraints, KroneckerConstraints) and len(constraints.time.upper):
        if isinstance(covariance, DiagonalMatrix):
            return SeriesProjection(constraints, covariance)
        if isinstance(covariance, BlockDiagonalMatrix) and _has_same_slots(constraints, covariance):
            return SeriesProjection(constraints, covariance)
    return SparseProjection(constraints, covariance)


def _size(constraints: Constraints) -> int:
    return constraints.n_nodes * len(constraints.upper)


def _has_same_slots(constraints: Constraints, covariance: BlockDiagonalMatrix | SlotMatrix) -> bool:
    """Tell whether the constraints and the covariance are the same grid of series by slots."""
    return (
        isinstance(constraints, KroneckerConstraints)
        and constraints.time.n_nodes == covariance.width
    )


def _route_holds_zero_variance(constraints: Constraints, covariance: StructuredMatrix) -> bool:
    """Tell whether this goes to a slot route, which deals with zero variances by itself.

    `ZeroVarianceProjection` would change single nodes, and so destroy the slots' structure.
    """
    return (
        isinstance(covariance, SlotMatrix)
        and _size(constraints) > SMALL_PROBLEM
        and _has_same_slots(constraints, covariance)
        and bool(covariance.diagonal().any())
    )


def _singular(
    constraints: Constraints, covariance: StructuredMatrix, *, is_factor_alone: bool
) -> Projection:
    """Return the limit for W + εI: exactly where that is affordable, and else with a small ridge.

    `is_factor_alone` says that the caller's W was F F', with no diagonal part.
    """
    movable = (covariance.diagonal() > 0).astype(float)
    if isinstance(covariance, LowRankMatrix) and is_factor_alone:
        base = _sparse_route(constraints, DiagonalMatrix(movable))
        return LowRankProjection(base, covariance, limit=True)
    if _size(constraints) <= LARGEST_EXACT_LIMIT:
        return DenseProjection(constraints, covariance)
    projection = _with_ridge(constraints, covariance, movable * _first_ridge(covariance))
    projection.singular = True
    return projection


def _with_ridge(constraints: Constraints, covariance: StructuredMatrix, ridge: Array) -> Projection:
    """Project with about the smallest multiple of a ridge that the route can factorise."""
    for _ in range(_RIDGE_ATTEMPTS):
        with suppress(SingularError):
            projection = _by_structure(constraints, covariance.plus_diagonal(ridge))
            if not projection.singular:
                return projection
        ridge = _RIDGE_GROWTH * ridge
    raise ConvergenceError(
        "The covariance is too close to singular to solve with. "
        "Use a shrunk or diagonal one, such as 'shr' or 'wlsv'."
    )


def _first_ridge(covariance: StructuredMatrix) -> Array:
    """Return what to add to each variance first, in the hope that it makes W definite."""
    variances = covariance.diagonal()
    is_zero = variances == 0
    if is_zero.all():
        return np.ones(len(variances))
    smallest = variances[~is_zero].min()
    if is_zero.any() and covariance.plus_diagonal(smallest * is_zero).is_definite():
        return _RIDGE_SHARE * smallest * is_zero  # Only the zero variances are at fault.
    # This balances the bias in the smallest variances against the rounding error in the largest.
    common_ridge = _RIDGE_SHARE * np.sqrt(smallest) * np.sqrt(variances.max())
    ridge = np.maximum(common_ridge, _SMALLEST_RIDGE_SHARE * variances)
    ridge[is_zero] *= _ZERO_VARIANCE_RIDGE
    return ridge
