"""Two ways to solve a positive definite system: dense factors, and conjugate gradients.

The dense factorisations notice singular matrices, whatever their units.

Our conjugate gradients take many right-hand sides at once. SciPy's `cg` takes one at a time, which
would forgo matrix-matrix products. To solve A x = rhs they take `times`, which multiplies by A, and
`precondition`, which multiplies by some P close to A⁻¹. Both take and return arrays of shape
(unknowns, k). The *energy* of a residual r is r' P r, and an accuracy is the square root of a ratio
of energies.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack, solve_triangular

from reconcile.exceptions import ConvergenceError
from reconcile.linalg._arrays import ROUNDING, Array, reciprocal, row_squares, unit_columns

# An eigenvalue this far below the natural size of its entries is taken for rounding error. Floats
# hold 16 digits, and the long sums that form a matrix lose some of them.
SINGULAR_BELOW = 1e-12
_SMALLEST_HALF = 32  # Smaller triangles are not worth splitting.

Operator = Callable[[Array], Array]
_TARGET_ACCURACY = 1e-13  # Close to rounding error, so that the answer matches a direct solve.
# These two only bound the time that is spent on a system too close to singular.
_MAX_ITER = 2000
_ATTEMPTS = 3


class SingularError(ArithmeticError):
    """A route met a singular matrix. The caller catches this, and picks another route."""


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
    """Invert a lower triangle in place: [[A, 0], [B, D]]⁻¹ = [[A⁻¹, 0], [−D⁻¹ B A⁻¹, D⁻¹]]."""
    half = len(root) // 2
    if half < _SMALLEST_HALF:
        root[:] = np.linalg.inv(root.T).T  # An upper triangle needs no pivoting.
        return
    _invert_lower(root[:half, :half])
    _invert_lower(root[half:, half:])
    root[half:, :half] = -root[half:, half:] @ (root[half:, :half] @ root[:half, :half])


def inverse_roots(blocks: Array, sizes: Array) -> Array:
    """Return L⁻¹ for each block = L L', or raise `SingularError` if one is close to singular.

    `blocks` has shape (..., n, n). `sizes`, of shape (..., n), is what each diagonal would be had
    nothing cancelled in forming it. Rounding errors are a share of that.
    """
    try:
        inverses = np.linalg.inv(np.linalg.cholesky(blocks))
    except np.linalg.LinAlgError as error:
        raise SingularError from error
    # Without pivoting, the pivots can hide a null vector. The diagonal of the inverse cannot.
    inverse_diagonal = row_squares(inverses.swapaxes(-1, -2))
    if not np.all(inverse_diagonal * sizes < 1 / SINGULAR_BELOW):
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
    """Return R with R R' = block, for positive semi-definite blocks of shape (..., n, n).

    R is the deviations times the symmetric root of the correlations. Unlike a Cholesky factor, it
    exists for a singular block, and does not depend on the order of the nodes.
    """
    deviations = np.sqrt(np.diagonal(blocks, axis1=-2, axis2=-1))
    inverse = reciprocal(deviations)
    eigenvalues, vectors = np.linalg.eigh(blocks * inverse[..., :, None] * inverse[..., None, :])
    scaled_vectors = vectors * np.sqrt(np.maximum(eigenvalues, 0.0))[..., None, :]
    return deviations[..., :, None] * (scaled_vectors @ vectors.swapaxes(-1, -2))


class PivotedCholesky:
    """A factorisation of a positive semi-definite matrix that reveals its rank.

    Parameters
    ----------
    matrix : array of shape (n, n)
    sizes : array of shape (n,)
        What the diagonal would be had nothing cancelled in forming it.

    Attributes
    ----------
    rank : int
        The number of independent equations.
    least_pivot : float
        The smallest pivot as a share of its size, or 0 if the matrix is singular.
    """

    def __init__(self, matrix: Array, sizes: Array) -> None:
        self._scale = reciprocal(np.sqrt(sizes))
        scaled = matrix * self._scale[:, None] * self._scale
        factor, order, rank, _ = lapack.dpstrf(scaled, tol=SINGULAR_BELOW, lower=True)
        order = order - 1  # LAPACK counts from 1.
        if not scaled.diagonal().max() > SINGULAR_BELOW:
            rank = 0  # LAPACK applies the tolerance only from the second pivot on.

        self.rank = int(rank)
        self.least_pivot = 0.0
        if rank == len(matrix):
            self.least_pivot = factor[-1, -1] ** 2
        self._independent = order[:rank]
        self._dependent = order[rank:]
        self._independent_rows = np.asfortranarray(factor[:rank, :rank])
        self._dependent_rows = factor[rank:, :rank]

    def solve(self, rhs: Array) -> Array:
        """Solve the independent equations for an (n, k) `rhs`. The other unknowns are zero."""
        solution = np.zeros(rhs.shape)
        if self.rank:
            scale = self._scale[self._independent, None]
            scaled, _ = lapack.dpotrs(
                self._independent_rows, rhs[self._independent] * scale, lower=True
            )
            solution[self._independent] = scaled * scale
        return solution

    def null_space(self) -> Array:
        """Return a basis of the null space, of shape (n, n − rank)."""
        basis = unit_columns(len(self._scale), self._dependent)
        if self.rank:
            basis[self._independent] = -solve_triangular(
                self._independent_rows, self._dependent_rows.T, lower=True, trans="T"
            )
        return basis * np.where(self._scale > 0, self._scale, 1.0)[:, None]


def conjugate_gradients(
    times: Operator,
    precondition: Operator,
    rhs: Array,
    max_iter: int,
    accuracy: float = _TARGET_ACCURACY,
) -> tuple[Array, Array]:
    """Return approximate solutions, and a mask of the columns that have converged.

    The mask trusts the residual that the recursion keeps. `checked_solve` does not.
    """
    solution = np.zeros(rhs.shape)
    residual = rhs.copy()
    direction = precondition(residual)
    energy = _column_dots(residual, direction)
    target = accuracy**2 * energy
    for _ in range(max_iter):
        is_running = energy > target
        if not is_running.any():
            break
        product = times(direction)
        curvature = np.maximum(_column_dots(direction, product), 0.0)
        step = is_running * energy * reciprocal(curvature)
        solution += step * direction
        residual -= step * product

        preconditioned = precondition(residual)
        previous_energy = energy
        energy = _column_dots(residual, preconditioned)
        direction *= is_running * energy * reciprocal(previous_energy)
        direction += preconditioned
    return solution, energy <= target


def checked_solve(
    times: Operator, precondition: Operator, rhs: Array, accuracy: float = _TARGET_ACCURACY
) -> Array:
    """Solve, and verify the answer against the true residual.

    Restart from that residual while it is too large, and in the end raise `ConvergenceError`.
    """
    # Rounding can keep the true residual above the recursive one.
    accepted_accuracy = max(ROUNDING, 2 * accuracy)
    accepted_energy = accepted_accuracy**2 * _column_dots(rhs, precondition(rhs))
    solution = np.zeros(rhs.shape)
    residual = rhs
    for _ in range(_ATTEMPTS):
        solution += conjugate_gradients(times, precondition, residual, _MAX_ITER, accuracy)[0]
        residual = rhs - times(solution)
        energy = np.abs(_column_dots(residual, precondition(residual)))
        if np.all(energy <= accepted_energy):
            return solution
    raise ConvergenceError(
        "The iterative solver did not converge, because the covariance is close to singular. "
        "Use a shrunk or diagonal covariance, such as 'shr' or 'wlsv'."
    )


def _column_dots(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->j", left, right)
