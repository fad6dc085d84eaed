"""Warns of a covariance that cannot decide the answer by itself."""

from reconcile._messages import warn
from reconcile.exceptions import FallbackWarning, UnreliableWarning
from reconcile.linalg import Solver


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
