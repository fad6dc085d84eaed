"""Choosing the shrinkage by the error that it leaves after reconciling."""

from collections.abc import Callable

import numpy as np

from reconcile._messages import silenced
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, Solver, StructuredMatrix, known_errors
from reconcile.metrics import mean_of, relative_logs

# The values of λ to try. Steps shrink towards zero, where a small change of λ matters most. Zero is
# left out, as its matrix can be singular. The largest is first, so a tie goes to the safer value.
_CANDIDATES = (1.0, 0.8, 0.6, 0.4, 0.25, 0.15, 0.08, 0.03, 0.01, 0.001)
_N_FOLDS = 5  # The default of scikit-learn.
_FEWEST_ROWS = 3  # With one held out, two are left: the fewest that give a centred variance.


def cross_validated_shrinkage(
    estimate: Callable[[Array, float], StructuredMatrix], residuals: Array, hierarchy: Hierarchy
) -> float | str:
    """Return the λ with the lowest AvgRelMSE on held-out blocks of rows, after reconciling.

    Parameters
    ----------
    estimate : function of (residuals, λ)
        Returns the covariance of some of the rows.
    residuals : array of shape (rows, nodes)
    hierarchy : Hierarchy

    Returns
    -------
    float, or "auto" where there are too few rows, no constraints, or no errors to score
    """
    residuals = residuals[~np.isnan(residuals).all(axis=1)]
    n_rows = len(residuals)
    has_constraints = hierarchy.n_bottom < hierarchy.n_nodes
    if n_rows < _FEWEST_ROWS or not has_constraints:
        return "auto"

    reconciled_squares = np.zeros((len(_CANDIDATES), hierarchy.n_nodes))
    base_squares = np.zeros_like(reconciled_squares)
    for held_out in np.array_split(np.arange(n_rows), min(_N_FOLDS, n_rows)):
        train = np.delete(residuals, held_out, axis=0)
        test = residuals[held_out]
        for candidate, shrinkage in enumerate(_CANDIDATES):
            with silenced():
                solver = Solver(hierarchy.constraints, estimate(train, shrinkage))
            reconciled = known_errors(solver.project, test)
            is_known = ~np.isnan(reconciled)
            reconciled_squares[candidate] += np.nansum(reconciled**2, axis=0)
            base_squares[candidate] += np.nansum(test**2 * is_known, axis=0)

    log_ratios = relative_logs(reconciled_squares, base_squares)
    scores = np.array([mean_of(by_node) for by_node in log_ratios])
    if np.isnan(scores).any():
        return "auto"
    return _CANDIDATES[int(np.argmin(scores))]
