"""The projection for a diagonal or sparse W, through a sparse factorisation of C W C'."""

import numpy as np

from reconcile.linalg._arrays import Array, chunks, dense
from reconcile.linalg._block_matrices import BlockDiagonalMatrix
from reconcile.linalg._constraints import Constraints, compact
from reconcile.linalg._elimination import Elimination
from reconcile.linalg._matrices import DiagonalMatrix, SparseMatrix
from reconcile.linalg._projection import RegularProjection


class SparseProjection(RegularProjection):
    """Factorises the upper-by-upper matrix C W C' once."""

    def __init__(
        self,
        constraints: Constraints,
        covariance: DiagonalMatrix | SparseMatrix | BlockDiagonalMatrix,
    ) -> None:
        super().__init__(constraints, covariance)
        self._weighted = compact(covariance._sparse() @ constraints.matrix.T.tocsr())
        self._normal = Elimination(constraints.matrix @ self._weighted)

    def pull(self, columns: Array) -> Array:
        matrix = self.constraints.matrix
        return matrix.T @ self._normal.solve(matrix @ columns)

    def apply(self, columns: Array) -> Array:
        corrections = self._weighted @ self._normal.solve(self.constraints.matrix @ columns)
        return self.constraints.sum_up(np.subtract(columns, corrections, out=corrections))

    def gram(self, factor: Array) -> Array:
        if not self._normal.is_direct:
            return super().gram(factor)
        return self.gram_of_gaps(dense(self.constraints.matrix @ factor))

    def gram_of_gaps(self, gaps: Array) -> Array:
        """Return gaps' (C W C')⁻¹ gaps, overwriting `gaps`."""
        if not self._normal.is_direct:
            return gaps.T @ self._normal.solve(gaps)
        for part in chunks(gaps.shape[1], len(gaps)):
            gaps[:, part] = self._normal.whiten(gaps[:, part])
        return gaps.T @ gaps

    def variance(self) -> Array:
        if not self._normal.is_direct:
            return super().variance()
        gained = self._normal.quadratic_forms(self._weighted)
        return np.maximum(self.covariance.diagonal() - gained, 0.0)
