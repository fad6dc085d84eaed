"""The projection for a diagonal or sparse W, through a sparse factorisation of C W C'."""

import numpy as np

from reconcile.linalg._arrays import Array, Sparse, chunks, dense
from reconcile.linalg.factors._conjugate_gradients import Operator
from reconcile.linalg.factors._elimination import Elimination
from reconcile.linalg.matrices._blocks import BlockDiagonalMatrix, as_sparse
from reconcile.linalg.matrices._plain import DiagonalMatrix, SparseMatrix
from reconcile.linalg.routes._projection import RegularProjection
from reconcile.linalg.sums._constraints import Constraints, compact


class SparseProjection(RegularProjection):
    """Factorises the upper-by-upper matrix C W C' once."""

    def __init__(
        self,
        constraints: Constraints,
        covariance: DiagonalMatrix | SparseMatrix | BlockDiagonalMatrix,
    ) -> None:
        super().__init__(constraints, covariance)
        self._matrix, self.equations = (
            covariance,
            constraints.sparsest_matrix(covariance.diagonal()),
        )
        self.normal = Elimination(self.equations @ self._weighted())

    def _weighted(self) -> Sparse:
        return compact(as_sparse(self._matrix) @ self.equations.T.tocsr())

    def pull(self, columns: Array) -> Array:
        return self.equations.T @ self.normal.solve(self.equations @ columns)

    def apply(self, columns: Array) -> Array:
        pulled, bottom = self.pull(columns), self.constraints.at_bottom
        if not isinstance(self._matrix, DiagonalMatrix):
            return self.constraints.sum_up(columns - self.covariance @ pulled)
        moved = pulled[bottom]
        moved *= -self._matrix.variances[bottom, None]
        moved += columns[bottom]
        return self.constraints.complete(moved)

    def precision_among(self, nodes: Array) -> Operator | None:
        equations = self.equations[:, nodes]
        return lambda columns: equations.T @ self.normal.solve(equations @ columns)

    def covariance_among(self, nodes: Array) -> Operator:
        precision = self.precision_among(nodes)
        if precision is None or not isinstance(self._matrix, DiagonalMatrix):
            return super().covariance_among(nodes)
        own = self._matrix.variances[nodes, None]
        return lambda columns: own * (columns - precision(own * columns))

    def gram(self, factor: Array | Sparse) -> Array:
        gaps = dense(self.equations @ factor)
        if not self.normal.is_direct:
            return gaps.T @ self.normal.solve(gaps)
        for part in chunks(gaps.shape[1], len(gaps)):
            gaps[:, part] = self.normal.whiten(gaps[:, part])
        return gaps.T @ gaps

    def variance(self) -> Array:
        if not self.normal.is_direct:
            return super().variance()
        gained = self.normal.quadratic_forms(self._weighted())
        return np.maximum(self.covariance.diagonal() - gained, 0.0)
