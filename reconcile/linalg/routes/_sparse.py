"""The projection for a diagonal or sparse W, through a sparse factorisation of C W C'."""

import numpy as np

from reconcile.linalg._arrays import Array, Sparse, chunks, compact, dense
from reconcile.linalg.factors._conjugate_gradients import Operator
from reconcile.linalg.factors._elimination import Elimination
from reconcile.linalg.matrices._blocks import BlockDiagonalMatrix, as_sparse
from reconcile.linalg.matrices._plain import DiagonalMatrix, SparseMatrix
from reconcile.linalg.routes._projection import RegularProjection
from reconcile.linalg.sums._constraints import Constraints


class SparseProjection(RegularProjection):
    """Factorises the sparse matrix C W C', of shape (upper, upper), once.

    Attributes
    ----------
    equations : sparse matrix of shape (upper, nodes)
        The C that is used, which may be sparser than `constraints.matrix`.
    normal : Elimination
        The factorisation of C W C'.
    """

    covariance: DiagonalMatrix | SparseMatrix | BlockDiagonalMatrix

    def __init__(
        self,
        constraints: Constraints,
        covariance: DiagonalMatrix | SparseMatrix | BlockDiagonalMatrix,
    ) -> None:
        super().__init__(constraints, covariance)
        self.equations = constraints.sparsest_matrix(covariance.diagonal())
        self.normal = Elimination(self.equations @ self._weighted_equations())

    def _weighted_equations(self) -> Sparse:
        """Return W C', of shape (nodes, upper)."""
        return compact(as_sparse(self.covariance) @ self.equations.T.tocsr())

    def precision_times(self, columns: Array) -> Array:
        return self.equations.T @ self.normal.solve(self.equations @ columns)

    def apply(self, columns: Array) -> Array:
        forces = self.precision_times(columns)
        if not isinstance(self.covariance, DiagonalMatrix):
            return self.constraints.sum_up(columns - self.covariance @ forces)
        # The same, in place and for the bottom nodes alone.
        at_bottom = self.constraints.at_bottom
        bottom = forces[at_bottom]
        bottom *= -self.covariance.variances[at_bottom, None]
        bottom += columns[at_bottom]
        return self.constraints.complete(bottom)

    def precision_among(self, nodes: Array) -> Operator:
        equations = self.equations[:, nodes]
        return lambda columns: equations.T @ self.normal.solve(equations @ columns)

    def covariance_among(self, nodes: Array) -> Operator:
        if not isinstance(self.covariance, DiagonalMatrix):
            return super().covariance_among(nodes)
        # M W = W − W Q W, and a diagonal W reaches no other nodes.
        precision = self.precision_among(nodes)
        variances = self.covariance.variances[nodes, None]
        return lambda columns: variances * (columns - precision(variances * columns))

    def gram(self, factor: Array | Sparse) -> Array:
        gaps = dense(self.equations @ factor)
        if not self.normal.is_direct:
            return gaps.T @ self.normal.solve(gaps)
        for chunk in chunks(gaps.shape[1], len(gaps)):
            gaps[:, chunk] = self.normal.whiten(gaps[:, chunk])
        return gaps.T @ gaps

    def variance(self) -> Array:
        if not self.normal.is_direct:
            return super().variance()
        reduction = self.normal.quadratic_forms(self._weighted_equations())
        return np.maximum(self.covariance.diagonal() - reduction, 0.0)
