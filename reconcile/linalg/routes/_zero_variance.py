"""Nodes with zero variance: they keep their values, and share any gap among themselves."""

from collections.abc import Callable

import numpy as np

from reconcile.linalg._arrays import Array
from reconcile.linalg.factors._conjugate_gradients import Operator
from reconcile.linalg.matrices._plain import DiagonalMatrix, StructuredMatrix
from reconcile.linalg.routes._projection import Projection
from reconcile.linalg.sums._constraints import Constraints


class ZeroVarianceProjection(Projection):
    """The exact limit of giving all these nodes the same tiny variance, on any route.

    Least squares first makes them agree with each other. Those that the others then determine
    can take any variance without changing the answer, and a positive one makes C W C' regular.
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
        among = constraints.restrict(variances == 0).constraints
        self._agree = project(among, DiagonalMatrix(np.ones(among.n_nodes)))

        redundant = self._certain[among.upper]
        typical = np.median(variances[variances > 0]) if variances.any() else 1.0
        summed = np.abs(constraints.sum_up(variances[:, None]))[:, 0]
        filler = np.zeros(len(variances))
        filler[redundant] = typical + summed[redundant]
        self._rest = project(constraints, covariance.plus_diagonal(filler))
        self.singular = self._rest.singular

    def apply(self, columns: Array) -> Array:
        agreed = columns.copy()
        agreed[self._certain] = self._agree.apply(columns[self._certain])
        return self._rest.apply(agreed)

    def transposed(self, columns: Array) -> Array:
        pulled = self._rest.transposed(columns)
        pulled[self._certain] = self._agree.transposed(pulled[self._certain])
        return pulled

    def covariance_among(self, nodes: Array) -> Operator:
        times, varies = self._rest.covariance_among(nodes), ~np.isin(nodes, self._certain)[:, None]
        return lambda columns: varies * times(varies * columns)

    def variance(self) -> Array:
        variance = self._rest.variance()
        variance[self._certain] = 0.0
        return variance
