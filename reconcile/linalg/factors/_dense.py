"""Dense factorisations that notice singular matrices, whatever their units."""

import numpy as np
from scipy.linalg import lapack, solve_triangular

from reconcile.linalg._arrays import Array, reciprocal, row_squares

# An eigenvalue this far below the natural size of its entries is rounding error.
SINGULAR_BELOW = 1e-12


class SingularError(ArithmeticError):
    """A route met a singular matrix; the caller picks another route."""


def inverse_cholesky(matrix: Array) -> Array:
    """Return L⁻¹, where L L' is the matrix, so that each solve is two products.

    This stays within NumPy: SciPy has a thread pool of its own, and alternating between the two
    can double the time of everything around it.
    """
    try:
        root = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError as error:
        raise SingularError from error
    _invert_lower(root)
    return root


def _invert_lower(root: Array) -> None:
    half = len(root) // 2
    if half < 32:
        root[:] = np.linalg.inv(root.T).T  # An upper triangle needs no pivoting.
        return
    _invert_lower(root[:half, :half])
    _invert_lower(root[half:, half:])
    root[half:, :half] = -root[half:, half:] @ (root[half:, :half] @ root[:half, :half])


def inverse_roots(blocks: Array, sizes: Array) -> Array:
    """Return L⁻¹ for each block = L L'. `sizes` is what its diagonal is measured against."""
    try:
        inverses = np.linalg.inv(np.linalg.cholesky(blocks))
    except np.linalg.LinAlgError as error:
        raise SingularError from error
    # Unpivoted pivots can hide a null vector, but the diagonal of the inverse cannot.
    if not np.all(row_squares(inverses.swapaxes(-1, -2)) * sizes < 1 / SINGULAR_BELOW):
        raise SingularError
    return inverses


def is_definite(blocks: Array) -> bool:
    """Tell whether a matrix, or every matrix of a stack, is safely positive definite."""
    try:
        inverse_roots(blocks, np.diagonal(blocks, axis1=-2, axis2=-1))
    except SingularError:
        return False
    return True


def symmetric_roots(blocks: Array) -> Array:
    """Return R with R R' = block, for positive semi-definite blocks, in any column order."""
    scale = np.sqrt(np.diagonal(blocks, axis1=-2, axis2=-1))
    inverse = reciprocal(scale)
    values, vectors = np.linalg.eigh(blocks * inverse[..., :, None] * inverse[..., None, :])
    weighted = vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]
    return scale[..., :, None] * (weighted @ vectors.swapaxes(-1, -2))


class PivotedCholesky:
    """Rank-revealing factorisation of a positive semi-definite matrix.

    `sizes` is what the diagonal would be had nothing cancelled in forming it.
    """

    def __init__(self, matrix: Array, sizes: Array) -> None:
        self._scale = reciprocal(np.sqrt(sizes))
        scaled = matrix * self._scale[:, None] * self._scale
        factor, order, rank, _ = lapack.dpstrf(scaled, tol=SINGULAR_BELOW, lower=True)
        # LAPACK applies the tolerance from the second pivot on.
        self.rank = int(rank) if scaled.diagonal().max() > SINGULAR_BELOW else 0
        self.least_pivot = factor[-1, -1] ** 2 if self.rank == len(matrix) else 0.0
        self._independent, self._dependent = order[: self.rank] - 1, order[self.rank :] - 1
        self._head = np.asfortranarray(factor[: self.rank, : self.rank])
        self._tail = factor[self.rank :, : self.rank]

    def solve(self, rhs: Array) -> Array:
        """Solve the independent equations for the columns of `rhs`; other unknowns are zero."""
        solution = np.zeros(rhs.shape)
        if self.rank:
            scale = self._scale[self._independent, None]
            scaled, _ = lapack.dpotrs(self._head, rhs[self._independent] * scale, lower=True)
            solution[self._independent] = scaled * scale
        return solution

    def null_space(self) -> Array:
        """Return a basis of the null space, as columns."""
        basis = np.zeros((len(self._scale), len(self._dependent)))
        basis[self._dependent, np.arange(len(self._dependent))] = 1.0
        if self.rank:
            basis[self._independent] = -solve_triangular(
                self._head, self._tail.T, lower=True, trans="T"
            )
        return basis * np.where(self._scale > 0, self._scale, 1.0)[:, None]
