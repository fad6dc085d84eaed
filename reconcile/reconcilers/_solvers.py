"""The solvers that methods share: one that is checked, and one that fills missing forecasts.

Rows that go in and out have shape (rows, nodes).
"""

from collections.abc import Callable

import numpy as np

from reconcile._messages import warn
from reconcile._steps import Batch
from reconcile.exceptions import FallbackWarning, UnreliableWarning
from reconcile.linalg import Array, Constraints, DiagonalMatrix, Solver, has_gaps, map_rows
from reconcile.reconcilers._limits import Limits


def checked_solver(solver: Solver) -> Solver:
    """Factorise at once, warn if the covariance is zero or singular, and return the solver."""
    if not solver.covariance.diagonal().any():
        message = "Every residual is zero, so all nodes count alike, as with 'ols'."
        warn(FallbackWarning(message, kind="zero_residuals"))
    elif solver.projection.singular:
        message = (
            "The covariance is singular, as with too few rows of residuals, so the result is its "
            "limit with a vanishing ridge. Prefer shrinkage ('shr') or a diagonal ('wlsv')."
        )
        warn(UnreliableWarning(message, kind="singular_covariance", override="covariance"))
    return solver


def bottom_up_solver(whole: Constraints, side: Constraints | None = None) -> Solver:
    """Return a solver that trusts the bottom forecasts, and uses others only in their gaps.

    It enforces the hierarchy's `whole` constraints, or only those of one `side` of it.
    """
    constraints = side or whole
    variances = whole.sizes()
    variances[constraints.bottom] = 0.0
    return Solver(constraints, DiagonalMatrix(variances))


def filled(solver: Solver, rows: Array) -> Array:
    """Replace each NaN by the solver's value for it, and leave the rest alone."""
    if not has_gaps(rows):
        return rows
    is_missing = np.isnan(rows)
    has_gap = is_missing.any(axis=1)
    result = rows.copy()
    projected = solver.project(rows[has_gap])
    result[has_gap] = np.where(is_missing[has_gap], projected, rows[has_gap])
    return result


def around_gaps(solver: Solver, batch: Batch, reconcile: Callable[[Batch], Array]) -> Array:
    """Fill the gaps, then reconcile. Rows that cannot be filled get the solver's own answer."""
    if not has_gaps(batch.values):
        return reconcile(batch)
    result = solver.project(batch.values)
    is_fillable = ~np.isnan(result).any(axis=1)
    if is_fillable.any():
        values = np.where(np.isnan(batch.values), result, batch.values)
        result[is_fillable] = reconcile(batch.holding(values).take(is_fillable))
    return result


def reconcile_linearly(
    linear: Callable[[Array], Array], solver: Solver, limits: Limits, batch: Batch
) -> Array:
    """Reconcile by a `linear` map of (nodes, any) columns.

    The solver fills any gaps before it, and lifts negative results after it if `limits` say so.
    """
    rows = around_gaps(solver, batch, lambda complete: map_rows(linear, complete.values))
    return limits.lift_negatives(solver, batch.holding(rows))
