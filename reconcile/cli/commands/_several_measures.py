"""`reconcile forecast` for several measures, such as units, revenue and their price."""

import sys
from dataclasses import replace
from pathlib import Path

import pandas as pd

from reconcile._messages import counted, held_back, listed, silenced, warn
from reconcile.cli._calendar import Calendar
from reconcile.cli._forecasters import forecaster_named
from reconcile.cli._options import Forecasting, Planning, Reading, Writing
from reconcile.cli._progress import working_on
from reconcile.cli._schemas import sales_schema
from reconcile.cli.commands._delivery import write_results
from reconcile.cli.commands._forecast import forecast_options
from reconcile.cli.commands._plan_notes import note_rest_after_horizon, warn_of_slips
from reconcile.cli.commands._planning import plan_table, unplanned_overview
from reconcile.cli.commands._sales_file import calendar_of, refuse_fiscal_labels
from reconcile.cli.files import (
    LIMITS,
    InputFile,
    Measure,
    NumberColumn,
    Plan,
    check_destinations,
    folded,
    note_copies_of_plan,
    read_files,
    read_plan,
    refuse_to_lose_plan,
)
from reconcile.cli.results import Overview
from reconcile.exceptions import AssumptionWarning
from reconcile.forecasting import (
    MEASURE,
    FittedMeasures,
    ForecastOptions,
    MeasureNames,
    Outlook,
    Sales,
    forecast_table,
    future_timelines,
    read_measures,
)
from reconcile.linalg import Array


def forecast_measures(
    reading: Reading, forecasting: Forecasting, planning: Planning, writing: Writing, path: Path
) -> None:
    """Write a long table with a column `measure`. `reading.models` are the targets."""
    _refuse_single_measure_flags(forecasting, writing)
    check_destinations([writing.output], [path, planning.plan])
    refuse_to_lose_plan(writing.output)
    parts = [part for ratio in reading.ratios.values() for part in ratio]
    names = MeasureNames.read(list(dict.fromkeys([*reading.models, *parts])), reading.ratios)
    with working_on(f"Reading {path.name}"):
        summed = replace(reading, model=names.targets, ratio=None)
        reading, (source,), _ = read_files(summed, None, path, are_sales=True)
    refuse_fiscal_labels(source, reading)
    table = source.table[[*reading.keys, reading.time, *names.targets]]
    table = table.assign(**_ratio_columns(source, names))
    options = forecast_options(forecasting, names.targets[0], writing.shares)

    with working_on("Forecasting"):
        by_target = read_measures(
            table, sales_schema(reading, table), names, options, is_listed=True
        )
        sales = by_target[names.targets[0]]
        future_timelines(sales, forecasting.horizon, options)  # It refuses before the slow fit.
        if forecasting.forecaster:
            forecaster = forecaster_named(forecasting.forecaster, sales, options)
            options = replace(options, forecaster=forecaster)
        calendar = calendar_of(source, reading, sales, forecasting.horizon, options)
        all_plans = _read_plans(planning, names, reading, sales, calendar)
        plans = {measure: plan for measure, plan in all_plans.items() if len(plan)}
        future, columns = _plan_table(plans, sales.schema.time)
        fitted = FittedMeasures.fit(by_target, names, options)
        spread = planning.spread or "size"
        with held_back() as notes:
            outlooks = fitted.look_ahead(forecasting.horizon, options, future, columns, spread)
        for note in notes:
            if note.kind != "plan_whole_periods":  # Reading the plan has said so.
                warn(note)
        longest = max((len(plan.calendar.ahead) for plan in plans.values()), default=0)
        to_plans_end = {}
        if longest > forecasting.horizon and spread == "size":
            with silenced():
                to_plans_end = fitted.look_ahead(
                    longest, options, future, columns, spread
                ).of_target
        _note_rests_after_horizon(plans, calendar, to_plans_end)
        _warn_of_slips_by_target(plans, fitted, options)

    sales = outlooks.sales
    for plan in all_plans.values():
        plan.note_what_is_not_kept(sales, has_workbook=False)
    write_results(forecast_table(sales, outlooks.predictions, is_listed=True), {}, None, writing)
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
    planning: Planning, names: MeasureNames, reading: Reading, sales: Sales, calendar: Calendar
) -> dict[str, Plan]:
    """Return the plan of each measure, which may have no figure."""
    if planning.plan is None:
        return {}
    plans = {}
    for measure in names.all:
        wanted = Measure(measure, names.all)
        plan = read_plan(planning.plan, planning.plan_sheet, reading, sales, calendar, wanted)
        changes = plan.figures.index[plan.figures["change"].notna()]
        if len(changes):
            raise ValueError(
                f"{plan.name}: with several measures, a plan takes figures, not percentages: "
                f"{plan.describe_rows(changes)}."
            )
        plans[measure] = plan
    note_copies_of_plan(planning.plan, planning.plan_sheet)
    if not any(map(len, plans.values())):
        text = f"{planning.plan.name} has no figure for the horizon, so it changes nothing."
        warn(AssumptionWarning(text, kind="plan_blank", file=planning.plan.name))
    return plans


def _plan_table(plans: dict[str, Plan], time: str) -> tuple[pd.DataFrame | None, dict[str, str]]:
    """Return the plans as the library takes them, and the column for each kind of limit."""
    if not plans:
        return None, {}
    columns = {name: f"planned {name}" for name in LIMITS}
    tables = [
        plan_table(plan, time, plan.figures, columns).assign(**{MEASURE: measure})
        for measure, plan in plans.items()
    ]
    future = pd.concat(tables, ignore_index=True)
    return future, {
        name: column for name, column in columns.items() if future[column].notna().any()
    }


def _note_rests_after_horizon(
    plans: dict[str, Plan], calendar: Calendar, to_plans_end: dict[str, Outlook]
) -> None:
    """`to_plans_end` has the summed measures. A ratio's figure is not shared, so leaves no rest."""
    for measure, plan in plans.items():
        overview = None
        if measure in to_plans_end:
            overview = Overview(to_plans_end[measure], plan.calendar, intervals=[])
        note_rest_after_horizon(plan, calendar, overview)


def _warn_of_slips_by_target(
    plans: dict[str, Plan], fitted: FittedMeasures, options: ForecastOptions
) -> None:
    """Compare each summed measure's figures with its forecast. The library checks a ratio's."""
    for target, models in fitted.of_target.items():
        if target in plans:
            plan = plans[target]
            with silenced():
                overview = unplanned_overview(
                    models, plan.calendar, replace(options, target=target)
                )
            warn_of_slips(plan, overview.at_rows_of(plan), overview, takes_percentages=False)
