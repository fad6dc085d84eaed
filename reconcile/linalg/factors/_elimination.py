"""A sparse Cholesky factorisation for the shallow systems that hierarchies give.

Aggregates that share no node can be eliminated together, in a few sparse products. Two or three
such rounds leave a small dense core. Unlike SuperLU's, the factors are plain matrices: they
pickle, are safe to share between threads, take many or sparse right-hand sides at full speed,
and show the fill-in before it happens, so that a core too large for a direct solve can go to
conjugate gradients.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from reconcile.exceptions import ConvergenceError
from reconcile.linalg._arrays import Array, Sparse, chunks, dense, row_squares, sparse_diagonal
from reconcile.linalg.factors._conjugate_gradients import Operator, checked_solve
from reconcile.linalg.factors._dense import (
    SINGULAR_BELOW,
    SingularError,
    inverse_cholesky,
    inverse_roots,
)
from reconcile.linalg.matrices._blocks import block_diagonal

SMALL_CORE = 200  # Another round would cost more than it saves.
LARGEST_DENSE_CORE = 4000
_DENSE_ENOUGH = 0.3
_FEWEST_PIVOTS = 0.05
_FILL_GROWTH = 3.0


class _Round(NamedTuple):
    inverse_root: Sparse
    coupling: Sparse


class Elimination:
    """Factorisation of a sparse positive definite matrix, CSR or BSR with square blocks."""

    def __init__(self, matrix: Sparse) -> None:
        self._width = matrix.blocksize[0] if matrix.format == "bsr" else 1
        sizes = matrix.diagonal()
        remaining = np.arange(len(sizes) // self._width)
        eliminated, self._rounds = [], []
        largest_fill = _FILL_GROWTH * len(matrix.indices)
        while len(matrix.indices) <= largest_fill and (pivots := _pivots(matrix)) is not None:
            inverse_root = self._pivot_inverse(_take(matrix, pivots, pivots))
            coupling = inverse_root @ _take(matrix, pivots, ~pivots)
            matrix = _take(matrix, ~pivots, ~pivots) - _transposed(coupling) @ coupling
            eliminated.append(remaining[pivots])
            remaining = remaining[~pivots]
            self._rounds.append(_Round(inverse_root, coupling))
        self._renumber(np.concatenate([*eliminated, remaining]), eliminated)

        self.is_direct = matrix.shape[0] <= LARGEST_DENSE_CORE
        if self.is_direct:
            self._core = inverse_cholesky(matrix.toarray())
        elif np.all(matrix.diagonal() > 0):
            self._core = matrix.tocsr()
        else:
            raise SingularError
        require_regular(self.solve, sizes)

    def _pivot_inverse(self, pivots: Sparse) -> Sparse:
        if self._width > 1:
            sizes = np.diagonal(pivots.data, axis1=1, axis2=2)
            return block_diagonal(inverse_roots(pivots.data, sizes))
        if not np.all(pivots.diagonal() > 0):
            raise SingularError
        return sparse_diagonal(pivots.diagonal() ** -0.5)

    def _renumber(self, order: Array, eliminated: list[Array]) -> None:
        """Put the unknowns in elimination order, so that each round works on a slice."""
        self._order = (order[:, None] * self._width + np.arange(self._width)).ravel()
        done = 0
        for (_, coupling), nodes in zip(self._rounds, eliminated, strict=True):
            done += len(nodes)
            new_position = np.argsort(order[done:]).astype(coupling.indices.dtype)
            coupling.indices = new_position[coupling.indices]
            coupling.has_sorted_indices = False
        self._rounds = [_Round(root, _transposed(coupling)) for root, coupling in self._rounds]
        self._backward = [_Round(root.T, coupling.T) for root, coupling in self._rounds]

    def _forward(self, rhs: Array) -> tuple[Array, int]:
        values, start = rhs[self._order], 0
        for inverse_root, coupling in self._rounds:
            stop = start + inverse_root.shape[0]
            values[start:stop] = inverse_root @ values[start:stop]
            values[stop:] -= coupling @ values[start:stop]
            start = stop
        return values, start

    def whiten(self, rhs: Array) -> Array:
        """Return L⁻¹ rhs, where L L' is the matrix. Needs `is_direct`."""
        values, core = self._forward(rhs)
        values[core:] = self._core @ values[core:]
        return values

    def solve(self, rhs: Array) -> Array:
        """Solve for the columns of `rhs`."""
        values, stop = self._forward(rhs)
        if self.is_direct:
            values[stop:] = self._core.T @ (self._core @ values[stop:])
        else:
            diagonal = self._core.diagonal()[:, None]
            values[stop:] = checked_solve(self._core.dot, lambda r: r / diagonal, values[stop:])
        for inverse_root, coupling in reversed(self._backward):
            start = stop - inverse_root.shape[0]
            values[start:stop] = inverse_root @ (values[start:stop] - coupling @ values[stop:])
            stop = start
        solution = np.empty(values.shape)
        solution[self._order] = values
        return solution

    def quadratic_forms(self, vectors: Sparse) -> Array:
        """Return v' matrix⁻¹ v for each row v of a sparse matrix. Needs `is_direct`."""
        vectors = sparse.csr_array(vectors)[:, self._order]
        backward = [(root.tocsr(), coupling.tocsr()) for root, coupling in self._backward]
        forms = np.zeros(vectors.shape[0])
        for part in chunks(vectors.shape[0], len(self._core)):
            rest = vectors[part]
            for inverse_root, coupling in backward:
                size = inverse_root.shape[0]
                head = rest[:, :size] @ inverse_root
                forms[part] += row_squares(head)
                rest = rest[:, size:] - head @ coupling
            forms[part] += row_squares(dense(rest) @ self._core.T)
        return forms


def require_regular(solve: Operator, sizes: Array) -> None:
    """Raise `SingularError` if inverse iteration finds an eigenvalue at rounding level."""
    scale = np.sqrt(sizes)[:, None]
    probe = np.random.default_rng(0).standard_normal((len(sizes), 1))
    try:
        for _ in range(2):
            probe = scale * solve(scale * probe / np.linalg.norm(probe))
    except ConvergenceError as error:
        raise SingularError from error
    if not np.linalg.norm(probe) < 1 / SINGULAR_BELOW:
        raise SingularError


def _pivots(matrix: Sparse) -> Array | None:
    """Choose unknowns with fewer neighbours than all their neighbours; none of them touch."""
    count, degrees = len(matrix.indptr) - 1, np.diff(matrix.indptr).astype(np.int64)
    if matrix.shape[0] <= SMALL_CORE or len(matrix.indices) > _DENSE_ENOUGH * count**2:
        return None
    if not degrees.all():
        raise SingularError
    # Ties broken by position would allow one pivot per round along a chain.
    priority = degrees * count + np.random.default_rng(0).permutation(count)
    pivots = np.minimum.reduceat(priority[matrix.indices], matrix.indptr[:-1]) == priority
    if pivots.all():
        pivots[0] = False  # Keep a core, which spares every later step a special case.
    return pivots if pivots.sum() >= _FEWEST_PIVOTS * count else None


def _take(matrix: Sparse, rows: Array, columns: Array) -> Sparse:
    """Select block rows and block columns by mask."""
    if matrix.format == "csr":
        return matrix[rows][:, columns]
    numbers = np.arange(len(matrix.indices))
    pattern = sparse.csr_array((numbers, matrix.indices, matrix.indptr), shape=(len(rows),) * 2)
    kept = pattern[rows][:, columns]
    width = matrix.blocksize[0]
    return sparse.bsr_array(
        (matrix.data[kept.data], kept.indices, kept.indptr),
        shape=(kept.shape[0] * width, kept.shape[1] * width),
    )


def _transposed(matrix: Sparse) -> Sparse:
    return matrix.T.asformat(matrix.format)
