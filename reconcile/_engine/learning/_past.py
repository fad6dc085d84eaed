"""The history of one hierarchy, as arrays: its actuals, and each model's past forecasts."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from reconcile._engine.learning._actuals import checked_actuals
from reconcile._engine.learning._past_errors import PastErrors, combined_forecast
from reconcile._engine.windows._calendar import sorted_periods
from reconcile._engine.windows._grid import Grid
from reconcile._engine.windows._repeating import repeating_grid
from reconcile._messages import prefixed, warn
from reconcile._schema import (
    RateEvidence,
    Rows,
    Schema,
    cross_section_of,
    rate_evidence,
    rate_evidence_by_grain,
    require_unique,
)
from reconcile._time import Clock, Periods, RowTimes, SeriesActuals
from reconcile._validation import History
from reconcile.exceptions import UnreliableWarning
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, reciprocal, require_memory


class PastSizes(NamedTuple):
    """For each series, its mean absolute actual, and whether a plan may make it negative."""

    sizes: Array
    may_be_negative: Array


@dataclass(frozen=True)
class Past:
    """All that a `Group` learns from. Its arrays have shape (windows, nodes), the latest last.

    On a calendar no window repeats. `hierarchy` is then the cross-section, and the arrays have a
    row for each of `periods`: coarsest grain first, and within a grain in time order.

    Attributes
    ----------
    hierarchy : Hierarchy
    actuals : array or None
    histories : dict of History, by model
    periods : Periods or None
    errors : dict of PastErrors, by model
        Measured only where a combination, or forecasts from several origins, need them.
    has_several_measures : bool
        Whether the models forecast different things, such as units and revenue. Each one's actuals
        are then in its history, and `actuals` are those of the first.
    """

    hierarchy: Hierarchy
    actuals: Array | None
    histories: dict[str, History]
    periods: Periods | None = None
    errors: dict[str, PastErrors] = field(default_factory=dict)
    has_several_measures: bool = False

    def of_model(self, model: str) -> "Past":
        """Return the past whose `actuals` are those that a model forecasts."""
        if not self.has_several_measures:
            return self
        return replace(self, actuals=self.histories[model].y, has_several_measures=False)

    def finest_history(self, model: str) -> History:
        """Return a model's history. On a calendar, keep only the finest grain."""
        if self.periods is None:
            return self.histories[model]
        return self.histories[model].rows(self._is_finest)

    def finest_of_series(self, model: str, series: int) -> History:
        """Return one series' past forecasts and actuals at the finest grain, as flat arrays."""
        history = self.histories[model]
        if history.X is None or history.y is None:
            return History()
        grid = self.hierarchy.grid
        stop = (series + 1) * grid.width
        cells = (self._is_finest, slice(stop - grid.period, stop))
        return History(history.X[cells].ravel(), history.y[cells].ravel())

    def last_actuals(self) -> Array | None:
        """Return each series' actual in the latest finest period: of several, the largest."""
        if self.actuals is None:
            return None
        if self.has_several_measures:
            by_model = [self.of_model(model).last_actuals() for model in self.histories]
            return np.fmax.reduce(np.abs(np.array(by_model)))
        return self.actuals[-1].reshape(self.hierarchy.grid.n_series, -1)[:, -1]

    def sizes(self, source: Array) -> PastSizes:
        """Describe the finest actuals of the series at some places. −1 is a series with none."""
        grid = self.hierarchy.grid
        finest = np.empty((0, grid.n_series))
        if self.actuals is not None:
            finest = grid.by_order(self.actuals[self._is_finest], 1)
        sizes = np.nansum(np.abs(finest), axis=0) * reciprocal((~np.isnan(finest)).sum(axis=0))
        may_be_negative = (finest < 0).any(axis=0) | (self.actuals is None)
        return PastSizes(np.append(sizes, 0.0)[source], np.append(may_be_negative, False)[source])

    @property
    def _is_finest(self) -> Array | slice:
        if self.periods is None:
            return slice(None)
        return self.periods.grain == self.periods.grain[-1]


def period_order(times: RowTimes, clock: Clock) -> tuple[Periods, Array]:
    """Return a calendar's periods in the order of a `Past`, and each row's place among them."""
    periods, _, period_of_row = sorted_periods(times, clock)
    return periods, period_of_row


class PlacedHistory:
    """One group's past rows on a grid, before it is settled which columns are models.

    `actuals` is a column of the whole table, or None. A `clock` that has learnt from a longer
    table is used as it is.
    """

    def __init__(
        self, schema: Schema, rows: Rows, actuals: Array | None, clock: Clock | None = None
    ) -> None:
        self.hierarchy = schema.hierarchy(rows)
        self.clock = clock or learn_clock(schema, rows, actuals)
        rows = rows._replace(times=self.clock.with_merged_origins(rows.times))
        self._nodes = schema.nodes(rows.keys, self.hierarchy)[rows.series]
        self._periods = None
        if schema.is_calendar:
            self._periods, period_of_row = period_order(rows.times, self.clock)
            self._grid = self._grid_by_period(rows, period_of_row)
        else:
            self._grid = repeating_grid(
                rows, self._nodes, self.hierarchy, self.clock, is_history=actuals is not None
            )
        has_one_kind = len(rows.times.kinds().values) < 2
        if schema.keys and has_one_kind and self.hierarchy.n_nodes == self.hierarchy.n_bottom:
            text = (
                "The table has no aggregate rows, so there is nothing to reconcile. They need a "
                "null in the keys that they sum over, or a marker that you name."
            )
            warn(UnreliableWarning(text, kind="no_totals", override="markers"))
        self._actuals = None
        if actuals is not None:
            self._actuals = checked_actuals(self.hierarchy, self._grid.wide(actuals))

    def rate_evidence(self, column: Array) -> RateEvidence:
        """Return what shows that a column does not add up by its nature."""
        if self._actuals is not None and not (np.abs(self._actuals) > 0).any():
            return RateEvidence()  # Beside such actuals, forecasts are errors, which need not.
        values = self._grid.wide(column)
        series = cross_section_of(self.hierarchy)
        if len(series.constraints.upper):
            width = self.hierarchy.grid.width
            last_slots = values[:, width - 1 :: width]
            return rate_evidence(series.constraints, last_slots)
        if self._periods is None:
            return rate_evidence(self.hierarchy.constraints, values)
        return rate_evidence_by_grain(values[:, 0], self._periods.grain)

    def past(
        self,
        models: list[str],
        columns: Mapping[str, Array],
        combined: str | None,
        measures: Mapping[str, Array] | None = None,
    ) -> Past:
        """Return the past of some models and of their combination. A model may have no column.

        If the models forecast different things, `measures` has each one's column of actuals.
        """
        names = models if combined is None else [*models, combined]
        actuals = dict.fromkeys(names, self._actuals)
        for model, column in (measures or {}).items():
            with prefixed(f"For {model!r}"):
                actuals[model] = checked_actuals(self.hierarchy, self._grid.wide(column))
        rows = self._grid.rows
        known = {model: columns[model] for model in models if model in columns}
        if self._actuals is None:
            known = {}
        forecasts = {model: self._grid.wide(column) for model, column in known.items()}
        errors = {}
        has_origins = rows.times.origin is not None
        if forecasts and (combined is not None or has_origins):
            steps = self.clock.steps(rows.times) if has_origins else None
            errors = {
                model: self._errors(actuals[model] - forecasts[model], steps) for model in known
            }
            if combined is not None:
                mean, _ = combined_forecast(known, {}, errors, rows, self._nodes)
                forecasts[combined] = self._grid.wide(mean)
                errors[combined] = self._errors(self._actuals - forecasts[combined], steps)
        horizon = None
        if has_origins and self._periods is None:
            horizon = self._grid.horizon
        histories = {name: History(forecasts.get(name), actuals[name], horizon) for name in names}
        return Past(self.hierarchy, self._actuals, histories, self._periods, errors, bool(measures))

    def _errors(self, residuals: Array, steps: Array | None) -> PastErrors:
        grid = self._grid
        errors = np.where(grid.cell < 0, np.nan, grid.long(residuals))
        return PastErrors(errors, grid.rows.times, self._nodes, self.hierarchy.grid.n_series, steps)

    def _grid_by_period(self, rows: Rows, period_of_row: Array) -> Grid:
        shape = (int(period_of_row.max()) + 1, self.hierarchy.n_nodes)
        what = "This table, with its gaps filled,"
        require_memory(shape[0] * shape[1], what, "Check the time column.")
        cell = period_of_row * shape[1] + self._nodes
        require_unique(rows, cell)
        return Grid(rows, cell, shape, np.ones(shape[0], dtype=np.intp))


def learn_clock(schema: Schema, rows: Rows, actuals: Array | None) -> Clock:
    """Settle how some rows lie in time. In cycles, one series' sums show which end dates a row."""
    if actuals is None or schema.order is None or schema.aggregation != "sum":
        return schema.clock.learn(rows.times)
    coarsest_row = rows.times.orders().argmax()
    members = np.flatnonzero(rows.series == rows.series[coarsest_row])
    return schema.clock.learn(rows.times, SeriesActuals(members, actuals[rows.position[members]]))
