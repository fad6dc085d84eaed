"""The projections where some nodes have no forecast, or no variance."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from reconcile.linalg._arrays import Array, reciprocal, row_squares
from reconcile.linalg._constraints import Constraints, Restriction
from reconcile.linalg._factors import Operator, conjugate_gradients
from reconcile.linalg.matrices._plain import DiagonalMatrix, StructuredMatrix
from reconcile.linalg.routes._low_rank import LowRankProjection
from reconcile.linalg.routes._projection import Projection, RegularProjection

# These decide only the speed, since a row that imputing does not solve gets a factorisation.
_MAX_ITER = 200
_PROBES = 32  # Draws for the preconditioner, which needs no more than the rough size of Q.
_ACCEPTED_ACCURACY = 1e-11


class GapProjection(Projection):
    """Projects the known nodes by themselves, and extends the result to those they determine.

    Values at nodes that are not determined mean nothing.

    Attributes
    ----------
    restriction : Restriction
        The known nodes, and what is left of the constraints among them.
    inner : Projection
        The projection among the known nodes.
    """

    def __init__(
        self, constraints: Constraints, restriction: Restriction, inner: Projection
    ) -> None:
        super().__init__(constraints, inner.covariance)
        self.restriction = restriction
        self.inner = inner
        self.known = restriction.known
        self.singular = inner.singular

    def apply(self, columns: Array) -> Array:
        return self._extend(self.inner.apply(columns[self.known]))

    def transposed(self, columns: Array) -> Array:
        result = np.zeros(columns.shape)
        result[self.known] = self.inner.transposed(self._extend_transposed(columns))
        return result

    def covariance_times(self, columns: Array) -> Array:
        return self._extend(self.inner.covariance_times(self._extend_transposed(columns)))

    def base_variances(self) -> Array:
        """Give a node with no forecast about the variance of the value that the others imply."""
        known_variances = self.covariance.diagonal()
        bottom = self.restriction.constraints.bottom
        variances = self.restriction.extension.power(2) @ known_variances[bottom]
        variances[self.known] = known_variances
        return variances

    def _extend(self, among_known: Array) -> Array:
        """Turn columns of shape (known nodes, k) that add up into columns of shape (nodes, k)."""
        return self.restriction.extension @ among_known[self.restriction.constraints.bottom]

    def _extend_transposed(self, columns: Array) -> Array:
        among_known = np.zeros((self.covariance.shape[0], columns.shape[1]))
        among_known[self.restriction.constraints.bottom] = self.restriction.extension.T @ columns
        return among_known


class Imputed(NamedTuple):
    """What `by_imputing` returns: the (nodes, k) results, and a mask of those that can be used."""

    columns: Array
    converged: Array


def by_imputing(projection: Projection, columns: Array) -> Imputed | None:
    """Project (nodes, k) columns that hold NaN, with no new factorisation.

    To leave a forecast out is to give it the value that minimises y' Q y, and conjugate gradients
    find those values for all columns at once. Return None on routes that have no quick Q.
    """
    is_missing = np.isnan(columns)
    nodes = np.flatnonzero(is_missing.any(axis=1))
    if not len(nodes) or not isinstance(projection, RegularProjection | LowRankProjection):
        return None
    precision = projection.precision_among(nodes)
    if precision is None:
        return None
    constraints = projection.constraints
    is_free = is_missing[nodes]
    preconditioner = is_free * reciprocal(_rough_precisions(projection, nodes))[:, None]

    filled = np.where(is_missing, constraints.sum_up(np.where(is_missing, 0.0, columns)), columns)
    first_gradient = is_free * projection.precision_times(filled)[nodes]
    step, _ = conjugate_gradients(
        lambda values: is_free * precision(values),
        lambda residual: preconditioner * residual,
        first_gradient,
        _MAX_ITER,
    )
    filled[nodes] -= step

    first_energy = (preconditioner * first_gradient**2).sum(axis=0)
    last_energy = (preconditioner * projection.precision_times(filled)[nodes] ** 2).sum(axis=0)
    converged = last_energy <= _ACCEPTED_ACCURACY**2 * first_energy
    is_determined = constraints.determined(~is_missing)
    return Imputed(np.where(is_determined, projection.apply(filled), np.nan), converged)


def _rough_precisions(projection: RegularProjection | LowRankProjection, nodes: Array) -> Array:
    """Estimate a multiple of the diagonal of Q at `nodes`. For errors e, Q e has covariance Q."""
    errors = projection.covariance.sample(np.random.default_rng(0), _PROBES)
    return row_squares(projection.precision_times(errors)[nodes])


class ZeroVarianceProjection(Projection):
    """The exact limit of giving all these nodes the same tiny variance, on any route.

    Least squares first makes them agree with each other. Some of them then follow from the others.
    Those can take any variance without changing the answer, and a positive one makes C W C'
    regular. `project` makes the projection for each of the two steps.
    """

    def __init__(
        self,
        constraints: Constraints,
        covariance: StructuredMatrix,
        project: Callable[[Constraints, StructuredMatrix], Projection],
    ) -> None:
        super().__init__(constraints, covariance)
        variances = covariance.diagonal()
        self._certain = np.flatnonzero(variances == 0)
        among_certain = constraints.restrict(variances == 0).constraints
        self._among_certain = project(among_certain, DiagonalMatrix(np.ones(len(self._certain))))

        redundant = self._certain[among_certain.upper]
        stand_ins = _stand_in_variances(constraints, variances, redundant)
        self._among_all = project(constraints, covariance.plus_diagonal(stand_ins))
        self.singular = self._among_all.singular

    def apply(self, columns: Array) -> Array:
        agreed = columns.copy()
        agreed[self._certain] = self._among_certain.apply(columns[self._certain])
        return self._among_all.apply(agreed)

    def transposed(self, columns: Array) -> Array:
        result = self._among_all.transposed(columns)
        result[self._certain] = self._among_certain.transposed(result[self._certain])
        return result

    def covariance_among(self, nodes: Array) -> Operator:
        times = self._among_all.covariance_among(nodes)
        varies = ~np.isin(nodes, self._certain)[:, None]
        return lambda columns: varies * times(varies * columns)

    def variance(self) -> Array:
        variance = self._among_all.variance()
        variance[self._certain] = 0.0
        return variance


def _stand_in_variances(constraints: Constraints, variances: Array, nodes: Array) -> Array:
    """Return positive variances at `nodes`, and 0 elsewhere.

    They are of the size of the variances around them, which keeps C W C' well scaled.
    """
    typical = 1.0
    if variances.any():
        typical = np.median(variances[variances > 0])
    of_leaves = np.abs(constraints.sum_up(variances[:, None]))[:, 0]
    stand_ins = np.zeros(len(variances))
    stand_ins[nodes] = typical + of_leaves[nodes]
    return stand_ins
