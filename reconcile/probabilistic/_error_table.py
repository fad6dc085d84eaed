"""Errors on past rows, which may have gaps, in the forms that intervals and draws need."""

from functools import cached_property

import numpy as np

from reconcile.covariance import borrowed, node_moments
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import (
    SOLVER_ROUNDING,
    Array,
    Constraints,
    DiagonalMatrix,
    Solver,
    has_gaps,
    map_rows,
    reciprocal,
)

# Making errors add up shrinks them, and restoring their sizes breaks the sums. So the two take
# turns. Each round costs a solve for every row.
_ROUNDS = 3


class ErrorTable:
    """The errors, actuals minus reconciled forecasts, that size the intervals of some rows.

    `HeldOut.tables` makes one for each group of rows that have the same gaps and `std`.

    Parameters
    ----------
    known : array of shape (past rows, nodes)
        The errors, with NaN where one is not known.
    constraints : Constraints
        The sums that the errors obey.
    usual : array of shape (nodes,)
        The deviation to give a node that has no known error.

    Attributes
    ----------
    counts : array of shape (nodes,)
        How many errors are known.
    deviations : array of shape (nodes,)
        Their root mean square.
    """

    def __init__(self, known: Array, constraints: Constraints, usual: Array) -> None:
        self.known = known
        self.constraints = constraints
        self.counts = (~np.isnan(known)).sum(axis=0)
        self.deviations = np.where(self.counts > 0, root_mean_squares(known), usual)

    @cached_property
    def whole(self) -> Array:
        """Rows like `known` with no gap, which add up and have about the same `deviations`."""
        rows = self._without_gaps()
        summed = map_rows(self.constraints.sum_up, rows)
        if np.all(np.abs(summed - rows) <= SOLVER_ROUNDING * self.deviations):
            return summed
        for _ in range(_ROUNDS):
            factors = self.deviations * reciprocal(root_mean_squares(rows))
            rows = self.nearest.project(rows * factors)
        return rows

    def _without_gaps(self) -> Array:
        """Fill each gap with one of the node's known errors, or with noise if it has none."""
        if not has_gaps(self.known):
            return self.known
        rng = np.random.default_rng(0)
        rows, nodes = np.nonzero(np.isnan(self.known))
        picks = rng.integers(np.maximum(self.counts[nodes], 1))
        resampled = np.sort(self.known, axis=0)[picks, nodes]  # NaN is last.
        noise = rng.standard_normal(len(resampled))
        filled = self.known.copy()
        filled[rows, nodes] = np.where(np.isnan(resampled), noise, resampled)
        return filled

    @cached_property
    def nearest(self) -> Solver:
        """The solver that makes rows add up, by moving each node in line with its variance."""
        return Solver(self.constraints, DiagonalMatrix(self.deviations**2))

    def scaled(self, factors: Array, extra: Array, *, weights_follow: bool) -> "ErrorTable":
        """Return the errors had the base errors been `factors` times as large, plus `extra`.

        `factors` has shape (nodes,), and `extra` that of `known`. `weights_follow` says that the
        reconciler would itself have weighed the nodes by their new sizes.

        Scaled errors do not add up. They are reconciled by variances alone, since correlations
        would read these made-up gaps as news.
        """
        rows = self.whole * factors + extra
        solver = self.nearest
        if weights_follow or extra.any():
            solver = Solver(self.constraints, DiagonalMatrix(root_mean_squares(rows) ** 2))
        rows = solver.project(rows)
        if has_gaps(self.known):
            # Keep the gaps, so that filled cells do not count as evidence.
            growth = root_mean_squares(rows) * reciprocal(root_mean_squares(self.whole))
            rows = np.where(self.deviations > 0, self.known * growth, rows)
        return ErrorTable(rows, self.constraints, self.deviations * factors)


def root_mean_squares(rows: Array) -> Array:
    """Return the root mean square of each column's known values, or 0 if it has none."""
    variances = node_moments(rows, centre=False).variances
    return np.sqrt(np.nan_to_num(variances))


class ResidualPool:
    """Rows of residuals to draw from, with their gaps filled afresh each time.

    A gap gets one of the same node's known residuals. A node with none gets Gaussian errors, with
    a variance borrowed from its level. `BootstrapReconciler` and `HeldOut` make one.

    Attributes
    ----------
    rows : array of shape (rows, nodes)
        The residuals, without the rows that are all NaN.
    """

    def __init__(self, residuals: Array, hierarchy: Hierarchy) -> None:
        self._deviations = usual_deviations(residuals, hierarchy)
        self.rows = residuals[~np.isnan(residuals).all(axis=1)]
        self._counts = (~np.isnan(self.rows)).sum(axis=0)
        # Sorting puts each node's known residuals first, and NaN last.
        self._observed: Array | None = None
        if has_gaps(self.rows):
            self._observed = np.sort(self.rows, axis=0)

    def take(self, rows: Array, rng: np.random.Generator) -> Array:
        """Return the rows at these positions, without gaps, of shape (*rows.shape, nodes)."""
        errors = self.rows[rows]
        if self._observed is None:
            return errors
        is_missing = np.isnan(errors)
        nodes = np.nonzero(is_missing)[-1]
        picks = rng.integers(np.maximum(self._counts[nodes], 1))
        resampled = self._observed[picks, nodes]
        invented = self._deviations[nodes] * rng.standard_normal(len(nodes))
        errors[is_missing] = np.where(self._counts[nodes] > 0, resampled, invented)
        return errors


def usual_deviations(residuals: Array, hierarchy: Hierarchy) -> Array:
    """Return each node's root mean square residual. A node with none borrows from its level."""
    variances = node_moments(residuals, centre=False).variances
    return np.sqrt(borrowed(variances, hierarchy))
