"""`reconcile forecast`: from a file of sales to forecasts that add up, and meet a plan."""

import re
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from reconcile._messages import RecordedAssumption, counted, warn
from reconcile._typing import Names
from reconcile.cli._calendar import Calendar
from reconcile.cli._forecasters import forecaster_named
from reconcile.cli._notes import Notes
from reconcile.cli._options import Forecasting, Planning, Reading, Writing
from reconcile.cli._progress import working_on
from reconcile.cli.commands._delivery import output_format, write_results
from reconcile.cli.commands._planning import planned_overview, unplanned_overview
from reconcile.cli.commands._sales_file import calendar_of, read_sales_file
from reconcile.cli.files import (
    CHANGES_SHEET,
    SheetContent,
    check_destinations,
    note_copies_of_plan,
    note_typing_over_forecast,
    read_plan,
    refuse_to_lose_plan,
)
from reconcile.cli.report import forecast_page
from reconcile.cli.results import (
    Outcome,
    Overview,
    SalesActuals,
    largest_changes,
    planning_sheets,
    track_records,
    wide_table,
)
from reconcile.forecasting import (
    BASE,
    FORECAST,
    FittedMeasures,
    FittedModels,
    ForecastOptions,
    MeasureNames,
    Sales,
    backtest_table,
    forecast_table,
    future_timelines,
    past_forecasts,
    read_sales,
)
from reconcile.linalg import Array


def forecast_file(
    reading: Reading,
    forecasting: Forecasting,
    planning: Planning,
    writing: Writing,
    path: Path,
    notes: Notes,
) -> None:
    """Forecast the sales in a file, write the result, and print a summary to standard error."""
    check_destinations([writing.output, writing.report], [path, planning.plan])
    refuse_to_lose_plan(writing.output, has_plan=planning.plan is not None)
    file = read_sales_file(reading, path)
    options = forecast_options(forecasting, file.target, writing.shares)
    with working_on("Forecasting"):
        sales = read_sales(file.table, file.schema, options)
        # A horizon or a plan that cannot be used is refused before the slow fit.
        future_timelines(sales, forecasting.horizon, options)
        if forecasting.forecaster:
            forecaster = forecaster_named(forecasting.forecaster, sales, options)
            options = replace(options, forecaster=forecaster)
        calendar = calendar_of(file.source, file.reading, sales, forecasting.horizon, options)
        _note_history(path.name, sales, calendar)
        plan = None
        if planning.plan is not None:
            plan = read_plan(planning.plan, planning.plan_sheet, file.reading, sales, calendar)
            note_typing_over_forecast(planning.plan, planning.plan_sheet)
            note_copies_of_plan(planning.plan, planning.plan_sheet)
        names = MeasureNames([file.target], {})
        measures = FittedMeasures.fit({file.target: sales}, names, options, is_listed=False)
        fitted = measures.first
        if plan is None:
            overview = unplanned_overview(fitted, calendar, options)
        else:
            overview = planned_overview(fitted, calendar, options, plan, planning.spread or "size")

    has_workbook = output_format(writing) == "xlsx"
    if overview.plan is not None:
        overview.plan.note_what_is_not_kept(overview.history.sales, has_workbook=has_workbook)
    outcome = _outcome(fitted, overview)
    summary = _summary(overview)
    report = None
    if writing.report is not None:
        with working_on("Making the report"):
            record = track_records(measures, calendar, options)[file.target]
            report = forecast_page(outcome, overview, record, notes.for_report())
        summary.append(record.text)
    if forecasting.backtest is not None:
        summary.append(
            _backtest_table(measures, options, forecasting.horizon, forecasting.backtest)
        )
    if notes.is_verbose:
        summary.append(outcome.describe_choice_in(None, FORECAST))
    _write(overview, outcome, report, writing, notes)
    print("\n".join(summary), file=sys.stderr)


def forecast_options(forecasting: Forecasting, target: str, shares: list[float]) -> ForecastOptions:
    freq: str | int | None = forecasting.freq
    if forecasting.freq is not None and forecasting.freq.isdecimal():
        freq = int(forecasting.freq)
    closed: Names | bool = forecasting.closed or "auto"
    if forecasting.no_closed:
        closed = False
    nonnegative: str | bool = "auto"
    if forecasting.nonnegative is not None:
        nonnegative = forecasting.nonnegative
    grains = re.findall(r"[^,\s]+", ",".join(forecasting.grains or ()))
    return ForecastOptions(
        freq=freq,
        grains=grains or None,
        target=target,
        coverage=shares or None,
        n_jobs=forecasting.jobs,
        absent=forecasting.absent,
        closed=closed,
        nonnegative=nonnegative,
    )


def _backtest_table(
    fitted: FittedMeasures, options: ForecastOptions, horizon: int, n_windows: int
) -> str:
    metrics = ["rmse", "coverage"] if options.intervals else ["rmse"]
    with working_on("Backtesting"):
        by_measure = past_forecasts(fitted, options, horizon, n_windows, is_quiet=True)
    scores = backtest_table(fitted, by_measure, options, metrics)
    heading = (
        f"A backtest of {counted(n_windows, 'window')}. The error (rmse) is relative to that of "
        "the base forecasts, so below 1 is a gain."
    )
    return f"{heading}\n{scores.to_string(index=False, float_format='%.3f', na_rep='')}"


def _note_history(file_name: str, sales: Sales, calendar: Calendar) -> None:
    """Say what was read, in terms that the user can check against the sheet."""
    periods = calendar.describe(np.arange(calendar.n_past))
    text = f"{file_name} has {periods}, of {counted(sales.series.n_bottom, 'series')}."
    warn(RecordedAssumption(text, kind="history", subject=file_name))


def _outcome(fitted: FittedModels, overview: Overview) -> Outcome:
    """Return the forecasts of the history's own series, with what reconciled them."""
    reconciled = overview.outlook.reconciled
    rows = _rows_of_history(overview)
    return Outcome(
        method="auto",
        rows=reconciled.rows,
        base={FORECAST: reconciled.columns[BASE]},
        columns={name: overview.prediction.columns[name][rows] for name in reconciled.columns},
        intervals={FORECAST: overview.intervals},
        problems={(None, FORECAST): reconciled.problems},
        groups={None: reconciled.group},
        actuals=SalesActuals(fitted, reconciled),
        solved=reconciled.columns[FORECAST],
    )


def _rows_of_history(overview: Overview) -> Array:
    """Return the rows of the result that are not those of a plan's new items."""
    by_node = overview.prediction.rows.position.reshape(overview.series.n_nodes, -1)
    return by_node[overview.outlook.fitted_nodes].ravel()


def _summary(overview: Overview) -> list[str]:
    calendar = overview.calendar
    series = counted(overview.series.n_nodes, "series")
    lines = [f"Forecast {series} for {calendar.describe(calendar.ahead)}. {overview.headline()}"]
    if overview.plan is not None and len(overview.plan):
        lines.append(overview.plan_headline())
    return lines


def _write(
    overview: Overview, outcome: Outcome, report: bytes | None, writing: Writing, notes: Notes
) -> None:
    prediction = overview.prediction
    table: pd.DataFrame = forecast_table(
        overview.history.sales, {FORECAST: prediction}, is_listed=False
    )
    sheets: dict[str, SheetContent] = {}
    if output_format(writing) == "xlsx":
        labels = table.drop(columns=list(prediction.columns)).iloc[_rows_of_history(overview)]
        sheets[CHANGES_SHEET] = largest_changes(outcome, labels)
        sheets |= planning_sheets(overview, notes.for_report())
    if writing.layout == "wide":
        columns = {name: values for name, values in prediction.columns.items() if name != BASE}
        table = wide_table(table[overview.keys.columns], prediction.rows.times, columns)
    write_results(table, sheets, report, writing)
