"""`reconcile forecast`: from a file of sales to forecasts that add up, and meet a plan."""

import re
import sys
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from reconcile._messages import RecordedAssumption, counted, listed, warn
from reconcile._reading.time import Calendar
from reconcile._typing import Names
from reconcile.cli._forecasters import forecaster_named
from reconcile.cli._notes import Notes
from reconcile.cli._options import Forecasting, Planning, Reading, Writing
from reconcile.cli._progress import working_on
from reconcile.cli.commands._delivery import output_format, write_results
from reconcile.cli.commands._planning import overviews_of
from reconcile.cli.commands._sales_file import (
    SalesFile,
    calendar_of,
    read_sales_file,
    refuse_fiscal_labels,
)
from reconcile.cli.files import (
    CHANGES_SHEET,
    InputFile,
    Measure,
    NumberColumn,
    Plan,
    SheetContent,
    check_destinations,
    folded,
    note_copies_of_plan,
    note_typing_over_forecast,
    read_files,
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
from reconcile.exceptions import AssumptionWarning
from reconcile.forecasting import (
    BASE,
    FORECAST,
    MEASURE,
    FittedMeasures,
    ForecastOptions,
    MeasureNames,
    Sales,
    backtest_table,
    forecast_table,
    future_timelines,
    past_forecasts,
    read_measures,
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
    file, names = _read_measures_file(reading, path)
    is_listed = len(names.all) > 1
    options = _forecast_options(forecasting, file.target, writing.shares)
    with working_on("Forecasting"):
        by_target = read_measures(file.table, file.schema, names, options, is_listed=is_listed)
        sales = by_target[file.target]
        # A horizon or a plan that cannot be used is refused before the slow fit.
        future_timelines(sales, forecasting.horizon, options)
        if forecasting.forecaster:
            forecaster = forecaster_named(forecasting.forecaster, sales, options)
            options = replace(options, forecaster=forecaster)
        calendar = calendar_of(file.source, file.reading, sales, forecasting.horizon, options)
        _note_history(path.name, sales, calendar)
        plans = _read_plans(planning, names.all, file.reading, sales, calendar)
        fitted = FittedMeasures.fit(by_target, names, options, is_listed=is_listed)
        overviews = overviews_of(fitted, calendar, options, plans, planning.spread or "size")

    for overview in overviews.values():
        if overview.plan is not None:
            has_workbook = output_format(writing) == "xlsx"
            overview.plan.note_what_is_not_kept(overview.history.sales, has_workbook=has_workbook)
    outcomes = {target: _outcome(fitted, target, overviews[target]) for target in names.targets}
    summary = _summary(overviews, calendar)
    report = None
    if writing.report is not None:
        with working_on("Making the report"):
            records = track_records(fitted, calendar, options)
            report = forecast_page(overviews, outcomes, records, notes.for_report())
        summary += _by_measure({name: record.text for name, record in records.items()}, is_listed)
    if forecasting.backtest is not None:
        summary.append(_backtest_table(fitted, options, forecasting.horizon, forecasting.backtest))
    if notes.is_verbose:
        choices = {
            name: outcome.describe_choice_in(None, FORECAST) for name, outcome in outcomes.items()
        }
        summary += _by_measure(choices, is_listed)
    sheets: dict[str, SheetContent] = {}
    if output_format(writing) == "xlsx":
        sheets[CHANGES_SHEET] = _changes(overviews, outcomes)
        sheets |= planning_sheets(overviews, notes.for_report())
    write_results(_table(overviews, writing.layout), sheets, report, writing)
    print("\n".join(summary), file=sys.stderr)


def _read_measures_file(reading: Reading, path: Path) -> tuple[SalesFile, MeasureNames]:
    """Read the columns of `--target`, and those that `--ratio` divides. The first is `target`."""
    parts = [part for ratio in reading.ratios.values() for part in ratio]
    targets = list(dict.fromkeys([*reading.models, *parts]))
    if len(targets) < 2 and not parts:  # The file may have to show which column it is.
        file = read_sales_file(reading, path)
        return file, MeasureNames([file.target], {})
    names = MeasureNames.read(targets, reading.ratios)
    with working_on(f"Reading {path.name}"):
        summed = replace(reading, model=targets, ratio=None)
        reading, (source,), _ = read_files(summed, None, path, are_sales=True)
    refuse_fiscal_labels(source, reading)
    table = source.table[[*reading.keys, reading.time, *targets]]
    table = table.assign(**_ratio_columns(source, names))
    return SalesFile(reading, table, targets[0], source), names


def _ratio_columns(source: InputFile, names: MeasureNames) -> dict[str, Array]:
    """Return the file's own columns of the ratios. The library only checks their units."""
    ratio_of = {folded(name): name for name in names.ratios}
    columns = {}
    for header in source.sheet.cells:
        if folded(header) in ratio_of and header not in source.table:
            column = NumberColumn(source.sheet, header)
            if not column.count_unreadable(source.decimal):
                columns[ratio_of[folded(header)]] = column.read(source.decimal)
    return columns


def _read_plans(
    planning: Planning, measures: list[str], reading: Reading, sales: Sales, calendar: Calendar
) -> dict[str, Plan]:
    """Return the plan of each measure, which may have no figure; or without `--plan`, none."""
    path, sheet = planning.plan, planning.plan_sheet
    if path is None:
        return {}
    plans = {}
    for measure in measures:
        wanted = None
        if len(measures) > 1:
            wanted = Measure(measure, measures)
        plans[measure] = read_plan(path, sheet, reading, sales, calendar, wanted)
    if len(measures) > 1 and not any(map(len, plans.values())):
        text = f"{path.name} has no figure for the horizon, so it changes nothing."
        warn(AssumptionWarning(text, kind="plan_blank", file=path.name))
    note_typing_over_forecast(path, sheet)
    note_copies_of_plan(path, sheet)
    return plans


def _forecast_options(
    forecasting: Forecasting, target: str, shares: list[float]
) -> ForecastOptions:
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


def _outcome(fitted: FittedMeasures, target: str, overview: Overview) -> Outcome:
    """Return a target's forecasts of the history's own series, with what reconciled them."""
    reconciled = overview.outlook.reconciled
    rows = _rows_of_history(overview)
    columns = {name: overview.prediction.columns[name][rows] for name in reconciled.columns}
    causes = []
    if overview.plan is not None:
        causes = ["the plan"]
    if any(ratio.numerator == target for ratio in fitted.names.ratios.values()):
        causes.append("the range of a ratio")
    return Outcome(
        method="auto",
        rows=reconciled.rows,
        base={FORECAST: reconciled.columns[BASE]},
        columns=columns,
        intervals={FORECAST: overview.intervals},
        problems={(None, FORECAST): reconciled.problems},
        groups={None: reconciled.group},
        actuals=SalesActuals(fitted.histories[target], reconciled),
        later_changes={" or ".join(causes): columns[FORECAST] - reconciled.columns[FORECAST]},
    )


def _rows_of_history(overview: Overview) -> Array:
    """Return the rows of the result that are not those of a plan's new items."""
    by_node = overview.prediction.rows.position.reshape(overview.series.n_nodes, -1)
    return by_node[overview.outlook.fitted_nodes].ravel()


def _summary(overviews: Mapping[str, Overview], calendar: Calendar) -> list[str]:
    is_listed = len(overviews) > 1
    what = counted(next(iter(overviews.values())).series.n_nodes, "series")
    if is_listed:
        what = f"{listed(overviews)} of {what}"
    opening = f"Forecast {what} for {calendar.describe(calendar.ahead)}."
    texts = {name: overview.headline() for name, overview in overviews.items()}
    headlines = _by_measure(texts, is_listed)
    if is_listed:
        lines = [opening, *headlines]
    else:
        lines = [f"{opening} {headlines[0]}"]
    if any(overview.plan for overview in overviews.values()):
        effects = {name: overview.plan_headline() for name, overview in overviews.items()}
        lines += _by_measure(effects, is_listed)
    return lines


def _by_measure(texts: Mapping[str, str], is_listed: bool) -> list[str]:
    return [f"{measure}: {text}" if is_listed else text for measure, text in texts.items()]


def _long_table(overviews: Mapping[str, Overview], measure: str) -> pd.DataFrame:
    """Return one measure's rows, which name it if there are others."""
    overview = overviews[measure]
    predictions = {measure: overview.prediction}
    is_listed = len(overviews) > 1
    table: pd.DataFrame = forecast_table(overview.history.sales, predictions, is_listed=is_listed)
    return table


def _table(overviews: Mapping[str, Overview], layout: str | None) -> pd.DataFrame:
    tables = []
    for measure, overview in overviews.items():
        table = _long_table(overviews, measure)
        if layout == "wide":
            prediction = overview.prediction
            keys = list(overview.keys.columns)
            if len(overviews) > 1:
                keys.append(MEASURE)
            columns = {name: values for name, values in prediction.columns.items() if name != BASE}
            table = wide_table(table[keys], prediction.rows.times, columns)
        tables.append(table)
    return pd.concat(tables, ignore_index=True)


def _changes(overviews: Mapping[str, Overview], outcomes: Mapping[str, Outcome]) -> pd.DataFrame:
    """List each target's largest changes in turn, since their units differ."""
    tables = []
    for target, outcome in outcomes.items():
        overview = overviews[target]
        labels = _long_table(overviews, target).drop(columns=list(overview.prediction.columns))
        tables.append(largest_changes(outcome, labels.iloc[_rows_of_history(overview)]))
    return pd.concat(tables)
