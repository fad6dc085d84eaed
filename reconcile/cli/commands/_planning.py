"""Meets a plan that was read from a file, and words what goes wrong by the file's own cells."""

from dataclasses import replace

import numpy as np
import pandas as pd

from reconcile._messages import counted, held_back, listed, silenced, warn
from reconcile._time import localized
from reconcile.cli._calendar import Calendar, Period
from reconcile.cli._options import GRAIN
from reconcile.cli._wording import compared, percentage, plain_number
from reconcile.cli.files import LIMITS, Plan
from reconcile.cli.results import Overview, relative_change
from reconcile.exceptions import InfeasibleError, InputError, UnreliableWarning
from reconcile.forecasting import (
    FORECAST,
    STATISTICAL,
    FittedModels,
    ForecastOptions,
    Outlook,
    look_ahead,
)
from reconcile.linalg import Array, Mask

_SLIP = 10  # A figure so many times its forecast, or so small a part of it, may be mistyped.
# A series with no figure is pointed out if it moves by this share, and by so many times as much as
# any series that has one.
_LARGE_SIDE_EFFECT = 0.2
_BEYOND_TYPED_CHANGES = 2
_ROUNDING = 1e-9
# Of these kinds, reading the plan has given a note of its own.
_SAID_BY_CELL = ("plan_new_series", "plan_whole_periods")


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
    warn_of_slips(plan, before)
    _warn_of_emptied(plan, overview)
    _warn_of_side_effect(plan, overview)
    _warn_of_reopened(plan, overview, fitted)
    if statistical is not None:
        _warn_of_changes_to_begun_periods(plan, statistical, before)
    return replace(overview, plan=plan, before_plan=before)


def _refuse_changes_to_zero(plan: Plan, before: Array) -> None:
    change = plan.figures["change"].to_numpy()
    is_idle = ~np.isnan(change) & (change != 0) & (before == 0)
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
                raise _conflict(plan, error.rows, fitted) from error
            plan = wider
    plan.note_items_freed_since(as_read)
    for note in notes:
        if note.kind not in _SAID_BY_CELL:
            warn(note)
    return outlook, plan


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


def _conflict(plan: Plan, rows: list[int], fitted: FittedModels) -> InfeasibleError:
    """Name the cells, and the rules that a reader of the sheet cannot see."""
    text = f"{plan.name}: these figures cannot all hold: {plan.describe_rows(rows)}."
    if len(plan.cells_of(rows)) == 1:
        text = f"{plan.name}: this figure cannot be met: {plan.describe_rows(rows)}."
    calendar = plan.calendar
    for row, node in zip(rows, plan.nodes(fitted.history.sales)[rows], strict=True):
        positions = calendar.positions_of(plan.periods[row])
        past = positions[positions < calendar.n_past]
        if len(past) and node >= 0:
            sold = plain_number(np.nansum(fitted.history.actuals()[past, node]), digits=6)
            text += f" Its {plan.period_name(row)} includes the {sold} that were sold already."
            break
    text += (
        " A total is the sum of its parts, and a series that was never negative cannot be planned "
        "below zero. Change or clear a cell."
    )
    return InfeasibleError(text, kind="plan_conflict", rows=rows)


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


def warn_of_slips(plan: Plan, before: Array) -> None:
    """A zero too many, a figure in thousands, or 0.05 for 5% would otherwise pass unseen."""
    figures = np.abs(plan.figures["fixed"].to_numpy())
    sizes = np.abs(before)
    is_far = (figures > _SLIP * sizes) | (_SLIP * figures < sizes)
    # Among small counts, such ratios are usual.
    is_far &= (np.minimum(figures, sizes) > 0) & (np.maximum(figures, sizes) > _SLIP)
    if is_far.any():
        rows = np.flatnonzero(is_far)
        text = (
            f"{plan.name}: {plan.describe_rows(rows[:1])} is far from its forecast of "
            f"{plain_number(before[rows[0]])}. Check its units."
        )
        if len(rows) > 1:
            text += f" The same goes for {len(rows) - 1:,} more."
        warn(UnreliableWarning(text, kind="plan_far_off", rows=rows.tolist()))


def _warn_of_emptied(plan: Plan, overview: Overview) -> None:
    """A sheet's own row of =SUM formulas fixes each total at what is typed above it, or at zero."""
    before = overview.ahead(STATISTICAL)
    is_emptied = (before > 0) & (np.abs(overview.ahead()) <= _ROUNDING * before)
    is_emptied[~np.isin(np.arange(len(before)), overview.series.bottom)] = False
    calendar = overview.calendar
    is_emptied &= ~_typed_cells(plan, overview)
    is_emptied[overview.series.bottom] &= ~_stopped_cells(plan, overview)
    if is_emptied.any():
        node, step = np.argwhere(is_emptied)[0]
        count = int(is_emptied.sum())
        text = (
            f"{plan.name}: its totals leave nothing for {counted(count, 'blank cell')}, such as "
            f"{overview.labels[node]}, {calendar.name(calendar.n_past + step)}. If a total there "
            "only adds up the figures that were typed, clear it."
        )
        warn(UnreliableWarning(text, kind="plan_empties", count=count))


def _stopped_cells(plan: Plan, overview: Overview) -> Array:
    """Mark what lies under -100% or <=0, with shape (bottom series, periods of the horizon).

    Unlike a plain 0, neither can be the result of a formula that adds up blank cells.
    """
    is_stop = (plan.figures["change"] == -1) | (plan.figures["upper"] == 0)
    is_stopped = _typed_cells(plan, overview, among=is_stop.to_numpy())
    return abs(overview.series.constraints.summing).T @ is_stopped.astype(float) > 0


def _warn_of_side_effect(plan: Plan, overview: Overview) -> None:
    """Figures for a total and for most of its parts leave the whole difference to the rest."""
    is_typed = _typed_cells(plan, overview)
    series = overview.series
    found = []
    for period in plan.rows_by_period():
        steps = _steps_in(period, plan, overview.calendar)
        before = overview.ahead(STATISTICAL)[:, steps].sum(axis=1)
        after = overview.ahead()[:, steps].sum(axis=1)
        shares = np.nan_to_num(relative_change(before, after))
        has_figure = is_typed[:, steps].any(axis=1)
        typed = np.abs(shares[has_figure]).max(initial=0)
        is_far = np.abs(shares) > max(_LARGE_SIDE_EFFECT, _BEYOND_TYPED_CHANGES * typed)
        # New items, which raise their sums, and series that are left nothing have their own notes.
        is_new = (before == 0) & (after != 0)
        is_far &= series.constraints.summing @ is_new[series.bottom].astype(float) == 0
        is_far &= np.abs(after) > _ROUNDING * np.abs(before)
        if is_far.any():
            sizes = np.abs(after - before) * is_far
            node = int(sizes.argmax())
            found.append((sizes[node], node, steps, float(shares[node]), typed))
    if not found:
        return
    _, node, steps, share, typed = max(found, key=lambda effect: effect[0])
    label = overview.labels[node]
    periods = overview.calendar.describe(overview.calendar.n_past + steps)
    text = (
        f"{plan.name}: {label!r} has no figure, but ends up {compared(share)} its statistical "
        f"forecast over {periods}, to make up the totals. No series with a figure moves by more "
        f"than {percentage(typed)} there. Check the totals, or give it a figure or a limit."
    )
    warn(UnreliableWarning(text, kind="plan_side_effect", subject=label, change=share))


def _typed_cells(plan: Plan, overview: Overview, among: Mask | None = None) -> Array:
    """Mark what the plan's rows, or some, cover, with shape (nodes, periods of the horizon)."""
    is_typed = np.zeros(overview.ahead().shape, dtype=bool)
    nodes = plan.nodes(overview.history.sales)
    for period, rows in plan.rows_by_period().items():
        chosen = [row for row in rows if among is None or among[row]]
        is_typed[np.ix_(nodes[chosen], _steps_in(period, plan, overview.calendar))] = True
    return is_typed


def _steps_in(period: int | Period, plan: Plan, calendar: Calendar) -> Array:
    """Return the steps of the horizon that lie in one of a plan's periods."""
    return np.intersect1d(plan.calendar.positions_of(period), calendar.ahead) - calendar.n_past


def _warn_of_reopened(plan: Plan, overview: Overview, fitted: FittedModels) -> None:
    """A total whose other parts are all typed leaves its rest to a series that has closed."""
    history = fitted.history
    closed = overview.outlook.fitted_nodes[history.sales.series.bottom[history.is_closed_bottom]]
    untyped = np.setdiff1d(closed, plan.nodes(overview.history.sales))
    reopened = untyped[overview.ahead()[untyped].any(axis=1)]
    if len(reopened):
        labels = [overview.labels[node] for node in reopened]
        text = (
            f"{plan.name}: {listed(labels, 3)} has closed, but gets sales, since no other series "
            "is free to make up a total. Check that total."
        )
        warn(UnreliableWarning(text, kind="plan_reopens", subject=labels))


def _warn_of_changes_to_begun_periods(plan: Plan, statistical: Overview, before: Array) -> None:
    """The actuals cannot change, so the last month of a year may take all of the year's +10%."""
    calendar = plan.calendar
    nodes = plan.nodes(statistical.history.sales)
    changed = np.flatnonzero(plan.figures["change"].fillna(0)).tolist()
    rows = [row for row in changed if calendar.positions_of(plan.periods[row])[0] < calendar.n_past]
    if not rows:
        return
    periods = [plan.periods[row] for row in rows]
    ahead = {
        period: np.intersect1d(calendar.positions_of(period), calendar.ahead)
        for period in set(periods)
    }
    sums = {period: statistical.sum_over(positions) for period, positions in ahead.items()}
    rests = np.array([sums[plan.periods[row]][nodes[row]] for row in rows])
    targets = plan.fixed_figures(before)[rows]
    planned_rests = rests + targets - before[rows]
    shares = relative_change(rests, planned_rests)
    largest = int(np.nan_to_num(np.abs(shares), nan=np.inf).argmax())

    comparison = "against"
    if np.isfinite(shares[largest]):
        comparison = compared(shares[largest])
    text = (
        f"{plan.name}: {plan.describe_rows([rows[largest]])} changes all of that period, with its "
        f"actuals so far, to {plain_number(targets[largest])}. That leaves "
        f"{plain_number(planned_rests[largest])} for {calendar.describe(ahead[periods[largest]])}, "
        f"{comparison} the statistical {plain_number(rests[largest])}. Such a target moves as "
        "actuals come in; to hold it, type the figure."
    )
    if len(rows) > 1:
        text += f" The same goes for {len(rows) - 1:,} more."
    warn(
        UnreliableWarning(text, kind="plan_change_begun", rows=rows, change=float(shares[largest]))
    )
