"""Choosing the shrinkage by the error that it leaves after reconciling."""

from collections.abc import Callable

import numpy as np

from reconcile._messages import silenced
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, Solver, StructuredMatrix, known_errors
from reconcile.metrics import mean_of, relative_logs

_GRID = (1.0, 0.8, 0.6, 0.4, 0.25, 0.15, 0.08, 0.03, 0.01, 0.001)  # A tie goes to the safer value.
_FOLDS = 5
_FEWEST_ROWS = 3


def cross_validated_shrinkage(
    estimate: Callable[[Array, float], StructuredMatrix], residuals: Array, hierarchy: Hierarchy
) -> float | str:
    """Return the best λ on the grid, or "auto" where there is nothing to cross-validate."""
    residuals = residuals[~np.isnan(residuals).all(axis=1)]
    if len(residuals) < _FEWEST_ROWS or hierarchy.n_bottom == hierarchy.n_nodes:
        return "auto"
    squares, base = np.zeros((2, len(_GRID), hierarchy.n_nodes))
    for held_out in np.array_split(np.arange(len(residuals)), min(_FOLDS, len(residuals))):
        train, test = np.delete(residuals, held_out, axis=0), residuals[held_out]
        for index, shrinkage in enumerate(_GRID):
            with silenced():
                solver = Solver(hierarchy.constraints, estimate(train, shrinkage))
            left = known_errors(solver.project, test)
            squares[index] += np.nansum(left**2, axis=0)
            base[index] += np.nansum(test**2 * ~np.isnan(left), axis=0)
    scores = np.array([mean_of(logs) for logs in relative_logs(squares, base)])
    return "auto" if np.isnan(scores).any() else _GRID[int(np.argmin(scores))]
