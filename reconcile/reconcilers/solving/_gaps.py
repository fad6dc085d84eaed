"""Missing base forecasts, for the methods that have no covariance to fill them with."""

from collections.abc import Callable

import numpy as np

from reconcile._validation import Batch
from reconcile.linalg import Array, Constraints, DiagonalMatrix, Solver, has_gaps, map_rows
from reconcile.reconcilers.limits._limits import Limits


def bottom_up_solver(whole: Constraints, side: Constraints | None = None) -> Solver:
    """Return a solver that trusts the bottom forecasts, and uses others only in their gaps."""
    constraints, variances = side or whole, whole.sizes()
    variances[constraints.bottom] = 0.0
    return Solver(constraints, DiagonalMatrix(variances))


def filled(solver: Solver, rows: Array) -> Array:
    """Replace each NaN by the solver's value for it, and leave the rest alone."""
    if not has_gaps(rows):
        return rows
    missing = np.isnan(rows)
    at, result = missing.any(axis=1), rows.copy()
    result[at] = np.where(missing[at], solver.project(rows[at]), rows[at])
    return result


def around_gaps(solver: Solver, batch: Batch, reconcile: Callable[[Batch], Array]) -> Array:
    """Fill the gaps, then reconcile. Rows that cannot be filled get the solver's own answer."""
    if not has_gaps(batch.values):
        return reconcile(batch)
    result = solver.project(batch.values)
    if (whole := ~np.isnan(result).any(axis=1)).any():
        complete = batch.holding(np.where(np.isnan(batch.values), result, batch.values))
        result[whole] = reconcile(complete.take(whole))
    return result


def reconcile_linearly(
    linear: Callable[[Array], Array], solver: Solver, limits: Limits, batch: Batch
) -> Array:
    """Apply a map of columns. The solver fills any gaps before it, and lifts negatives after."""
    rows = around_gaps(solver, batch, lambda part: map_rows(linear, part.values))
    return limits.lift_negatives(solver, batch.holding(rows))
