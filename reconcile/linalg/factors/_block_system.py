"""The system A = kron(C, I) blockdiag(B) kron(C, I)', with a small block B for each series.

It arises when the same constraints C hold across series in every time slot, and each series has
a covariance B among its slots. Here `equations` is C, sparse and of shape (upper, series), and
`blocks` has shape (series, slots, slots). So A has upper * slots rows.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from reconcile.linalg._arrays import (
    Array,
    Sparse,
    chunks,
    nearly_equal_rows,
    reciprocal,
    sparse_diagonal,
)
from reconcile.linalg._slots import along_time
from reconcile.linalg.factors._conjugate_gradients import Operator, checked_solve
from reconcile.linalg.factors._elimination import Elimination, require_regular

# Basis vectors whose variances agree to this many decimals share a factorisation. It only
# preconditions, so the rounding does not reach the answer.
_SHARED_DECIMALS = 5
_GRAM_ACCURACY = 3e-7  # `gram` squares this, which gives about the usual accuracy of a solve.
_GRAM_COLUMNS = 10  # The fewest to solve at once. Each holds several vectors while it iterates.


def assemble_block_system(equations: Sparse, blocks: Array) -> Sparse:
    """Return A as a BSR matrix, or as CSR if there is only one slot.

    Its block (i, j) is the sum over series s of C[i, s] C[j, s] blocks[s].
    """
    n_upper, n_series = equations.shape
    n_slots = blocks.shape[1]
    by_series = equations.tocsc()
    series, first, second = _entry_pairs(by_series)
    places = by_series.indices[first].astype(np.int64) * n_upper + by_series.indices[second]
    filled_places, place_of_pair = np.unique(places, return_inverse=True)
    weights = sparse.csr_array(
        (by_series.data[first] * by_series.data[second], (place_of_pair, series)),
        shape=(len(filled_places), n_series),
    )
    summed_blocks = (weights @ blocks.reshape(n_series, -1)).reshape(-1, n_slots, n_slots)

    block_rows, block_columns = np.divmod(filled_places, n_upper)
    row_starts = np.searchsorted(block_rows, np.arange(n_upper + 1))
    size = n_upper * n_slots
    system = sparse.bsr_array((summed_blocks, block_columns, row_starts), shape=(size, size))
    if n_slots == 1:
        return system.tocsr()
    return system


def _entry_pairs(matrix: Sparse) -> tuple[Array, Array, Array]:
    """List the ordered pairs of entries that share a column of a CSC matrix.

    Return each pair's column, and the positions in `matrix.data` of its first and second entry.
    """
    counts = np.diff(matrix.indptr)
    n_pairs = counts**2
    column = np.repeat(np.arange(len(counts)), n_pairs)
    within_column = np.arange(len(column)) - np.repeat(np.cumsum(n_pairs) - n_pairs, n_pairs)
    first, second = np.divmod(within_column, counts[column])
    first += matrix.indptr[column]
    second += matrix.indptr[column]
    return column, first, second


def solve_in_basis(
    basis: Array, solvers: Sequence[tuple[Array, Operator]], columns: Array
) -> Array:
    """Rotate each series' slots into a basis, solve across series, and rotate back.

    `basis` is orthogonal, of shape (slots, slots). `solvers` pairs groups of its vectors with the
    function that solves for them, on arrays of shape (series, any). `columns` and the result have
    shape (series * slots, k).
    """
    grid = along_time(basis.T, columns.reshape(-1, len(basis), columns.shape[1]))
    n_series = len(grid)
    for vectors, solve in solvers:
        solved = solve(grid[:, vectors].reshape(n_series, -1))
        grid[:, vectors] = solved.reshape(n_series, len(vectors), -1)
    return along_time(basis, grid).reshape(columns.shape)


class IterativeBlockSystem:
    """Solves with A by conjugate gradients, without assembling it.

    The preconditioner works in a basis that nearly diagonalises every block, where each basis
    vector has a separate cross-sectional problem. For pooled variances on orders that nest, the
    basis is exact, and one step is enough.

    It raises `SingularError` if A is close to singular. `is_regular` promises that it is not, and
    saves the check.
    """

    def __init__(self, equations: Sparse, blocks: Array, is_regular: bool) -> None:
        self._equations = equations
        self._blocks = blocks
        traces = np.trace(blocks, axis1=1, axis2=2)
        pooled_block = np.tensordot(reciprocal(traces), blocks, axes=1)
        self._basis = np.linalg.eigh(pooled_block).eigenvectors

        # The variance of each series along each basis vector, of shape (slots, series).
        variances = np.einsum("sij,ij->js", blocks @ self._basis, self._basis)
        groups = nearly_equal_rows(variances * reciprocal(variances.max(axis=0)), _SHARED_DECIMALS)
        self._solvers = []
        for vectors in groups:
            weights = sparse_diagonal(variances[vectors[0]])
            elimination = Elimination(equations @ weights @ equations.T.tocsr())
            self._solvers.append((vectors, elimination.solve))

        if not is_regular:
            sizes = equations.power(2) @ np.diagonal(blocks, axis1=1, axis2=2)
            require_regular(self.solve, sizes.ravel())

    def solve(self, rhs: Array) -> Array:
        """Return A⁻¹ rhs, for `rhs` of shape (upper * slots, k)."""
        return checked_solve(self._times, self._precondition, rhs)

    def gram(self, rhs: Array) -> Array:
        """Return rhs' A⁻¹ rhs, of shape (k, k).

        For a rough solution x, the error of rhs' x + x' (rhs − A x) is the square of that of x.
        So the solves need only half of the digits, and half of the work.
        """
        solution = np.empty(rhs.shape)
        residual = np.empty(rhs.shape)
        for chunk in chunks(rhs.shape[1], len(rhs), least=_GRAM_COLUMNS):
            columns = np.ascontiguousarray(rhs[:, chunk])
            solution[:, chunk] = checked_solve(
                self._times, self._precondition, columns, accuracy=_GRAM_ACCURACY
            )
            residual[:, chunk] = columns - self._times(np.ascontiguousarray(solution[:, chunk]))
        return rhs.T @ solution + solution.T @ residual

    def _times(self, columns: Array) -> Array:
        n_upper, n_series = self._equations.shape
        by_series = self._equations.T @ columns.reshape(n_upper, -1)
        weighted = self._blocks @ by_series.reshape(n_series, -1, columns.shape[1])
        return (self._equations @ weighted.reshape(by_series.shape)).reshape(columns.shape)

    def _precondition(self, columns: Array) -> Array:
        return solve_in_basis(self._basis, self._solvers, columns)
