"""Covariances that treat the errors of all nodes as independent."""

import numpy as np

from reconcile._messages import require_choice
from reconcile.covariance._base import CovarianceEstimator
from reconcile.covariance._moments import RunningMoments, borrowed, read_half_life
from reconcile.hierarchy import (
    CrossSectionalHierarchy,
    CrossTemporalHierarchy,
    Hierarchy,
    TemporalHierarchy,
    leaf_counts,
)
from reconcile.linalg import Array, DiagonalMatrix, StructuredMatrix


class IdentityCovariance(CovarianceEstimator):
    """Gives every node the same variance. Its short name is "ols", and it needs no residuals.

    The reconciled forecasts are then the nearest that add up, by plain squared distance. A small
    series may move as far as a large one.

    Attributes
    ----------
    operator_ : DiagonalMatrix of shape (nodes, nodes)
        The identity matrix.
    covariance_ : array of shape (nodes, nodes)
        The same matrix as a dense array.

    Examples
    --------
    The total is 3 above the sum of its two parts, so each of the three forecasts moves by 1.

    >>> from reconcile import CrossSectionalHierarchy, MinTReconciler
    >>> total = CrossSectionalHierarchy([[1, 1]])
    >>> MinTReconciler(total, IdentityCovariance()).fit().transform([12, 4, 5]).round(6)
    array([11.,  5.,  6.])
    """

    needs_residuals = False
    has_units = False

    def estimate(self, residuals: Array, hierarchy: Hierarchy) -> StructuredMatrix:
        return DiagonalMatrix(np.ones(hierarchy.n_nodes))


class StructuralCovariance(CovarianceEstimator):
    """Takes the number of bottom nodes that a node sums for its variance. Needs no residuals.

    The short names are "struc", "csstr" and "testr". If the hierarchy has other weights than 0 and
    1, a node's variance is the sum of its squared weights.

    Parameters
    ----------
    side : {None, "cross_sectional", "temporal"}
        Count only the bottom series (`csstr`), or only the finest periods (`testr`). None counts
        both (`struc`). A hierarchy that lacks the side gets the identity.

    Attributes
    ----------
    operator_ : StructuredMatrix of shape (nodes, nodes)
        The covariance, in node order.
    covariance_ : array of shape (nodes, nodes)
        The same covariance as a dense array.

    Examples
    --------
    >>> from reconcile import TemporalHierarchy
    >>> StructuralCovariance().fit(hierarchy=TemporalHierarchy(4)).operator_.diagonal()
    array([4., 2., 2., 1., 1., 1., 1.])
    """

    needs_residuals = False
    has_units = False
    side: str | None = None  # For pickles and subclasses from before this parameter.

    def __init__(self, *, side: str | None = None) -> None:
        self.side = side

    @property
    def grows_with_period(self) -> bool:  # type: ignore[override]
        return self.side != "cross_sectional"

    def estimate(self, residuals: Array, hierarchy: Hierarchy) -> StructuredMatrix:
        require_choice("side", self.side, (None, "cross_sectional", "temporal"))
        if self.side is None:
            return DiagonalMatrix(leaf_counts(hierarchy, "'struc'"))
        by_series = np.ones(hierarchy.grid.n_series)
        by_slot = np.ones(hierarchy.grid.width)
        if self.side == "cross_sectional":
            by_series = _series_counts(hierarchy)
        else:
            by_slot = _period_counts(hierarchy)
        return DiagonalMatrix(np.outer(by_series, by_slot).ravel())


def _series_counts(hierarchy: Hierarchy) -> Array:
    """Return the number of bottom series in each series."""
    if isinstance(hierarchy, TemporalHierarchy):
        return np.ones(1)
    if isinstance(hierarchy, CrossTemporalHierarchy):
        hierarchy = hierarchy.cross_sectional
    return leaf_counts(hierarchy, "'csstr'")


def _period_counts(hierarchy: Hierarchy) -> Array:
    """Return the number of finest periods in each slot."""
    if isinstance(hierarchy, CrossSectionalHierarchy):
        return np.ones(1)
    if isinstance(hierarchy, CrossTemporalHierarchy):
        hierarchy = hierarchy.temporal
    return leaf_counts(hierarchy, "'testr'")


class SizeCovariance(CovarianceEstimator):
    """Takes the size of each base forecast for its variance. Its short name is "size".

    In each row, a node's variance is its absolute base forecast, so no residuals are needed. A gap
    between a sum and its parts is then shared pro rata. A forecast of zero stays zero, unless
    nothing else can make the row add up or meet its limits.

    Each row has weights of its own, so the result is not a linear map of the base forecasts.

    Attributes
    ----------
    operator_ : DiagonalMatrix of shape (nodes, nodes)
        The variances of a row whose bottom forecasts are all 1. Real rows use their own.
    covariance_ : array of shape (nodes, nodes)
        The same matrix as a dense array.

    Examples
    --------
    The total is held at 90, and its parts sum to 100. Each part gives up a tenth.

    >>> from reconcile import CrossSectionalHierarchy, MinTReconciler
    >>> total = CrossSectionalHierarchy([[1, 1, 1]])
    >>> MinTReconciler(total, "size", immutable=[0]).fit().transform([90, 80, 20, 0]).round(6)
    array([90., 72., 18.,  0.])
    """

    needs_residuals = False
    has_units = False
    follows_forecasts = True

    def estimate(self, residuals: Array, hierarchy: Hierarchy) -> StructuredMatrix:
        return DiagonalMatrix(hierarchy.constraints.sizes())


class DiagonalCovariance(CovarianceEstimator):
    """Takes each node's mean squared residual for its variance, and all errors for independent.

    Residuals have shape (rows, nodes). The short names are "wlsv", "wlsh" and "wls".

    Parameters
    ----------
    pooled : bool
        Along time, whether all periods of a series that have the same length share one variance
        ("wlsv"), or each has its own ("wlsh", "wls").
    assume_centered : bool
        If False, subtract each column's mean and divide by one row fewer.
    half_life : float, optional
        Give recent rows more weight: a row counts half as much as one `half_life` rows later.

    Attributes
    ----------
    operator_ : StructuredMatrix of shape (nodes, nodes)
        The fitted covariance, in node order.
    covariance_ : array of shape (nodes, nodes)
        The same covariance as a dense array.
    sums_ : object
        The running sums that `MinTReconciler.partial_fit` adds to. Their form may change.

    Examples
    --------
    >>> DiagonalCovariance().fit([[2, 1], [-2, 1]]).operator_.diagonal()
    array([4., 1.])
    >>> DiagonalCovariance(half_life=1).fit([[4], [1]]).operator_.diagonal()
    array([6.])
    """

    takes_dask = True

    # For pickles and subclasses from before these were added.
    half_life: float | None = None
    sums_: RunningMoments | None = None

    def __init__(
        self, *, pooled: bool = True, assume_centered: bool = True, half_life: float | None = None
    ) -> None:
        self.pooled = pooled
        self.assume_centered = assume_centered
        self.half_life = half_life

    @property
    def pools_slots(self) -> bool:  # type: ignore[override]
        return self.pooled

    def estimate(self, residuals: Array, hierarchy: Hierarchy) -> StructuredMatrix:
        centre = not self.assume_centered
        self.sums_ = RunningMoments.of(residuals, centre, read_half_life(self.half_life))
        return diagonal_of(self.sums_, hierarchy, pooled=self.pooled)


def diagonal_of(sums: RunningMoments, hierarchy: Hierarchy, *, pooled: bool) -> DiagonalMatrix:
    """Return the variances that running sums give. `pooled` is as in `DiagonalCovariance`."""
    moments = sums.moments()
    if pooled:
        moments = moments.pooled(hierarchy)
    return DiagonalMatrix(borrowed(moments.variances, hierarchy))
