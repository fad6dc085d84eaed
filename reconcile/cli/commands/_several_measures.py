"""`reconcile forecast` for several measures, such as units, revenue and their price."""

import sys
from dataclasses import replace
from pathlib import Path

import pandas as pd

from reconcile._messages import counted, listed, warn
from reconcile.cli._calendar import Calendar
from reconcile.cli._forecasters import forecaster_named
from reconcile.cli._options import Forecasting, Planning, Reading, Writing
from reconcile.cli._progress import working_on
from reconcile.cli._schemas import sales_schema
from reconcile.cli.commands._delivery import write_results
from reconcile.cli.commands._forecast import forecast_options
from reconcile.cli.commands._planning import plan_labels
from reconcile.cli.files import LIMITS, Measure, check_destinations, read_files, read_plan
from reconcile.exceptions import AssumptionWarning
from reconcile.forecasting import (
    MEASURE,
    FittedMeasures,
    MeasureNames,
    Sales,
    future_timelines,
    measures_table,
    read_measures,
)


def forecast_measures(
    reading: Reading, forecasting: Forecasting, planning: Planning, writing: Writing, path: Path
) -> None:
    """Write a long table with a column `measure`. `reading.models` are the targets."""
    _refuse_single_measure_flags(forecasting, writing)
    check_destinations([writing.output], [path, planning.plan])
    parts = [part for ratio in reading.ratios.values() for part in ratio]
    names = MeasureNames.read(list(dict.fromkeys([*reading.models, *parts])), reading.ratios)
    with working_on(f"Reading {path.name}"):
        summed = replace(reading, model=names.targets, ratio=None)
        reading, (source,), _ = read_files(summed, None, path, are_sales=True)
    table = source.table[[*reading.keys, reading.time, *names.targets]]
    options = forecast_options(forecasting, names.targets[0], writing.shares)

    with working_on("Forecasting"):
        by_target = read_measures(table, sales_schema(reading, table), names, options)
        sales = by_target[names.targets[0]]
        future_timelines(sales, forecasting.horizon, options)  # It refuses before the slow fit.
        if forecasting.forecaster:
            forecaster = forecaster_named(forecasting.forecaster, sales, options)
            options = replace(options, forecaster=forecaster)
        calendar = Calendar.after(sales.dates, sales.frequency, forecasting.horizon)
        future, columns = _plan_table(planning, names, reading, sales, calendar)
        fitted = FittedMeasures.fit(by_target, names, options)
        spread = planning.spread or "size"
        outlooks = fitted.look_ahead(forecasting.horizon, options, future, columns, spread)

    sales = outlooks.sales
    write_results(measures_table(sales, outlooks.predictions), {}, None, writing)
    print(
        f"Forecast {listed(names.all)} of {counted(sales.series.n_nodes, 'series')} for "
        f"{calendar.describe(calendar.ahead)}.",
        file=sys.stderr,
    )


def _refuse_single_measure_flags(forecasting: Forecasting, writing: Writing) -> None:
    is_given = {
        "--report": writing.report is not None,
        "--layout wide": writing.layout == "wide",
        "--backtest": forecasting.backtest is not None,
    }
    for flag in filter(is_given.get, is_given):
        raise ValueError(f"{flag} is for one measure. Leave it out, or pass one --target alone.")


def _plan_table(
    planning: Planning, names: MeasureNames, reading: Reading, sales: Sales, calendar: Calendar
) -> tuple[pd.DataFrame | None, dict[str, str]]:
    """Return the plan as the library takes it, and its column for each kind of limit."""
    if planning.plan is None:
        return None, {}
    tables = []
    for measure in names.all:
        wanted = Measure(measure, names.all)
        plan = read_plan(planning.plan, planning.plan_sheet, reading, sales, calendar, wanted)
        changes = plan.figures.index[plan.figures["change"].notna()]
        if len(changes):
            raise ValueError(
                f"{plan.name}: with several measures, a plan takes figures, not percentages: "
                f"{plan.describe_rows(changes)}."
            )
        if len(plan):
            limits = {f"planned {name}": plan.figures[name].to_numpy() for name in LIMITS}
            labels = plan_labels(plan, sales.schema.time)
            tables.append(labels.assign(**{MEASURE: measure}, **limits))
    if not tables:
        text = f"{planning.plan.name} has no figure for the horizon, so it changes nothing."
        warn(AssumptionWarning(text, kind="plan_blank", file=planning.plan.name))
        return None, {}
    future = pd.concat(tables, ignore_index=True)
    columns = {name: f"planned {name}" for name in LIMITS}
    return future, {
        name: column for name, column in columns.items() if future[column].notna().any()
    }
