"""Places the rows of a past table on a grid, and makes a `Past` of its columns."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from reconcile._engine._windows import Grid, repeating_grid, sorted_periods
from reconcile._engine.learning._past import Past, RowRecord, with_missing_sums
from reconcile._engine.learning._past_errors import PastErrors, combined_forecast
from reconcile._messages import prefixed, warn
from reconcile._reading import (
    RateEvidence,
    Rows,
    Schema,
    cross_section_of,
    rate_evidence,
    rate_evidence_by_grain,
    require_unique,
)
from reconcile._reading.time import Clock, Periods, RowTimes, SeriesActuals
from reconcile._steps import Columns, History, warn_unless_actuals_add_up
from reconcile.exceptions import UnreliableWarning
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, require_memory


class PastColumns(NamedTuple):
    """The numbers of a past table. Each array has an item for every row of the table.

    Attributes
    ----------
    models : list of str
    forecasts : dict of arrays
        Those of the models that have a column, and of any ratios whose own forecasts have a say.
    actuals : array or None
    measures : dict of arrays
        Each model's actuals, if they differ. `actuals` are then those of the first.
    """

    models: list[str]
    forecasts: Mapping[str, Array]
    actuals: Array | None
    measures: Mapping[str, Array]

    @staticmethod
    def of(
        models: list[str],
        forecasts: Mapping[str, Array],
        actuals: Mapping[str, Array],
        targets: Mapping[str, str],
    ) -> "PastColumns":
        """Take the `actuals` by column, and the column that each model `targets`."""
        measures = {}
        if len(actuals) > 1:
            measures = {model: actuals[target] for model, target in targets.items()}
        return PastColumns(models, forecasts, next(iter(actuals.values()), None), measures)


def period_order(times: RowTimes, clock: Clock) -> tuple[Periods, Array]:
    """Return a calendar's periods in the order of a `Past`, and each row's place among them."""
    periods, _, period_of_row = sorted_periods(times, clock)
    return periods, period_of_row


class PlacedHistory:
    """One group's past rows on a grid, before it is settled which columns are models.

    `actuals` is a column of the whole table, or None. A `clock` and a `hierarchy` that were
    settled on a longer table are used as they are.
    """

    def __init__(
        self,
        schema: Schema,
        rows: Rows,
        actuals: Array | None,
        clock: Clock | None = None,
        hierarchy: Hierarchy | None = None,
    ) -> None:
        self.hierarchy = schema.hierarchy(rows) if hierarchy is None else hierarchy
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
        self._schema = schema
        self._given_actuals = self._actuals = None
        if actuals is not None:
            self._given_actuals = self._grid.wide(actuals)
            self._actuals = with_missing_sums(self.hierarchy, self._given_actuals)

    def check(self, *, needs_totals: bool) -> None:
        """Warn if the actuals do not add up, and with `needs_totals` if no row is a sum."""
        if needs_totals:
            warn_if_no_totals(self._schema, self._grid.rows, self.hierarchy)
        if self._given_actuals is not None:
            warn_unless_actuals_add_up(Columns(self.hierarchy), self._given_actuals)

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

    def past(self, columns: PastColumns, combined: str | None) -> Past:
        """Return the past of some models and of their combination."""
        models = columns.models
        names = models if combined is None else [*models, combined]
        actuals = dict.fromkeys(names, self._actuals)
        for model, column in columns.measures.items():
            with prefixed(f"For {model!r}"):
                of_model = self._grid.wide(column)
                warn_unless_actuals_add_up(Columns(self.hierarchy), of_model)
                actuals[model] = with_missing_sums(self.hierarchy, of_model)
        rows = self._grid.rows
        given = {} if self._actuals is None else columns.forecasts
        known = {model: given[model] for model in models if model in given}
        ratios = {name: self._grid.wide(given[name]) for name in given if name not in models}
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
        period = None
        if has_origins and self._periods is None:
            horizon = self._grid.horizon
            period = self._first_dates()
        histories = {
            name: History(forecasts.get(name), actuals[name], horizon, period=period)
            for name in names
        }
        return Past(
            self.hierarchy,
            self._actuals,
            histories,
            self._periods,
            errors,
            has_several_measures=bool(columns.measures),
            ratio_forecasts=ratios,
            record=RowRecord.of(self._grid, self._nodes, self.hierarchy.grid.width),
        )

    def _first_dates(self) -> Array:
        """Return the code of the first date in each window."""
        grid = self._grid
        is_placed = grid.cell >= 0
        date = grid.rows.times.date
        first = np.full(grid.shape[0], len(date.values))
        np.minimum.at(
            first, grid.cell[is_placed] // grid.shape[1], date.codes[is_placed].astype(np.intp)
        )
        return first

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


def warn_if_no_totals(schema: Schema, rows: Rows, hierarchy: Hierarchy) -> None:
    """Warn if nothing among some rows adds up, across series or along time."""
    has_one_kind = len(rows.times.kinds().values) < 2
    if schema.keys and has_one_kind and hierarchy.n_nodes == hierarchy.n_bottom:
        text = (
            "The table has no aggregate rows, so there is nothing to reconcile. They need a null "
            "in the keys that they sum over, or a marker that you name."
        )
        warn(UnreliableWarning(text, kind="no_totals", override="markers"))


def learn_clock(schema: Schema, rows: Rows, actuals: Array | None) -> Clock:
    """Settle how some rows lie in time. In cycles, one series' sums show which end dates a row."""
    if actuals is None or schema.order is None or schema.aggregation != "sum":
        return schema.clock.learn(rows.times)
    coarsest_row = rows.times.orders().argmax()
    members = np.flatnonzero(rows.series == rows.series[coarsest_row])
    return schema.clock.learn(rows.times, SeriesActuals(members, actuals[rows.position[members]]))
