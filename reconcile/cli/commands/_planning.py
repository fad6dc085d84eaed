"""Meets a plan that was read from a file."""

from dataclasses import replace

import numpy as np
import pandas as pd

from reconcile._messages import held_back, silenced, warn
from reconcile._time import localized
from reconcile.cli._calendar import Calendar, Period
from reconcile.cli._options import GRAIN
from reconcile.cli.commands._plan_conflicts import conflict_error
from reconcile.cli.commands._plan_notes import (
    note_rest_after_horizon,
    warn_of_blank_cells,
    warn_of_changes_to_begun_periods,
    warn_of_negatives,
    warn_of_slips,
)
from reconcile.cli.files import LIMITS, Plan
from reconcile.cli.results import Overview
from reconcile.exceptions import InfeasibleError, InputError
from reconcile.forecasting import (
    FORECAST,
    STATISTICAL,
    FittedModels,
    ForecastOptions,
    Outlook,
    SettledSales,
    look_ahead,
)
from reconcile.linalg import Array

# Of these kinds, the command gives a note of its own, which names the file's cells.
_SAID_BY_CELL = ("plan_below_zero", "plan_new_series", "plan_whole_periods")


def unplanned_overview(
    fitted: FittedModels, calendar: Calendar, options: ForecastOptions
) -> Overview:
    """Forecast to the end of a calendar."""
    outlook = look_ahead(fitted, len(calendar.ahead), options)
    return Overview(outlook, calendar, options.intervals)


def planned_overview(
    fitted: FittedModels, calendar: Calendar, options: ForecastOptions, plan: Plan, spread: str
) -> Overview:
    """Forecast to the end of a calendar, and meet a plan. `spread` is "size" or "errors"."""
    is_longer = len(plan.calendar.dates) > len(calendar.dates)
    has_changes = plan.figures["change"].notna().any()
    is_native = spread == "size" and len(plan) > 0
    statistical = None
    if is_longer or has_changes or not is_native:
        with silenced():
            statistical = unplanned_overview(fitted, plan.calendar, options)
    if spread == "errors":
        _require_forecast_cells(plan, fitted, calendar, options)

    limits = plan.figures[list(LIMITS)]
    if statistical is not None:
        before = statistical.at_rows_of(plan)
        _refuse_changes_to_zero(plan, before)
        limits = limits.assign(fixed=plan.fixed_figures(before))
    outlook, plan = _met(fitted, len(calendar.ahead), options, plan, limits, spread)
    if statistical is not None and not is_native:
        column = statistical.prediction.columns[FORECAST]
        columns = outlook.prediction.columns | {STATISTICAL: column}
        outlook = outlook._replace(prediction=replace(outlook.prediction, columns=columns))
    overview = Overview(outlook, calendar, options.intervals)
    if statistical is None:
        before = overview.at_rows_of(plan, STATISTICAL)
    to_plans_end = None
    if is_longer:
        with silenced():
            outlook, _ = _met(fitted, len(plan.calendar.ahead), options, plan, limits, spread)
        to_plans_end = Overview(outlook, plan.calendar, options.intervals)
    note_rest_after_horizon(plan, calendar, to_plans_end)
    warn_of_slips(plan, before, overview)
    warn_of_negatives(plan, before, to_plans_end or overview)
    warn_of_blank_cells(plan, to_plans_end or overview, fitted)
    if statistical is not None:
        warn_of_changes_to_begun_periods(plan, statistical, before)
    return replace(overview, plan=plan, before_plan=before, to_plans_end=to_plans_end)


def _refuse_changes_to_zero(plan: Plan, before: Array) -> None:
    change = plan.figures["change"].to_numpy()
    asks_for_zero = (change == 0) | (change == -1)
    is_idle = ~np.isnan(change) & ~asks_for_zero & (before == 0)
    if is_idle.any():
        raise ValueError(
            f"{plan.name}: a percentage changes nothing where the forecast is zero: "
            f"{plan.describe_rows(np.flatnonzero(is_idle))}. Type the figure itself."
        )


def _met(
    fitted: FittedModels,
    horizon: int,
    options: ForecastOptions,
    plan: Plan,
    limits: pd.DataFrame,
    spread: str,
) -> tuple[Outlook, Plan]:
    """Meet a plan. Also return it, with any of its spare items that a total turned out to need."""
    if not len(plan):
        return look_ahead(fitted, horizon, options), plan
    as_read = plan
    # The keys may have any name, but not with this ending.
    columns = {name: f"{name}\n" for name in LIMITS}
    while True:
        future = plan_table(plan, fitted.history.sales.schema.time, limits, columns)
        given = {name: column for name, column in columns.items() if future[column].notna().any()}
        try:
            with held_back() as notes:
                outlook = look_ahead(fitted, horizon, options, future, given, spread)
            break
        except (InfeasibleError, InputError) as error:
            if error.kind != "plan_conflict":
                raise
            wider = plan.with_items_for(error.rows)
            if wider is None or spread != "size":
                figures = limits["fixed"].to_numpy()
                history = _with_new_items(fitted, horizon, options, plan, future, columns["lower"])
                raise conflict_error(
                    plan, error.rows, figures, history, needs_negative=error.needs_negative
                ) from error
            plan = wider
    plan.note_items_freed_since(as_read)
    for note in notes:
        if note.kind not in _SAID_BY_CELL:
            warn(note)
    return outlook, plan


def _with_new_items(
    fitted: FittedModels,
    horizon: int,
    options: ForecastOptions,
    plan: Plan,
    future: pd.DataFrame,
    lower: str,
) -> SettledSales:
    """Return the history with a plan's new items. `lower` names a column of its table `future`."""
    if plan.free_items.empty and (plan.nodes(fitted.history.sales) >= 0).all():
        return fitted.history
    never_binding = future.assign(**{lower: -np.inf})
    with silenced():
        return look_ahead(fitted, horizon, options, never_binding, {"lower": lower}, "size").history


def plan_table(
    plan: Plan, time: str, limits: pd.DataFrame, columns: dict[str, str]
) -> pd.DataFrame:
    """Return a plan as the library takes it. `columns` names a column for each of the `LIMITS`."""
    table = _labels(plan, time).assign(
        **{column: limits[name].to_numpy() for name, column in columns.items()}
    )
    if plan.free_items.empty:
        return table
    # The library passes over a blank row. A limit that never binds adds the series, and no more.
    free = table.iloc[np.zeros(len(plan.free_items), dtype=int)].assign(
        **{key: labels.to_numpy() for key, labels in plan.free_items.items()},
        **{columns["fixed"]: np.nan, columns["lower"]: -np.inf, columns["upper"]: np.nan},
    )
    return pd.concat([table, free], ignore_index=True)


def _labels(plan: Plan, time: str) -> pd.DataFrame:
    """Return the keys, the date and the grain of each row."""
    calendar = plan.calendar
    dates: dict[int | Period, object] = {}
    grains: dict[int | Period, str] = {}
    for period in set(plan.periods):
        if isinstance(period, Period):
            date, grains[period] = period.date, period.grain
            start, stop = calendar.bounds(period)
            if (start, stop) != (period.start, period.stop):  # The library knows no ISO years.
                date, grains[period] = start, f"{(stop - start).days}D"
            dates[period] = localized(pd.DatetimeIndex([date]), calendar.dates.tz)[0]
        else:
            dates[period] = calendar.dates[period]
    labels = plan.keys.assign(**{time: [dates[period] for period in plan.periods]})
    if not grains:
        return labels
    if GRAIN in labels:
        raise ValueError(
            f"A budget needs the column {GRAIN!r} for itself. Rename that of the sales."
        )
    return labels.assign(**{GRAIN: [grains.get(period) for period in plan.periods]})


def _require_forecast_cells(
    plan: Plan, fitted: FittedModels, calendar: Calendar, options: ForecastOptions
) -> None:
    """Only a series and a period that were forecast have past errors to share a change by."""
    is_new = plan.nodes(fitted.history.sales) < 0
    for row, period in enumerate(plan.periods):
        if isinstance(period, Period):
            is_forecast = period.grain in options.grain_labels and calendar.has_end_of(period)
        else:
            is_forecast = period < len(calendar.dates)
        if is_new[row] or not is_forecast:
            raise ValueError(
                f"{plan.name}: --spread errors needs a forecast of each planned cell, and there is "
                f"none of {plan.describe_rows([row])}. Leave --spread out; or, for a longer "
                "period, name it in --grains and let --horizon reach its end."
            )
