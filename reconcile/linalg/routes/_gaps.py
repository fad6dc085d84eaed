"""The projection where some nodes have no forecast."""

import numpy as np

from reconcile.linalg._arrays import Array, reciprocal, row_squares
from reconcile.linalg.factors._conjugate_gradients import conjugate_gradients
from reconcile.linalg.routes._low_rank import LowRankProjection
from reconcile.linalg.routes._projection import Projection, RegularProjection
from reconcile.linalg.sums._constraints import Constraints, Restriction

_MOST_STEPS = 200
_PROBES = 32
_ACCEPTED = 1e-11


class GapProjection(Projection):
    """Projects the `known` nodes by themselves, and extends the result to those they determine.

    `covariance` covers the known nodes alone. Values at nodes that are not determined mean nothing.
    """

    def __init__(self, constraints: Constraints, left: Restriction, inner: Projection) -> None:
        super().__init__(constraints, inner.covariance)
        self.left, self.inner, self.known, self.singular = left, inner, left.known, inner.singular

    def apply(self, columns: Array) -> Array:
        return self._extended(self.inner.apply(columns[self.known]))

    def transposed(self, columns: Array) -> Array:
        result = np.zeros(columns.shape)
        result[self.known] = self.inner.transposed(self._gathered(columns))
        return result

    def covariance_times(self, columns: Array) -> Array:
        return self._extended(self.inner.covariance_times(self._gathered(columns)))

    def base_variances(self) -> Array:
        """A node with no forecast gets about the variance of the value that the others give it."""
        own = self.covariance.diagonal()
        variances = self.left.extension.power(2) @ own[self.left.constraints.bottom]
        variances[self.known] = own
        return variances

    def _extended(self, among: Array) -> Array:
        return self.left.extension @ among[self.left.constraints.bottom]

    def _gathered(self, columns: Array) -> Array:
        among = np.zeros((self.covariance.shape[0], columns.shape[1]))
        among[self.left.constraints.bottom] = self.left.extension.T @ columns
        return among


def by_imputing(projection: Projection, columns: Array) -> tuple[Array, Array] | None:
    """Project columns with gaps, with no new factorisation. Also return which ones converged.

    To leave a forecast out is to give it the value that minimises x' Q x, and conjugate gradients
    find those values for all columns at once. This returns None on routes that have no quick Q.
    """
    missing = np.isnan(columns)
    nodes = np.flatnonzero(missing.any(axis=1))
    precision = projection.precision_among(nodes) if len(nodes) else None
    if precision is None or not isinstance(projection, RegularProjection | LowRankProjection):
        return None
    mask, sums = missing[nodes], projection.constraints
    # Q has the covariance of Q e, so a few drawn errors show the size of its diagonal.
    probes = projection.pull(projection.covariance.sample(np.random.default_rng(0), _PROBES))
    weights = mask * reciprocal(row_squares(probes[nodes]))[:, None]
    filled = np.where(missing, sums.sum_up(np.where(missing, 0.0, columns)), columns)
    slope = mask * projection.pull(filled)[nodes]
    filled[nodes] -= conjugate_gradients(
        lambda x: mask * precision(x), lambda r: weights * r, slope, _MOST_STEPS
    )[0]
    before, after = (
        (weights * one**2).sum(axis=0) for one in (slope, projection.pull(filled)[nodes])
    )
    converged = after <= _ACCEPTED**2 * before
    return np.where(sums.determined(~missing), projection.apply(filled), np.nan), converged
