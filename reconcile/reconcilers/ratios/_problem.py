"""The arithmetic of a fitted `RatioReconciler`."""

import numpy as np

from reconcile._messages import warn
from reconcile._validation import Batch
from reconcile.linalg import (
    Array,
    Box,
    RatioRow,
    Solver,
    StructuredMatrix,
    Unsolved,
    invertible,
    nearest_point,
)
from reconcile.reconcilers.guards._moves import wild_row_warning
from reconcile.reconcilers.guards._stopped_early import StoppedEarlyWarning
from reconcile.reconcilers.limits._limits import Limits, unsolved_error
from reconcile.reconcilers.ratios._measures import MeasureColumns, sums_of_measures

_SURELY_WILD = 25  # Deviations, as for a MinT that has no guard to compare with.


class RatioProblem:
    """Reconciles rows of numerators, denominators and ratios, one at a time.

    The solvers compare values with the largest in a row. So this works in units in which the
    deviations of the numerators, and those of the denominators, are about 1.

    Parameters
    ----------
    columns : MeasureColumns
    covariance : StructuredMatrix
        W, for all the columns.
    """

    def __init__(self, columns: MeasureColumns, covariance: StructuredMatrix) -> None:
        self._columns = columns
        n_nodes = columns.series.n_nodes
        of_numerators, of_denominators, _ = np.sqrt(covariance.diagonal()).reshape(3, -1)
        numerator_unit = _typical(of_numerators)
        denominator_unit = _typical(of_denominators)
        units = [numerator_unit, denominator_unit, numerator_unit / denominator_unit]
        self._units = np.repeat(units, n_nodes)
        self._covariance = invertible(covariance.scaled(1 / self._units))
        is_measure = np.arange(3 * n_nodes) < 2 * n_nodes
        self._apart = Solver(sums_of_measures(columns.series), self._covariance.take(is_measure))

    def reconcile(self, batch: Batch, limits: Limits) -> Array:
        """Return the reconciled forecasts, of shape (rows, columns)."""
        box = limits.range(batch, nonnegative=False)
        floor = self._floor(limits)
        result = np.empty(batch.values.shape)
        for index, row in enumerate(batch.row):
            lower = np.maximum(box.lower[index], floor)
            bounds = Box(self._as_point(lower), self._as_point(box.upper[index]))
            base = self._as_point(batch.values[index])
            try:
                point, is_unsettled = nearest_point(
                    RatioRow(self._apart, self._covariance, base, bounds)
                )
            except Unsolved as failure:
                raise unsolved_error(failure.nodes, row, batch, self._columns) from None
            result[index] = point.ravel() * self._units
            if is_unsettled.any():
                self._warn_of_unsettled(np.flatnonzero(is_unsettled), row)
        return result

    def warn_of_wild_moves(self, batch: Batch, result: Array) -> None:
        """Warn of the first row with a move far beyond both the past errors and the forecasts."""
        moves = np.nan_to_num(np.abs(result - batch.values))
        deviations = np.sqrt(self._covariance.diagonal()) * self._units
        by_measure = np.abs(batch.values).reshape(len(result), 3, -1)
        largest = np.fmax.reduce(by_measure, axis=2).repeat(by_measure.shape[2], axis=1)
        is_wild = (moves > _SURELY_WILD * deviations) & (moves > largest)
        if not is_wild.any():
            return
        index = int(is_wild.any(axis=1).argmax())
        nodes = np.flatnonzero(is_wild[index])
        row = batch.row[index]
        message = (
            f"In row {row}, {self._columns.listed(nodes)} moved by more than any forecast of their "
            "measure, and far more than their past errors. Look for a launch or a wild forecast, "
            "and set it to NaN, or use covariance='wls', which spreads it less."
        )
        warn(wild_row_warning(message, "wild_move", row, nodes, self._columns, "covariance"))

    def _as_point(self, row: Array) -> Array:
        return (row / self._units).reshape(3, -1)

    def _floor(self, limits: Limits) -> Array:
        """Return the lower bounds of `nonnegative`, without those that others imply."""
        floor = np.full(len(self._units), -np.inf)
        sums = self._apart.constraints
        if limits.nonnegative and sums.is_nonnegative:
            floor[sums.bottom] = 0.0
        elif limits.nonnegative:
            floor[: sums.n_nodes] = 0.0
        return floor

    def _warn_of_unsettled(self, series: Array, row: int) -> None:
        nodes = series + 2 * self._columns.series.n_nodes
        message = (
            f"In row {row}, the search for {self._columns.listed(nodes)} had not settled. The "
            "result adds up and has the right quotients, but may not be the nearest that does. "
            "Check for a denominator near zero, and set the forecast of its ratio to NaN."
        )
        subject = self._columns.subject(nodes)
        warn(StoppedEarlyWarning(message, kind="stopped_early", subject=subject, row=int(row)))


def _typical(deviations: Array) -> float:
    """Return a power of two near the median positive value. To divide by it rounds nothing."""
    if not deviations.any():
        return 1.0
    return float(2 ** np.round(np.log2(np.median(deviations[deviations > 0]))))
