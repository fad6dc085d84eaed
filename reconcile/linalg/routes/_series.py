"""The cross-temporal projection when W has a block for each series.

Each series is reconciled in time, with batched small solves. That leaves it a covariance over the
finest slots, and the cross-sectional system is then solved at the finest order only.

In the shapes below, `coarse` and `fine` count the upper and the bottom slots of one series.
"""

import numpy as np
from scipy import sparse

from reconcile.linalg._arrays import (
    Array,
    Sparse,
    along_time,
    block_diagonal,
    chunks,
    dense,
    require_memory,
)
from reconcile.linalg._constraints import KroneckerConstraints
from reconcile.linalg._elimination import Elimination, IterativeBlockSystem, assemble_block_system
from reconcile.linalg._factors import SingularError, inverse_roots
from reconcile.linalg.matrices._blocks import BlockDiagonalMatrix
from reconcile.linalg.matrices._plain import DenseMatrix, DiagonalMatrix
from reconcile.linalg.routes._projection import RegularProjection, limit_gain

# Entries of the cross-sectional system, before any fill-in. A larger one is never assembled.
LARGEST_DIRECT_SYSTEM = 10_000_000


class SeriesProjection(RegularProjection):
    """Reconciles in time first, series by series, and then across series.

    With T for the temporal constraints and B for the block of one series, it stores:

    - `_inverse_normal`, of shape (series, coarse, coarse): (T B T')⁻¹.
    - `_gain`, of shape (series, fine, coarse): the finest rows of B T' (T B T')⁻¹.
    - `_fine_covariance`, of shape (series, fine, fine): what is left of B once time adds up.
    - `_across`: the solver of the cross-sectional system, or None if no series is a sum.
    """

    def __init__(
        self, constraints: KroneckerConstraints, covariance: DiagonalMatrix | BlockDiagonalMatrix
    ) -> None:
        super().__init__(constraints, covariance)
        self._series = constraints.series
        self._time = constraints.time
        self._time_summing = constraints.time_summing
        self._factorise_in_time(covariance)

        self._across: Elimination | IterativeBlockSystem | None = None
        if len(self._series.upper):
            total_variances = np.trace(self._fine_covariance, axis1=1, axis2=2)
            self._equations = self._series.sparsest_matrix(total_variances)
            is_regular = isinstance(covariance, DiagonalMatrix) and covariance.is_definite()
            self._across = _factorise_across(self._equations, self._fine_covariance, is_regular)

    def _factorise_in_time(self, covariance: DiagonalMatrix | BlockDiagonalMatrix) -> None:
        n_series = self._series.n_nodes
        width = self._time.n_nodes
        n_coarse = len(self._time.upper)
        n_fine = len(self._time.bottom)
        require_memory(
            n_series * (n_coarse**2 + n_coarse * n_fine + n_fine**2),
            f"Reconciling {n_series:,} series of {width:,} temporal nodes",
            "Use fewer temporal orders, or a shorter period.",
        )
        self._inverse_normal = np.zeros((n_series, n_coarse, n_coarse))
        self._gain = np.empty((n_series, n_fine, n_coarse))
        self._fine_covariance = np.empty((n_series, n_fine, n_fine))
        for chunk in chunks(n_series, width**2):
            self._factorise_blocks(chunk, _blocks(covariance, width, chunk))

    def _factorise_blocks(self, chunk: slice, blocks: Array) -> None:
        """Fill in the stored arrays for some series, from their blocks of W."""
        equations = self._time.dense_matrix
        fine = self._time.bottom
        weighted = blocks @ equations.T
        variances = np.diagonal(blocks, axis1=1, axis2=2)
        try:
            roots = inverse_roots(equations @ weighted, variances @ equations.T**2)
        except SingularError:
            if len(self._series.upper):
                raise  # The limit does not split into a temporal and a cross-sectional step.
            self.singular = True
            for series, block in enumerate(blocks, chunk.start):
                gain, _ = limit_gain(equations, DenseMatrix(block))
                self._gain[series] = gain[fine]
        else:
            self._inverse_normal[chunk] = roots.swapaxes(1, 2) @ roots
            self._gain[chunk] = (weighted[:, fine] @ roots.swapaxes(1, 2)) @ roots
        reduction = self._gain[chunk] @ weighted[:, fine].swapaxes(1, 2)
        remaining = blocks[:, fine][:, :, fine] - reduction
        self._fine_covariance[chunk] = (remaining + remaining.swapaxes(1, 2)) / 2

    def _as_grid(self, columns: Array) -> Array:
        return columns.reshape(self._series.n_nodes, self._time.n_nodes, -1)

    def _reconcile_in_time(self, columns: Array) -> tuple[Array, Array]:
        """Return each series' temporal gaps, and its finest values once those are closed.

        Their shapes are (series, coarse, k) and (series, fine, k).
        """
        grid = self._as_grid(columns)
        gaps = along_time(self._time.dense_matrix, grid)
        return gaps, grid[:, self._time.bottom] - self._gain @ gaps

    def _gaps_across(self, fine: Array) -> Array:
        """Turn (series, fine, k) values into their gaps, of shape (upper series * fine, k)."""
        return (self._equations @ fine.reshape(len(fine), -1)).reshape(-1, fine.shape[2])

    def _forces_across(self, fine: Array) -> Array:
        """Multiply (series, fine, k) values by the Q of the cross-sectional step."""
        if self._across is None:
            return np.zeros(fine.shape)
        multipliers = self._across.solve(self._gaps_across(fine))
        forces = self._equations.T @ multipliers.reshape(len(self._series.upper), -1)
        return forces.reshape(fine.shape)

    def apply(self, columns: Array) -> Array:
        _, fine = self._reconcile_in_time(columns)
        if self._across is not None:
            fine -= self._fine_covariance @ self._forces_across(fine)
        return self.constraints.complete(fine[self._series.bottom].reshape(-1, columns.shape[1]))

    def precision_times(self, columns: Array) -> Array:
        gaps, fine = self._reconcile_in_time(columns)
        forces_across = self._forces_across(fine)
        multipliers = self._inverse_normal @ gaps - self._gain.swapaxes(1, 2) @ forces_across
        forces = along_time(self._time.dense_matrix.T, multipliers)
        forces[:, self._time.bottom] += forces_across
        return forces.reshape(columns.shape)

    def transposed(self, columns: Array) -> Array:
        if not self.singular:
            return super().transposed(columns)
        # There is no Q, but no cross-sectional step either, so the gain is all that counts.
        grid = self._as_grid(self.constraints.onto_bottom(columns))
        multipliers = self._gain.swapaxes(1, 2) @ grid[:, self._time.bottom]
        return (grid - along_time(self._time.dense_matrix.T, multipliers)).reshape(columns.shape)

    def gram(self, factor: Array) -> Array:
        if self.singular:
            raise SingularError
        if not isinstance(self._across, IterativeBlockSystem):
            return super().gram(factor)
        chunks_in_time = []
        chunks_across = []
        for chunk in chunks(factor.shape[1], len(factor)):
            gaps, fine = self._reconcile_in_time(dense(factor[:, chunk]))
            chunks_in_time.append(gaps)
            chunks_across.append(self._gaps_across(fine))
        gaps = np.concatenate(chunks_in_time, axis=-1)
        in_time = np.tensordot(gaps, self._inverse_normal @ gaps, axes=([0, 1], [0, 1]))
        return in_time + self._across.gram(np.concatenate(chunks_across, axis=-1))

    def variance(self) -> Array:
        summing = self._time_summing
        # The covariance of each slot with the finest slots of its series, once time adds up.
        with_fine = summing @ self._fine_covariance
        variance = np.einsum("snf,nf->sn", with_fine, summing).ravel()
        if isinstance(self._across, Elimination) and self._across.is_direct:
            each_slot = sparse.eye_array(summing.shape[1])
            equations = sparse.kron(self._equations.T, each_slot, format="csr")
            variance -= self._across.quadratic_forms(block_diagonal(with_fine).tocsr() @ equations)
        elif self._across is not None:
            return super().variance()
        return np.maximum(variance, 0.0)


def _blocks(covariance: DiagonalMatrix | BlockDiagonalMatrix, width: int, series: slice) -> Array:
    """Return the blocks of some series, as an array of shape (series, width, width)."""
    if isinstance(covariance, BlockDiagonalMatrix):
        return covariance.blocks[series]
    return covariance.variances.reshape(-1, width)[series, :, None] * np.eye(width)


def _factorise_across(
    equations: Sparse, blocks: Array, is_regular: bool
) -> Elimination | IterativeBlockSystem:
    """Return a solver of the cross-sectional system: a direct one, unless that is too large."""
    n_blocks = (abs(equations) @ abs(equations).T).nnz
    if n_blocks * blocks.shape[1] ** 2 > LARGEST_DIRECT_SYSTEM:
        return IterativeBlockSystem(equations, blocks, is_regular)
    return Elimination(assemble_block_system(equations, blocks))
