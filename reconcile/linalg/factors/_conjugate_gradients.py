"""Preconditioned conjugate gradients on many right-hand sides at once.

SciPy's `cg` takes one vector at a time, which would forgo matrix-matrix products.
"""

from collections.abc import Callable

import numpy as np

from reconcile.exceptions import ConvergenceError
from reconcile.linalg._arrays import Array, reciprocal

Operator = Callable[[Array], Array]

_TARGET = 1e-13
_ACCEPTED = 1e-9  # Rounding can keep the true residual above the recursive one.
_RESTARTS = 3


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->j", left, right)


def conjugate_gradients(
    times: Operator, precondition: Operator, rhs: Array, max_iter: int, accuracy: float = _TARGET
) -> tuple[Array, Array]:
    """Return approximate solutions, and which of them the recursion says have converged."""
    solution = np.zeros(rhs.shape)
    residual = rhs.copy()
    direction = precondition(residual)
    energy = _dot(residual, direction)
    target = accuracy**2 * energy
    for _ in range(max_iter):
        running = energy > target
        if not running.any():
            break
        product = times(direction)
        step = running * energy * reciprocal(np.maximum(_dot(direction, product), 0.0))
        solution += step * direction
        residual -= step * product
        preconditioned = precondition(residual)
        previous, energy = energy, _dot(residual, preconditioned)
        direction *= running * energy * reciprocal(previous)
        direction += preconditioned
    return solution, energy <= target


def checked_solve(
    times: Operator,
    precondition: Operator,
    rhs: Array,
    max_iter: int = 2000,
    accuracy: float = _TARGET,
) -> Array:
    """Solve, and verify the answer against the true residual."""
    initial = _dot(rhs, precondition(rhs))
    solution, residual = np.zeros(rhs.shape), rhs
    for _ in range(_RESTARTS):
        solution += conjugate_gradients(times, precondition, residual, max_iter, accuracy)[0]
        residual = rhs - times(solution)
        if np.all(
            np.abs(_dot(residual, precondition(residual)))
            <= max(_ACCEPTED, 2 * accuracy) ** 2 * initial
        ):
            return solution
    raise ConvergenceError(
        "The iterative solver did not converge, because the covariance is close to singular. "
        "Use a shrunk or diagonal covariance, such as 'shr' or 'wlsv'."
    )
