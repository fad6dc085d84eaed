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

    def gap_distances(self, columns: Array) -> Array | None:
        if columns[self._certain].any():
            return None
        return self._among_all.gap_distances(columns)

    def apply_without_factor(self, columns: Array) -> Array | None:
        if columns[self._certain].any():
            return None
        return self._among_all.apply_without_factor(columns)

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
