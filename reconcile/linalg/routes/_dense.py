"""The projection through a dense C W C': the most general route, and the fastest when small."""

import numpy as np

from reconcile.linalg._arrays import Array, require_memory
from reconcile.linalg.factors._dense import PivotedCholesky
from reconcile.linalg.matrices._plain import StructuredMatrix
from reconcile.linalg.routes._projection import Projection
from reconcile.linalg.sums._constraints import Constraints

_WORTH_CACHING = 100_000


class DenseProjection(Projection):
    """Holds the gain that turns the gaps C y into corrections of the bottom nodes."""

    def __init__(self, constraints: Constraints, covariance: StructuredMatrix) -> None:
        super().__init__(constraints, covariance)
        entries = constraints.n_nodes * len(constraints.upper)
        require_memory(
            4 * entries,
            f"Solving for {constraints.n_nodes:,} nodes with this covariance",
            "Use a structured one, such as 'shr' or 'wlsv'.",
        )
        small = entries <= _WORTH_CACHING
        matrix = constraints.dense_matrix if small else constraints.matrix.toarray()
        gain, self.singular = limit_gain(matrix, covariance @ matrix.T, covariance.diagonal())
        self._gain = gain[constraints.bottom]

    def apply(self, columns: Array) -> Array:
        gaps = self.constraints.matrix @ columns
        return self.constraints.complete(columns[self.constraints.bottom] - self._gain @ gaps)

    def transposed(self, columns: Array) -> Array:
        pulled = self.constraints.onto_bottom(columns)
        return pulled - self.constraints.matrix.T @ (self._gain.T @ pulled[self.constraints.bottom])


def limit_gain(matrix: Array, weighted: Array, variances: Array) -> tuple[Array, bool]:
    """Return the limit of (W + εI) C' (C (W + εI) C')⁻¹, and whether C W C' is singular.

    `matrix` is C and `weighted` is W C'. Gaps that no error under W could cause are closed by
    ordinary least squares on the nodes that have a variance; W closes what remains.
    """
    factor = PivotedCholesky(matrix @ weighted, matrix**2 @ variances)
    gain = factor.solve(weighted.T).T
    if factor.rank == len(matrix):
        return gain, False
    null_space = factor.null_space()
    directions, triangle = np.linalg.qr((matrix * (variances > 0)).T @ null_space)
    least_squares = directions @ np.linalg.solve(triangle.T, null_space.T)
    return gain + least_squares - gain @ (matrix @ least_squares), True
