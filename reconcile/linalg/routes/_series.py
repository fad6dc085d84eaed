"""The cross-temporal projection when W has a block for each series.

Each series is reconciled in time, with batched small solves. That leaves it a covariance over the
finest slots, and the cross-sectional system is then solved at the finest order only.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from reconcile.linalg._arrays import (
    Array,
    Sparse,
    chunks,
    dense,
    equal_rows,
    reciprocal,
    require_memory,
    sparse_diagonal,
)
from reconcile.linalg.factors._conjugate_gradients import checked_solve
from reconcile.linalg.factors._dense import SingularError, inverse_roots
from reconcile.linalg.factors._elimination import Elimination, require_regular
from reconcile.linalg.matrices._blocks import BlockDiagonalMatrix, block_diagonal
from reconcile.linalg.matrices._plain import DenseMatrix, DiagonalMatrix
from reconcile.linalg.routes._dense import limit_gain
from reconcile.linalg.routes._projection import RegularProjection
from reconcile.linalg.sums._constraints import KroneckerConstraints, along_time

LARGEST_DIRECT_SYSTEM = 10_000_000  # Entries of the block-sparse matrix, before any fill-in.


class SeriesProjection(RegularProjection):
    """Time first, series by series; then across series."""

    def __init__(
        self, constraints: KroneckerConstraints, covariance: DiagonalMatrix | BlockDiagonalMatrix
    ) -> None:
        super().__init__(constraints, covariance)
        self._series, self._time = constraints.series, constraints.time
        self._time_summing = constraints.time_summing
        count, coarse, fine = self._series.n_nodes, len(self._time.upper), len(self._time.bottom)
        require_memory(
            count * (coarse**2 + coarse * fine + fine**2),
            f"Reconciling {count:,} series of {coarse + fine:,} temporal nodes",
            "Use fewer temporal orders, or a shorter period.",
        )
        self._inverse_normal = np.zeros((count, coarse, coarse))
        self._gain = np.empty((count, fine, coarse))
        self._fine_covariance = np.empty((count, fine, fine))
        for part in chunks(count, (coarse + fine) ** 2):
            self._fit_time(part, _blocks(covariance, coarse + fine, part))
        self._across: Elimination | _IterativeAcross | None = None
        if len(self._series.upper):
            sizes = np.trace(self._fine_covariance, axis1=1, axis2=2)
            self._equations = self._series.sparsest_matrix(sizes)
            is_regular = isinstance(covariance, DiagonalMatrix) and covariance.is_definite()
            self._across = _factorise_across(self._equations, self._fine_covariance, is_regular)

    def _fit_time(self, part: slice, blocks: Array) -> None:
        matrix, bottom = self._time.dense_matrix, self._time.bottom
        weighted = blocks @ matrix.T
        variances = np.diagonal(blocks, axis1=1, axis2=2)
        try:
            roots = inverse_roots(matrix @ weighted, variances @ matrix.T**2)
        except SingularError:
            if len(self._series.upper):
                raise  # The limit does not split into a temporal and a cross-sectional step.
            self.singular = True
            for index, block in enumerate(blocks, part.start):
                self._gain[index] = limit_gain(matrix, DenseMatrix(block))[0][bottom]
        else:
            self._inverse_normal[part] = roots.swapaxes(1, 2) @ roots
            self._gain[part] = (weighted[:, bottom] @ roots.swapaxes(1, 2)) @ roots
        gained = self._gain[part] @ weighted[:, bottom].swapaxes(1, 2)
        fine = blocks[:, bottom][:, :, bottom] - gained
        self._fine_covariance[part] = (fine + fine.swapaxes(1, 2)) / 2

    def _in_time(self, columns: Array) -> tuple[Array, Array]:
        """Return each series' temporal gaps, and its finest values once they are closed."""
        grid = columns.reshape(self._series.n_nodes, self._time.n_nodes, -1)
        gaps = along_time(self._time.dense_matrix, grid)
        return gaps, grid[:, self._time.bottom] - self._gain @ gaps

    def _pull_across(self, fine: Array) -> Array:
        if self._across is None:
            return np.zeros(fine.shape)
        solved = self._across.solve(self._gaps_across(fine))
        return (self._equations.T @ solved.reshape(len(self._series.upper), -1)).reshape(fine.shape)

    def _gaps_across(self, fine: Array) -> Array:
        return (self._equations @ fine.reshape(len(fine), -1)).reshape(-1, fine.shape[2])

    def apply(self, columns: Array) -> Array:
        _, fine = self._in_time(columns)
        if self._across is not None:
            fine -= self._fine_covariance @ self._pull_across(fine)
        return self.constraints.complete(fine[self._series.bottom].reshape(-1, columns.shape[1]))

    def pull(self, columns: Array) -> Array:
        gaps, fine = self._in_time(columns)
        across = self._pull_across(fine)
        multipliers = self._inverse_normal @ gaps - self._gain.swapaxes(1, 2) @ across
        pulled = along_time(self._time.dense_matrix.T, multipliers)
        pulled[:, self._time.bottom] += across
        return pulled.reshape(columns.shape)

    def transposed(self, columns: Array) -> Array:
        if not self.singular:
            return super().transposed(columns)
        grid = self.constraints.onto_bottom(columns).reshape(
            len(self._gain), self._time.n_nodes, -1
        )
        multipliers = self._gain.swapaxes(1, 2) @ grid[:, self._time.bottom]
        return (grid - along_time(self._time.dense_matrix.T, multipliers)).reshape(columns.shape)

    def gram(self, factor: Array) -> Array:
        if self.singular:
            raise SingularError
        if not isinstance(self._across, _IterativeAcross):
            return super().gram(factor)
        parts = []
        for part in chunks(factor.shape[1], len(factor)):
            gaps, fine = self._in_time(dense(factor[:, part]))
            parts.append((gaps, self._gaps_across(fine)))
        in_time, across = (np.concatenate(one, axis=-1) for one in zip(*parts, strict=True))
        gram = np.tensordot(in_time, self._inverse_normal @ in_time, axes=([0, 1], [0, 1]))
        return gram + self._across.gram(across)

    def variance(self) -> Array:
        summing = self._time_summing
        with_fine = summing @ self._fine_covariance
        variance = np.einsum("snf,nf->sn", with_fine, summing).ravel()
        if isinstance(self._across, Elimination) and self._across.is_direct:
            finest = sparse.eye_array(summing.shape[1])
            across = sparse.kron(self._equations.T, finest, format="csr")
            variance -= self._across.quadratic_forms(block_diagonal(with_fine).tocsr() @ across)
        elif self._across is not None:
            return super().variance()
        return np.maximum(variance, 0.0)


def _blocks(covariance: DiagonalMatrix | BlockDiagonalMatrix, width: int, part: slice) -> Array:
    if isinstance(covariance, BlockDiagonalMatrix):
        return covariance.blocks[part]
    return covariance.variances.reshape(-1, width)[part, :, None] * np.eye(width)


def _factorise_across(
    matrix: Sparse, blocks: Array, is_regular: bool
) -> "Elimination | _IterativeAcross":
    width = blocks.shape[1]
    if (abs(matrix) @ abs(matrix).T).nnz * width**2 > LARGEST_DIRECT_SYSTEM:
        return _IterativeAcross(matrix, blocks, is_regular)
    # Series s adds C[i, s] C[j, s] times its block at (i, j), for each pair of its constraints.
    by_series = matrix.tocsc()
    counts = np.diff(by_series.indptr)
    owner = np.repeat(np.arange(len(counts)), counts**2)
    within = np.arange(len(owner)) - np.repeat(np.cumsum(counts**2) - counts**2, counts**2)
    first, second = by_series.indptr[owner] + np.stack(np.divmod(within, counts[owner]))
    size = matrix.shape[0]
    places = by_series.indices[first].astype(np.int64) * size + by_series.indices[second]
    pairs, pair = np.unique(places, return_inverse=True)
    weights = sparse.csr_array(
        (by_series.data[first] * by_series.data[second], (pair, owner)),
        shape=(len(pairs), len(counts)),
    )
    data = (weights @ blocks.reshape(len(blocks), -1)).reshape(-1, width, width)
    starts = np.searchsorted(pairs // size, np.arange(size + 1))
    normal = sparse.bsr_array((data, pairs % size, starts), shape=(size * width,) * 2)
    return Elimination(normal if width > 1 else normal.tocsr())


def solve_in_basis(basis: Array, solvers: Sequence[tuple[Array, Any]], columns: Array) -> Array:
    """Rotate each series' slots into `basis`, solve each group across series, rotate back."""
    grid = along_time(basis.T, columns.reshape(-1, len(basis), columns.shape[1]))
    for vectors, solver in solvers:
        solved = solver.solve(grid[:, vectors].reshape(len(grid), -1))
        grid[:, vectors] = solved.reshape(len(grid), len(vectors), -1)
    return along_time(basis, grid).reshape(columns.shape)


class _IterativeAcross:
    """Conjugate gradients, preconditioned in a basis that nearly diagonalises every block.

    Each basis vector then has a cross-sectional problem of its own. For pooled variances on
    orders that nest the basis is exact, and one step is enough.
    """

    def __init__(self, matrix: Sparse, blocks: Array, is_regular: bool) -> None:
        self._matrix, self._blocks = matrix, blocks
        traces = np.trace(blocks, axis1=1, axis2=2)
        self._basis = np.linalg.eigh(np.tensordot(reciprocal(traces), blocks, axes=1))[1]
        variances = np.einsum("sij,ij->js", blocks @ self._basis, self._basis)
        # Rounding lets basis vectors with the same variances share a factorisation.
        self._factors = [
            (slots, Elimination(matrix @ sparse_diagonal(variances[slots[0]]) @ matrix.T.tocsr()))
            for slots in equal_rows(_rounded(variances))
        ]
        if not is_regular:
            sizes = matrix.power(2) @ np.diagonal(blocks, axis1=1, axis2=2)
            require_regular(self.solve, sizes.ravel())

    def _times(self, columns: Array) -> Array:
        spread = self._matrix.T @ columns.reshape(self._matrix.shape[0], -1)
        weighted = self._blocks @ spread.reshape(len(spread), -1, columns.shape[1])
        return (self._matrix @ weighted.reshape(spread.shape)).reshape(columns.shape)

    def _precondition(self, columns: Array) -> Array:
        return solve_in_basis(self._basis, self._factors, columns)

    def solve(self, rhs: Array) -> Array:
        return checked_solve(self._times, self._precondition, rhs)

    def gram(self, rhs: Array) -> Array:
        """Return rhs' A⁻¹ rhs, in a form that squares the solves' error and so halves the work."""
        solved, left = np.empty(rhs.shape), np.empty(rhs.shape)
        for part in chunks(rhs.shape[1], len(rhs), least=10):
            own = np.ascontiguousarray(rhs[:, part])
            solved[:, part] = checked_solve(self._times, self._precondition, own, accuracy=3e-7)
            left[:, part] = own - self._times(np.ascontiguousarray(solved[:, part]))
        return rhs.T @ solved + solved.T @ left


def _rounded(values: Array) -> Array:
    return np.round(values * reciprocal(values.max(axis=0)), 5) + 0.0
