"""A covariance whose matrix was learnt before the reconciler that uses it was built."""

from typing import Self

from reconcile._typing import TableLike
from reconcile.covariance._base import CovarianceEstimator
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, StructuredMatrix


class LearntCovariance(CovarianceEstimator):
    """A matrix that was learnt already, and is shared rather than copied.

    On a calendar, covariances are learnt by grain. Each window of forecasts puts its matrix
    together from those, and hands it to a reconciler in this form. Unlike with `FixedCovariance`,
    `fit` checks nothing and `clone` copies nothing.

    Parameters
    ----------
    matrix : StructuredMatrix of shape (nodes, nodes)
    has_units : bool
        True if the matrix came from residuals, and False if it came from the structure alone.
    """

    def __init__(self, matrix: StructuredMatrix, has_units: bool) -> None:
        self.matrix = matrix
        self.has_units = has_units
        # The flags describe how the matrix was learnt: from residuals, pooled within each grain.
        self.needs_residuals = has_units
        self.pools_slots = has_units

    def fit(
        self,
        X: TableLike | None = None,
        y: TableLike | None = None,
        *,
        hierarchy: Hierarchy | None = None,
    ) -> Self:
        """Take the matrix as it is. All arguments are ignored."""
        self.operator_ = self.matrix
        return self

    def estimate(self, residuals: Array, hierarchy: Hierarchy) -> StructuredMatrix:
        return self.matrix

    def __sklearn_clone__(self) -> Self:
        return self
