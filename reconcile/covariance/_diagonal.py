"""Covariances that treat the errors of all nodes as independent."""

import numpy as np

from reconcile._frames import is_dask
from reconcile.covariance._base import CovarianceEstimator
from reconcile.covariance._distributed import distributed_moments
from reconcile.covariance._moments import borrowed, node_moments
from reconcile.hierarchy import Hierarchy, leaf_counts
from reconcile.linalg import Array, DiagonalMatrix, StructuredMatrix


class IdentityCovariance(CovarianceEstimator):
    """`ols`: every node has the same variance. Needs no residuals."""

    needs_residuals = False
    has_units = False

    def estimate(self, residuals: Array, hierarchy: Hierarchy) -> StructuredMatrix:
        return DiagonalMatrix(np.ones(hierarchy.n_nodes))


class StructuralCovariance(CovarianceEstimator):
    """`struc`: a node's variance is the number of bottom nodes it sums. Needs no residuals.

    With other weights than 0 and 1, it is the sum of their squares.
    """

    needs_residuals = False
    has_units = False
    grows_with_period = True

    def estimate(self, residuals: Array, hierarchy: Hierarchy) -> StructuredMatrix:
        return DiagonalMatrix(leaf_counts(hierarchy, "'struc'"))


class DiagonalCovariance(CovarianceEstimator):
    """`wlsv`, `wlsh`, `wls`: the mean squares of the residuals.

    Parameters
    ----------
    pooled : bool
        Whether the slots of a series at one temporal order share a variance (`wlsv`), or each
        node has its own (`wlsh`, `wls`).
    assume_centered : bool
        If False, subtract each column's mean and divide by one row fewer.

    Examples
    --------
    >>> DiagonalCovariance().fit([[2, 1], [-2, 1]]).operator_.diagonal()
    array([4., 1.])
    """

    takes_dask = True

    def __init__(self, *, pooled: bool = True, assume_centered: bool = True) -> None:
        self.pooled = pooled
        self.assume_centered = assume_centered

    @property
    def pools_slots(self) -> bool:  # type: ignore[override]
        return self.pooled

    def estimate(self, residuals: Array, hierarchy: Hierarchy) -> StructuredMatrix:
        centre = not self.assume_centered
        if is_dask(residuals):
            moments = distributed_moments(residuals, centre)
        else:
            moments = node_moments(residuals, centre)
        if self.pooled:
            moments = moments.pooled(hierarchy)
        return DiagonalMatrix(borrowed(moments.variances, hierarchy))
