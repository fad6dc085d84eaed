"""The sheets of a forecast's workbook that a planner works in.

They share their rows and their first columns, so that one cell is the same figure in each.
Several measures stand one below the other, and a column after the keys names them.
"""

from collections.abc import Callable, Mapping
from datetime import datetime
from functools import partial

import numpy as np
import pandas as pd

from reconcile._frames import label_texts
from reconcile._messages import shown, warn
from reconcile._reading.time import Period
from reconcile.cli.files import (
    FORECAST_SHEET,
    LAST_YEAR_SHEET,
    NOTES_SHEET,
    PLAN_SHEET,
    STATISTICAL_SHEET,
    GridColumn,
    GridSheet,
    SheetContent,
    fits_across,
)
from reconcile.cli.results._overview import Overview
from reconcile.exceptions import FallbackWarning
from reconcile.forecasting import FORECAST, MEASURE, STATISTICAL
from reconcile.hierarchy import NULL
from reconcile.linalg import Array

_TOTAL_WORDS = ("Total", "(All)", "Grand Total", "<aggregated>")  # The first that is no name.
_PROMPT = "Type a figure, a change such as +5%, or a limit such as >=100. Blank is free."
_CAUTION = (
    f"What is typed here is not read back. To change the forecast, use the sheet {PLAN_SHEET}."
)
_GUIDE = [
    "Forecast has every series and its totals. A year's total includes its actuals so far. Yellow "
    "cells are those of the plan.",
    f"{PLAN_SHEET} is the sheet to type into. Save the workbook, and pass it to reconcile forecast "
    "with --plan. A blank cell is free. A cell takes a figure, a formula, a change to the "
    "statistical forecast such as +5%, or limits: >=100, <=200, or 100 to 200. A figure under a "
    "year is the budget for all of it. For a new item, add a row and fill in every key.",
    "Statistical, if there is a plan, is the forecast without it. Last year has the actuals of a "
    "year before; for days and weeks, those of 52 weeks before.",
    "reconciled has the same forecasts as a plain table, which reconcile score reads.",
]


def planning_sheets(overviews: Mapping[str, Overview], notes: list[str]) -> dict[str, SheetContent]:
    """Return the sheets by title. The last explains them, and lists the command's `notes`."""
    layout = _Layout(overviews)
    forecast = layout.sheet(
        lambda overview: layout.period_columns(overview, FORECAST) + _comparison_columns(overview)
    )
    if not fits_across(forecast.labels.shape[1] + len(forecast.columns)):
        text = "The periods do not fit across a worksheet, so there is no sheet to plan in."
        warn(FallbackWarning(text, kind="no_planning_sheets"))
        return {}

    sheets: dict[str, SheetContent] = {FORECAST_SHEET: forecast._replace(has_fingerprint=True)}
    to_type_in = layout.sheet(
        lambda overview: layout.plan_columns(overview) + layout.own_columns(overview)
    )
    # A number format would hide from us that a cell was typed as a percentage.
    sheets[PLAN_SHEET] = to_type_in._replace(
        number_format="General", prompt=_PROMPT, has_fingerprint=True
    )
    if layout.first.plan is not None:
        sheets[STATISTICAL_SHEET] = layout.sheet(partial(layout.period_columns, name=STATISTICAL))
    if layout.first.coming.positions_before is not None:
        sheets[LAST_YEAR_SHEET] = layout.sheet(layout.last_years_columns)
    sheets[NOTES_SHEET] = [*_GUIDE, "", *notes]
    return sheets


class _Layout:
    """The rows and the periods that the sheets share, for all measures.

    Its methods give every measure the same columns, whose cells are in the order of the nodes.
    """

    def __init__(self, overviews: Mapping[str, Overview]) -> None:
        self._overviews = overviews
        self.first = first = next(iter(overviews.values()))
        # The grand total is first, and each total stands above its parts.
        self._order = np.lexsort(first.keys.codes[::-1])
        self._labels = _labels(first).iloc[self._order]
        if len(overviews) > 1:
            blocks = [self._labels.assign(**{MEASURE: measure}) for measure in overviews]
            self._labels = pd.concat(blocks)

        plans = [overview.plan for overview in overviews.values() if overview.plan is not None]
        calendars = [first.calendar, *(plan.calendar for plan in plans)]
        self._calendar = max(calendars, key=lambda calendar: len(calendar.dates))
        typed = list(dict.fromkeys(period for plan in plans for period in plan.periods))
        self._periods = [*first.calendar.ahead.tolist(), *_longer_periods(first, typed)]
        # Figures after the horizon take their share of a budget, so they must be handed back too.
        self._later_periods = [period for period in typed if period not in self._periods]
        self._own_names = dict.fromkeys(
            name for plan in plans for name in plan.own_columns(first.history.sales)
        )

    def sheet(self, columns_of: Callable[[Overview], list[GridColumn]]) -> GridSheet:
        """Return a sheet that is only to read."""
        overviews = self._overviews.values()
        columns = [self._stacked(parts) for parts in zip(*map(columns_of, overviews), strict=True)]
        bottom = self.first.series.bottom
        is_total = np.tile(~np.isin(self._order, bottom), len(overviews))
        formats = [_number_format(overview.ahead()[bottom]) for overview in overviews]
        date_format = _date_format(self.first)
        return GridSheet(
            self._labels, is_total, columns, date_format, max(formats, key=len), caution=_CAUTION
        )

    def period_columns(self, overview: Overview, name: str) -> list[GridColumn]:
        """Return a forecast by period. In the planned one, the plan's cells are marked."""
        columns = []
        for period, column in zip(self._periods, self.plan_columns(overview), strict=False):
            column = column._replace(
                cells=overview.sum_over(overview.calendar.positions_of(period), name)
            )
            if isinstance(period, Period):
                column = column._replace(header=overview.calendar.name_so_far(period))
            if name != FORECAST:
                column = column._replace(is_marked=None)
            columns.append(column)
        return columns

    def plan_columns(self, overview: Overview) -> list[GridColumn]:
        """Return the plan's own figures by period, to be handed back."""
        typed: dict[int | Period, dict[int, float | str]] = {}
        plan = overview.plan
        if plan is not None:
            nodes = plan.nodes(overview.history.sales)
            for period, node, figure in zip(plan.periods, nodes, plan.typed(), strict=True):
                typed.setdefault(period, {})[node] = figure
        columns = []
        previous_grain = None
        for period in [*self._periods, *self._later_periods]:
            cells = self._blanks()
            is_marked = np.zeros(len(cells), dtype=bool)
            for node, figure in typed.get(period, {}).items():
                cells[node] = figure
                is_marked[node] = True
            if isinstance(period, Period):
                begins_block = period.grain != previous_grain
                columns.append(GridColumn(period.name, cells, is_marked, begins_block))
                previous_grain = period.grain
            else:
                columns.append(GridColumn(self._header(period), cells, is_marked))
        return columns

    def own_columns(self, overview: Overview) -> list[GridColumn]:
        """Return the columns that the planner has added to the plan."""
        own = {}
        if overview.plan is not None:
            own = overview.plan.own_columns(overview.history.sales)
        return [
            GridColumn(name, own.get(name, self._blanks()), begins_block=True)
            for name in self._own_names
        ]

    def last_years_columns(self, overview: Overview) -> list[GridColumn]:
        before = overview.coming.positions_before
        assert before is not None
        headers = map(self._header, before.tolist())
        return list(map(GridColumn, headers, overview.actuals(before).T))

    def _stacked(self, parts: tuple[GridColumn, ...]) -> GridColumn:
        """Join the measures' parts of one column, in the order of the rows."""
        cells = np.concatenate([part.cells[self._order] for part in parts])
        marks = [part.is_marked[self._order] for part in parts if part.is_marked is not None]
        if not marks:
            return parts[0]._replace(cells=cells)
        return parts[0]._replace(cells=cells, is_marked=np.concatenate(marks))

    def _blanks(self) -> Array:
        return np.full(self.first.series.n_nodes, np.nan, dtype=object)

    def _header(self, position: int) -> str | datetime:
        """Return a period's date. A cell holds no zone, and clocks repeat an hour."""
        calendar = self._calendar
        date = calendar.dates[position]
        if calendar.grain is None or (calendar.grain.is_subdaily and date.tz is not None):
            return shown(date)
        header: datetime = calendar.local[position].to_pydatetime(warn=False)
        return header


def _longer_periods(overview: Overview, planned: list[int | Period]) -> list[Period]:
    """Return the years, and the periods of `--grains` and of the plan, with the shortest first."""
    periods = {year.year for year in overview.years if year.year is not None}
    for line in overview.prediction.lines[1:]:
        periods.update(Period.holding(date, line.label) for date in line.dates[line.n_past :])
    longer = [period for period in planned if isinstance(period, Period)]
    calendar = overview.calendar
    periods.update(period for period in longer if calendar.bounds(period)[0] <= calendar.local[-1])
    return sorted(periods, key=lambda period: (period.length, period))


def _comparison_columns(overview: Overview) -> list[GridColumn]:
    """Return what stands beside the totals: a year before, the growth, and the plan's effect."""
    columns = []
    for comparison in overview.comparisons:
        block = []
        if comparison.year is None:
            block.append(GridColumn(comparison.name, overview.sum_over(comparison.positions)))
        if comparison.positions_before is not None:
            before = overview.sum_over(comparison.positions_before)
            name_before = comparison.name_before
            if name_before.isdecimal():  # That header is the year's own column.
                name_before = f"Forecast {name_before}"
            name = "Growth" if comparison.year is None else f"Growth {comparison.name}"
            growth = overview.growth(comparison)
            block += [GridColumn(name_before, before), GridColumn(name, growth, is_growth=True)]
        if block:
            columns += [block[0]._replace(begins_block=True), *block[1:]]
    if overview.plan is not None:
        statistical = overview.sum_over(overview.calendar.ahead, STATISTICAL)
        planned = overview.sum_over(overview.calendar.ahead)
        columns.append(GridColumn("Horizon, statistical", statistical, begins_block=True))
        columns.append(GridColumn("Horizon, planned", planned))
    return columns


def _labels(overview: Overview) -> pd.DataFrame:
    """Return each node's keys as text, with a word where one is summed over."""
    columns = {}
    for name, values, codes in zip(*overview.keys, strict=True):
        texts = np.array([*label_texts(values), ""], dtype=object)[codes]
        in_use = set(texts)
        texts[codes == NULL] = next((word for word in _TOTAL_WORDS if word not in in_use), "")
        columns[name] = texts
    return pd.DataFrame(columns)


def _number_format(forecasts: Array) -> str:
    """Show whole numbers, or for small series enough decimals to give three digits."""
    sizes = np.abs(forecasts[np.isfinite(forecasts) & (forecasts != 0)])
    n_decimals = 0
    if len(sizes):
        n_decimals = int(np.clip(2 - np.floor(np.log10(np.median(sizes))), 0, 8))
    return f"#,##0.{'0' * n_decimals}".removesuffix(".")


def _date_format(overview: Overview) -> str:
    grain = overview.calendar.grain
    if grain is not None and grain.is_subdaily:
        return "yyyy-mm-dd hh:mm"
    if grain is not None and grain.months:
        return "mmm yyyy"
    return "yyyy-mm-dd"
