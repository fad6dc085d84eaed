"""The projection where some nodes have no forecast."""

import numpy as np

from reconcile.linalg._arrays import Array
from reconcile.linalg.routes._projection import Projection
from reconcile.linalg.sums._constraints import Constraints, Restriction


class GapProjection(Projection):
    """Projects the `known` nodes by themselves, and extends the result to those they determine.

    `covariance` covers the known nodes alone. Values at nodes that are not determined mean nothing.
    """

    def __init__(self, constraints: Constraints, left: Restriction, inner: Projection) -> None:
        super().__init__(constraints, inner.covariance)
        self.left, self.inner, self.known, self.singular = left, inner, left.known, inner.singular

    def apply(self, columns: Array) -> Array:
        return self._extended(self.inner.apply(columns[self.known]))

    def covariance_times(self, columns: Array) -> Array:
        pulled = np.zeros((self.covariance.shape[0], columns.shape[1]))
        pulled[self.left.constraints.bottom] = self.left.extension.T @ columns
        return self._extended(self.inner.covariance_times(pulled))

    def base_variances(self) -> Array:
        """A node with no forecast gets about the variance of the value that the others give it."""
        own = self.covariance.diagonal()
        variances = self.left.extension.power(2) @ own[self.left.constraints.bottom]
        variances[self.known] = own
        return variances

    def _extended(self, among: Array) -> Array:
        return self.left.extension @ among[self.left.constraints.bottom]
