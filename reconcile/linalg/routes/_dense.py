"""The projection through a dense C W C': the most general route, and the fastest when small."""

import numpy as np

from reconcile.linalg._arrays import Array, require_memory
from reconcile.linalg.factors._dense import PivotedCholesky
from reconcile.linalg.matrices._plain import StructuredMatrix
from reconcile.linalg.routes._projection import Projection
from reconcile.linalg.sums._constraints import Constraints

_WORTH_CACHING = 100_000
_FEW_DIGITS = 1e-6
_UNEQUAL = 1e4
_CANCELLED = 1e-12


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
        gain, self.singular = limit_gain(matrix, covariance)
        self._gain = gain[constraints.bottom]

    def apply(self, columns: Array) -> Array:
        gaps = self.constraints.matrix @ columns
        return self.constraints.complete(columns[self.constraints.bottom] - self._gain @ gaps)

    def transposed(self, columns: Array) -> Array:
        pulled = self.constraints.onto_bottom(columns)
        return pulled - self.constraints.matrix.T @ (self._gain.T @ pulled[self.constraints.bottom])


def limit_gain(matrix: Array, covariance: StructuredMatrix) -> tuple[Array, bool]:
    """Return the limit of (W + εI) C' (C (W + εI) C')⁻¹, and whether C W C' is singular.

    `matrix` is C. Gaps that no error under W could cause are closed by ordinary least squares on
    the nodes that have a variance; W closes what remains.
    """
    variances, mixing = covariance.diagonal(), None
    weighted = covariance @ matrix.T
    factor = PivotedCholesky(matrix @ weighted, matrix**2 @ variances)
    varying = variances[variances > 0]
    if (
        factor.least_pivot < _FEW_DIGITS
        and varying.size
        and varying.max() > _UNEQUAL * varying.min()
    ):
        matrix, mixing = _largest_first(matrix, variances)
        weighted = covariance @ matrix.T
        factor = PivotedCholesky(matrix @ weighted, matrix**2 @ variances)
    gain, is_singular = factor.solve(weighted.T).T, factor.rank < len(matrix)
    if is_singular:
        null_space = factor.null_space()
        directions, triangle = np.linalg.qr((matrix * (variances > 0)).T @ null_space)
        least_squares = directions @ np.linalg.solve(triangle.T, null_space.T)
        gain = gain + least_squares - gain @ (matrix @ least_squares)
    return gain if mixing is None else gain @ mixing, is_singular


def _largest_first(matrix: Array, variances: Array) -> tuple[Array, Array]:
    """Return T C and T, for constraints in which each leads with a node that no later one has.

    A large variance that stands in several constraints would drown all that tells them apart.
    """
    rows, n_nodes = np.hstack([matrix, np.eye(len(matrix))]), matrix.shape[1]
    is_free = np.ones(len(rows), dtype=bool)
    for node in np.argsort(-variances, kind="stable"):
        if not len(at := np.flatnonzero(is_free & (rows[:, node] != 0))):
            continue
        pivot = at[np.abs(rows[at, node]).argmax()]
        at, is_free[pivot] = at[at != pivot], False
        left = rows[at] - np.outer(rows[at, node] / rows[pivot, node], rows[pivot])
        rows[at] = np.where(np.abs(left) > _CANCELLED * np.abs(rows[at]), left, 0.0)
    return rows[:, :n_nodes], rows[:, n_nodes:]
