"""Preconditioned conjugate gradients on many right-hand sides at once.

SciPy's `cg` takes one vector at a time, which would forgo matrix-matrix products.

To solve A x = rhs, these functions take `times`, which multiplies by A, and `precondition`, which
multiplies by some P close to A⁻¹. Both take and return arrays of shape (unknowns, k). The *energy*
of a residual r is r' P r, and an accuracy is the square root of a ratio of energies.
"""

from collections.abc import Callable

import numpy as np

from reconcile.exceptions import ConvergenceError
from reconcile.linalg._arrays import ROUNDING, Array, reciprocal

Operator = Callable[[Array], Array]

_TARGET_ACCURACY = 1e-13  # Close to rounding error, so that the answer matches a direct solve.
# These two only bound the time that is spent on a system too close to singular.
_MAX_ITER = 2000
_ATTEMPTS = 3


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
