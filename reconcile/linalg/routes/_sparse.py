"""The projection for a diagonal or sparse W, through a sparse factorisation of C W C'."""

import numpy as np

from reconcile.linalg._arrays import Array, Sparse, chunks, dense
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
        self._matrix = covariance
        self._normal = Elimination(constraints.matrix @ self._weighted())

    def _weighted(self) -> Sparse:
        return compact(as_sparse(self._matrix) @ self.constraints.matrix.T.tocsr())

    def pull(self, columns: Array) -> Array:
        return self.constraints.spread(self._normal.solve(self.constraints.gaps(columns)))

    def apply(self, columns: Array) -> Array:
        sums = self.constraints
        if not isinstance(self.covariance, DiagonalMatrix):
            return sums.sum_up(columns - self.covariance @ self.pull(columns))
        bottom = sums.sums.transposed_times(self._normal.solve(sums.gaps(columns)))
        bottom *= self.covariance.variances[sums.at_bottom, None]
        bottom += columns[sums.at_bottom]
        return sums.complete(bottom)

    def gram(self, factor: Array | Sparse) -> Array:
        is_dense = isinstance(factor, np.ndarray)
        gaps = (
            self.constraints.gaps(factor) if is_dense else dense(self.constraints.matrix @ factor)
        )
        if not self._normal.is_direct:
            return gaps.T @ self._normal.solve(gaps)
        for part in chunks(gaps.shape[1], len(gaps)):
            gaps[:, part] = self._normal.whiten(gaps[:, part])
        return gaps.T @ gaps

    def variance(self) -> Array:
        if not self._normal.is_direct:
            return super().variance()
        gained = self._normal.quadratic_forms(self._weighted())
        return np.maximum(self.covariance.diagonal() - gained, 0.0)
