"""The columns of a `RatioReconciler`, and its arithmetic."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from reconcile._frames import Table, read_table, repeated
from reconcile._messages import counted, warn
from reconcile._steps import Batch, Columns
from reconcile._typing import TableLike
from reconcile.hierarchy import (
    CrossSectionalHierarchy,
    CrossTemporalHierarchy,
    Hierarchy,
    TemporalHierarchy,
    hierarchy_from_parts,
    unconstrained,
)
from reconcile.linalg import (
    Array,
    Box,
    Constraints,
    RatioRow,
    Solver,
    StructuredMatrix,
    Unsolved,
    invertible,
    nearest_point,
)
from reconcile.reconcilers._limits import Limits, StoppedEarlyWarning, unsolved_error
from reconcile.reconcilers._moves import wild_row_warning
from reconcile.reconcilers._projector import _SURELY_WILD

MEASURES = ("numerator", "denominator", "ratio")


def _sums_of_measures(series: Hierarchy, n_free: int = 0) -> Constraints:
    """Return the sums of the numerators and of the denominators, and then `n_free` other nodes."""
    sums = series.constraints
    blocks = [sums.aggregation, sums.aggregation, sparse.csr_array((0, n_free))]
    bottom = [sums.bottom, sums.n_nodes + sums.bottom, 2 * sums.n_nodes + np.arange(n_free)]
    return Constraints(sparse.csr_array(sparse.block_diag(blocks)), np.concatenate(bottom))


def stacked_hierarchy(series: Hierarchy) -> CrossSectionalHierarchy:
    """Return the hierarchy of all columns, with names and levels such as "ratio: total"."""
    names: list[str] = []
    levels = {}
    for position, measure in enumerate(MEASURES):
        names.extend(f"{measure}: {name}" for name in series.names)
        for level, nodes in series.labels.levels.items():
            levels[f"{measure}: {level}"] = nodes + position * series.n_nodes
    return hierarchy_from_parts(_sums_of_measures(series, series.n_nodes), names, levels)


class MeasureColumns(Columns):
    """Reads tables of the three measures of a hierarchy.

    Attributes
    ----------
    series : Hierarchy
        That of one measure.
    """

    def __init__(self, series: Hierarchy) -> None:
        super().__init__(stacked_hierarchy(series))
        self.series = series

    def with_slots(self) -> Columns:
        """Return the same columns as series by slots, so that a covariance can pool the slots."""
        series = self.series
        if isinstance(series, TemporalHierarchy):
            return Columns(CrossTemporalHierarchy(stacked_hierarchy(unconstrained(1)), series))
        if isinstance(series, CrossTemporalHierarchy):
            across = stacked_hierarchy(series.cross_sectional)
            return Columns(CrossTemporalHierarchy(across, series.temporal))
        return self

    def match(self, data: TableLike, what: str) -> Table:
        """Match a frame by the labels that `fit` saw, or else by the names in its labels."""
        table = read_table(data, what)
        self._require_width(table, what)
        if table.labels is None:
            return table
        if self._learnt is not None:
            return table.matched(self._learnt, what)
        positions = self._positions(table.labels)
        if positions is None or np.array_equal(positions, np.arange(len(positions))):
            return table
        return table.reordered(positions)

    def _keep_labels(self, labels: list[str], what: str, *, are_reordered: bool) -> None:
        self.fit_labels = labels
        self._was_reordered = are_reordered
        if repeated(labels):
            return
        positions = self._positions(labels)
        self._learnt = labels
        if positions is not None:
            self._learnt = [labels[position] for position in positions]

    def _positions(self, labels: list[str]) -> Array | None:
        """Return where each column is among a frame's, or None if its labels do not say."""
        position_of = {label: position for position, label in enumerate(labels)}
        if all(name in position_of for name in self.hierarchy.names):
            return np.array([position_of[name] for name in self.hierarchy.names])
        if not self.series.labels.is_named:
            return None
        names = self.series.names
        positions: list[int] = []
        for _ in MEASURES:
            found = _next_measure(labels, set(positions), names)
            if found is None:
                return None
            positions.extend(found)
        return np.array(positions)

    def _require_width(self, table: Table, what: str) -> None:
        n_rows, n_columns = table.values.shape
        n_nodes = self.series.n_nodes
        if n_columns == 3 * n_nodes:
            return
        advice = "Pass the numerators, then the denominators, then the ratios, side by side."
        if n_rows == 3 * n_nodes:
            advice = f"Rows are samples: pass {what}.T."
        raise ValueError(
            f"{what} has {counted(n_columns, 'column')}, but three measures of "
            f"{counted(n_nodes, 'node')} need {3 * n_nodes:,}. {advice}"
        )


def _next_measure(labels: list[str], taken: set[int], names: Sequence[str]) -> list[int] | None:
    """Return the columns of the first measure that is not `taken` yet, in the order of `names`.

    Its labels are the names, each with the same text around it: "cost_A" and "cost_B", say.
    """
    first_free: dict[str, int] = {}
    for position, label in enumerate(labels):
        if position not in taken:
            first_free.setdefault(label, position)
    first_label = next(iter(first_free))
    for name in names:
        start = first_label.find(name)
        while start >= 0:
            before = first_label[:start]
            after = first_label[start + len(name) :]
            if all(f"{before}{other}{after}" in first_free for other in names):
                return [first_free[f"{before}{other}{after}"] for other in names]
            start = first_label.find(name, start + 1)
    return None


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
        self._apart = Solver(_sums_of_measures(columns.series), self._covariance.take(is_measure))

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
