"""Solves the shallow sparse systems that hierarchies give.

Aggregates that share no node can be eliminated together, in a few sparse products. Two or three
such rounds leave a small dense core. Unlike SuperLU's, the factors are plain matrices: they
pickle, are safe to share between threads, take many or sparse right-hand sides at full speed,
and show the fill-in before it happens, so that a core too large for a direct solve can go to
conjugate gradients.

A *block system* is A = kron(C, I) blockdiag(B) kron(C, I)'. It arises when the same constraints C
hold across series in every time slot, and each series has a covariance B among its slots. There
`equations` is C, sparse and of shape (upper, series), and `blocks` has shape (series, slots,
slots). So A has upper * slots rows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from reconcile.exceptions import ConvergenceError
from reconcile.linalg._arrays import (
    Array,
    Sparse,
    along_time,
    block_diagonal,
    chunks,
    dense,
    nearly_equal_rows,
    reciprocal,
    row_squares,
    sparse_diagonal,
)
from reconcile.linalg._factors import (
    SINGULAR_BELOW,
    Operator,
    SingularError,
    checked_solve,
    inverse_cholesky,
    inverse_roots,
)

# Another round would cost more than it saves once any of these holds.
SMALL_CORE = 200  # This few unknowns remain.
_DENSE_ENOUGH = 0.3  # This share of the remaining entries is filled.
_FEWEST_PIVOTS = 0.05  # The round would eliminate less than this share of the unknowns.
_FILL_GROWTH = 3.0  # There are this many times the entries that we began with.
LARGEST_DENSE_CORE = 4000  # Unknowns, whose factor takes 128 MB. Larger cores are iterated on.
_INVERSE_ITERATIONS = 2  # An eigenvalue at rounding level stands out after very few.

# Basis vectors whose variances agree to this many decimals share a factorisation. It only
# preconditions, so the rounding does not reach the answer.
_SHARED_DECIMALS = 5
_GRAM_ACCURACY = 3e-7  # `gram` squares this, which gives about the usual accuracy of a solve.
_GRAM_COLUMNS = 10  # The fewest to solve at once. Each holds several vectors while it iterates.


class _Round(NamedTuple):
    """One block column of the Cholesky factor L, for unknowns that are eliminated together.

    Where the matrix is [[P, B], [B', R]] and P = K K', `inverse_root` is K⁻¹ and `coupling` is
    (K⁻¹ B)'. The next round works on R − coupling @ coupling'.
    """

    inverse_root: Sparse
    coupling: Sparse


class Elimination:
    """A factorisation L L' of a sparse positive definite matrix. Routes make one for C W C'.

    It raises `SingularError` for a matrix that is close to singular.

    Parameters
    ----------
    matrix : sparse matrix of shape (n, n)
        CSR, or BSR with square blocks. A block's unknowns are eliminated together.

    Attributes
    ----------
    is_direct : bool
        Whether the core is factorised too. Otherwise each solve runs conjugate gradients on it.
    """

    def __init__(self, matrix: Sparse) -> None:
        self._block_size = 1
        if matrix.format == "bsr":
            self._block_size = matrix.blocksize[0]
        diagonal = matrix.diagonal()

        remaining = np.arange(len(diagonal) // self._block_size)
        eliminated = []
        inverse_pivots = []
        couplings = []
        most_entries = _FILL_GROWTH * len(matrix.indices)
        while len(matrix.indices) <= most_entries:
            is_pivot = _choose_pivots(matrix)
            if is_pivot is None:
                break
            inverse_root = self._inverse_root(_take(matrix, is_pivot, is_pivot))
            coupling = inverse_root @ _take(matrix, is_pivot, ~is_pivot)
            matrix = _take(matrix, ~is_pivot, ~is_pivot) - _transposed(coupling) @ coupling
            inverse_pivots.append(inverse_root)
            couplings.append(coupling)
            eliminated.append(remaining[is_pivot])
            remaining = remaining[~is_pivot]

        self._store_rounds(np.concatenate([*eliminated, remaining]), inverse_pivots, couplings)
        self.is_direct = matrix.shape[0] <= LARGEST_DENSE_CORE
        # The inverse of the core's Cholesky factor, or else the sparse core itself.
        if self.is_direct:
            self._core = inverse_cholesky(matrix.toarray())
        elif np.all(matrix.diagonal() > 0):
            self._core = matrix.tocsr()
        else:
            raise SingularError
        _require_regular(self.solve, diagonal)

    def _inverse_root(self, pivots: Sparse) -> Sparse:
        """Return K⁻¹ for pivots = K K', which is diagonal or block diagonal."""
        if self._block_size > 1:
            sizes = np.diagonal(pivots.data, axis1=1, axis2=2)
            return block_diagonal(inverse_roots(pivots.data, sizes))
        if not np.all(pivots.diagonal() > 0):
            raise SingularError
        return sparse_diagonal(pivots.diagonal() ** -0.5)

    def _store_rounds(
        self, block_order: Array, inverse_pivots: list[Sparse], couplings: list[Sparse]
    ) -> None:
        """Number the unknowns in the order of elimination, so that each round works on a slice.

        `couplings` holds each round's K⁻¹ B, whose columns are in their original order. It is
        emptied, so that each of them is freed once its transpose is stored.
        """
        within_block = np.arange(self._block_size)
        self._order = (block_order[:, None] * self._block_size + within_block).ravel()
        self._rounds = []
        n_eliminated = 0
        for inverse_root in inverse_pivots:
            coupling = couplings.pop(0)
            n_eliminated += inverse_root.shape[0] // self._block_size
            new_position = np.argsort(block_order[n_eliminated:]).astype(coupling.indices.dtype)
            coupling.indices = new_position[coupling.indices]
            coupling.has_sorted_indices = False
            self._rounds.append(_Round(inverse_root, _transposed(coupling)))
        self._transposed_rounds = [_Round(root.T, coupling.T) for root, coupling in self._rounds]

    def solve(self, rhs: Array) -> Array:
        """Return matrix⁻¹ rhs, for `rhs` of shape (n, k)."""
        values, core_start = self._forward(rhs)
        values[core_start:] = self._solve_core(values[core_start:])
        stop = core_start
        for inverse_root, coupling in reversed(self._transposed_rounds):
            start = stop - inverse_root.shape[0]
            values[start:stop] = inverse_root @ (values[start:stop] - coupling @ values[stop:])
            stop = start
        solution = np.empty(values.shape)
        solution[self._order] = values
        return solution

    def whiten(self, rhs: Array) -> Array:
        """Return L⁻¹ rhs, for `rhs` of shape (n, k). Needs `is_direct`."""
        values, core_start = self._forward(rhs)
        values[core_start:] = self._core @ values[core_start:]
        return values

    def quadratic_forms(self, vectors: Sparse) -> Array:
        """Return v' matrix⁻¹ v for each row v of a sparse (any, n) matrix. Needs `is_direct`."""
        vectors = sparse.csr_array(vectors)[:, self._order]
        rounds = [(root.tocsr(), coupling.tocsr()) for root, coupling in self._transposed_rounds]
        forms = np.zeros(vectors.shape[0])
        for chunk in chunks(vectors.shape[0], len(self._core)):
            # This is |L⁻¹ v|², by a forward substitution that keeps the rows sparse.
            rest = vectors[chunk]
            for inverse_root, coupling in rounds:
                n_pivots = inverse_root.shape[0]
                whitened = rest[:, :n_pivots] @ inverse_root
                forms[chunk] += row_squares(whitened)
                rest = rest[:, n_pivots:] - whitened @ coupling
            forms[chunk] += row_squares(dense(rest) @ self._core.T)
        return forms

    def _forward(self, rhs: Array) -> tuple[Array, int]:
        """Substitute forwards through the rounds. Also return the row at which the core starts."""
        values = rhs[self._order]
        start = 0
        for inverse_root, coupling in self._rounds:
            stop = start + inverse_root.shape[0]
            values[start:stop] = inverse_root @ values[start:stop]
            values[stop:] -= coupling @ values[start:stop]
            start = stop
        return values, start

    def _solve_core(self, rhs: Array) -> Array:
        if self.is_direct:
            return self._core.T @ (self._core @ rhs)
        diagonal = self._core.diagonal()[:, None]
        return checked_solve(self._core.dot, lambda residual: residual / diagonal, rhs)


def _require_regular(solve: Operator, sizes: Array) -> None:
    """Raise `SingularError` if inverse iteration finds an eigenvalue at rounding level.

    `solve` multiplies by a matrix's inverse, and `sizes` is the natural size of its diagonal.
    """
    scale = np.sqrt(sizes)[:, None]
    probe = np.random.default_rng(0).standard_normal((len(sizes), 1))
    try:
        for _ in range(_INVERSE_ITERATIONS):
            probe = scale * solve(scale * probe / np.linalg.norm(probe))
    except ConvergenceError as error:
        raise SingularError from error
    if not np.linalg.norm(probe) < 1 / SINGULAR_BELOW:  # Written so that NaN fails too.
        raise SingularError


def _choose_pivots(matrix: Sparse) -> Array | None:
    """Mark the blocks to eliminate next, or return None if another round is not worth it.

    A pivot has fewer neighbours than any of its neighbours, so no two pivots touch.
    """
    n_blocks = len(matrix.indptr) - 1
    if matrix.shape[0] <= SMALL_CORE or len(matrix.indices) > _DENSE_ENOUGH * n_blocks**2:
        return None
    degrees = np.diff(matrix.indptr).astype(np.int64)
    if not degrees.all():
        raise SingularError
    # Ties are broken at random. By position, a chain would allow only one pivot in a round.
    priority = degrees * n_blocks + np.random.default_rng(0).permutation(n_blocks)
    lowest_nearby = np.minimum.reduceat(priority[matrix.indices], matrix.indptr[:-1])
    is_pivot = lowest_nearby == priority
    if is_pivot.all():
        is_pivot[0] = False  # Keep a core, which spares every later step a special case.
    if is_pivot.sum() < _FEWEST_PIVOTS * n_blocks:
        return None
    return is_pivot


def _take(matrix: Sparse, rows: Array, columns: Array) -> Sparse:
    """Select block rows and block columns by mask."""
    if matrix.format == "csr":
        return matrix[rows][:, columns]
    # SciPy cannot index BSR. So we index a CSR matrix that holds the number of each block.
    block_numbers = np.arange(len(matrix.indices))
    pattern = sparse.csr_array(
        (block_numbers, matrix.indices, matrix.indptr), shape=(len(rows), len(rows))
    )
    kept = pattern[rows][:, columns]
    block_size = matrix.blocksize[0]
    return sparse.bsr_array(
        (matrix.data[kept.data], kept.indices, kept.indptr),
        shape=(kept.shape[0] * block_size, kept.shape[1] * block_size),
    )


def _transposed(matrix: Sparse) -> Sparse:
    """Transpose a matrix, and keep its format."""
    return matrix.T.asformat(matrix.format)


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
            _require_regular(self.solve, sizes.ravel())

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
