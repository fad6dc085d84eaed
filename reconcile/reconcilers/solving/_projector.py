"""The arithmetic of a fitted `MinTReconciler`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from reconcile._messages import warn
from reconcile._steps import Causes
from reconcile._validation import STD, Batch, Columns
from reconcile.covariance import CovarianceEstimator
from reconcile.exceptions import UnreliableWarning
from reconcile.linalg import (
    Array,
    Box,
    Solver,
    StructuredMatrix,
    equal_rows,
    map_rows,
    propagated_variance,
)
from reconcile.reconcilers.guards._robust import far_rows, spread_warning
from reconcile.reconcilers.limits._limits import Limits, solve_within
from reconcile.reconcilers.solving._weights import Weights, by_std, row_by_row


@dataclass
class Projector:
    """Guards rows, and projects them within limits. `MinTReconciler` makes one for each call.

    Attributes
    ----------
    columns : Columns
    estimator : CovarianceEstimator
        The fitted estimator of W.
    learnt : Weights
        The solver for W, and the guard if there is one.
    limits : Limits
    pinned : array of node positions
        The immutable nodes that the linear map M keeps.
    rescale : bool
        Whether W takes the deviations in each row's `std`.
    rescaled_reach : float or None
        A tighter reach for the guard of such rows.
    """

    columns: Columns
    estimator: CovarianceEstimator
    learnt: Weights
    limits: Limits
    pinned: Array
    rescale: bool
    rescaled_reach: float | None

    def reconcile(self, batch: Batch) -> Array:
        """Return the reconciled forecasts, of shape (rows, nodes)."""
        return self._by_weights(lambda weights, rows: self._solve(weights, rows)[0], batch)

    def reconcile_residuals(self, batch: Batch) -> Array:
        """Return M times the guarded residuals, of shape (rows, nodes)."""
        return self._by_weights(self._residuals_with, batch)

    def apply_map(self, columns: Array) -> Array:
        """Return M @ columns, for columns of shape (nodes, any)."""
        return self._pinned_map(self.learnt.solver, columns)

    def causes(self, batch: Batch, wanted: Array, result: Array) -> Causes:
        """Split `wanted @ result`, for a batch of one row, among projection, guard and limits."""
        weights = self._weights_of_row(batch)
        projection = weights.solver.projection_for(~np.isnan(batch.values[0]))
        pull = projection.transposed(wanted[:, None])[:, 0]
        base = np.nan_to_num(batch.values[0])
        guarded = np.nan_to_num(self._guarded(weights, batch.values)[0])
        by_limits = 0.0
        if self.limits.nonnegative or self.limits.has_box(batch):
            by_limits = wanted @ result - pull @ guarded
        return Causes(pull, guard=pull @ (guarded - base), limits=by_limits)

    def spreads(self, batch: Batch, result: Array) -> Iterator[UnreliableWarning]:
        """Yield a warning for each set of weights under which a wild forecast spreads."""
        knows_past_errors = self.estimator.needs_residuals and self.estimator.has_units
        if self.learnt.guard is not None or not knows_past_errors:
            return
        deviations = np.sqrt(self.learnt.solver.covariance.diagonal())
        std = batch.get(STD) if self.rescale else None
        if std is not None:
            deviations = np.where(np.isnan(std), deviations, std)
        rows = far_rows(batch.values, result, deviations)
        if not len(rows):
            return  # Ordinary rows stop here, and so pay for no guard.
        groups = [rows]
        if std is not None and len(std) > 1:
            groups = [rows[equal] for equal in equal_rows(std[rows])]
        for group in groups:
            solver = self._weights_of_row(batch.take(group[:1])).solver
            warning = spread_warning(self._solve, solver, batch.take(group), self.columns)
            if warning is not None:
                yield warning

    def variance_with_std(self, std: Array, errors: StructuredMatrix) -> Array:
        """Return the diagonal of M W M' for W = `errors`, and the M of one row of `std`."""
        solver = self._rescaled(self.learnt, std).solver
        return propagated_variance(partial(self._pinned_map, solver), errors)

    def _weights_of_row(self, batch: Batch) -> Weights:
        """Return the weights of a batch of one row."""
        weights = self.learnt
        if self.estimator.follows_forecasts:
            weights = weights.of_sizes(batch.values[0])
        return self._rescaled(weights, batch.get(STD))

    def _rescaled(self, weights: Weights, std: Array | None) -> Weights:
        """Return the weights of the rows that share one row of `std`, of shape (1, nodes)."""
        if std is None or not self.rescale:
            return weights
        grid = self.columns.hierarchy.grid
        return weights.rescaled(std, self.estimator, grid, self.rescaled_reach)

    def _by_weights(self, method: Callable[[Weights, Batch], Array], batch: Batch) -> Array:
        """Call `method` on each set of rows that share their weights, and gather the results."""
        if self.estimator.follows_forecasts:
            return row_by_row(lambda row: method(self._weights_of_row(row), row), batch)
        if not self.rescale or STD.name not in batch.options:
            return method(self.learnt, batch)
        return by_std(lambda std, rows: method(self._rescaled(self.learnt, std), rows), batch)

    def _residuals_with(self, weights: Weights, batch: Batch) -> Array:
        residuals = self._guarded(weights, batch.values)
        return map_rows(partial(self._pinned_map, weights.solver), residuals)

    def _solve(self, weights: Weights, batch: Batch) -> tuple[Array, Array]:
        """Return the result, and the rows that it is the bounded projection of."""
        rows = self._guarded(weights, batch.values)
        if weights.guard is not None and weights.correlates:
            rows = self.limits.approached(weights.guard, batch, rows)
        return self.limits.reconcile(weights.solver, batch, rows), rows

    def _guarded(self, weights: Weights, rows: Array) -> Array:
        """Return the rows with their wild forecasts tamed, if there is a guard."""
        if weights.guard is None:
            return rows
        rows, is_undecided = weights.guard.guarded(rows, clips=weights.correlates)
        if is_undecided.any():
            nodes = np.flatnonzero(is_undecided)
            message = (
                f"The forecasts of {self.columns.listed(nodes)} disagree far more than ever "
                "before, and no other sum shows which of them is wrong, so they share the gap. "
                "Check them, and set a wrong one to NaN."
            )
            subject = self.columns.subject(nodes)
            warn(UnreliableWarning(message, kind="undecided_gap", subject=subject))
        return rows

    def _pinned_map(self, solver: Solver, columns: Array) -> Array:
        """Project columns of shape (nodes, any), while the pinned nodes keep their values."""
        if not len(self.pinned):
            return solver.projection.apply(columns)
        rows = columns.T
        box = Box(np.full(rows.shape, -np.inf), np.full(rows.shape, np.inf))
        box.lower[:, self.pinned] = rows[:, self.pinned]
        box.upper[:, self.pinned] = rows[:, self.pinned]
        return solve_within(solver, Batch.of(rows), box, self.columns).T
