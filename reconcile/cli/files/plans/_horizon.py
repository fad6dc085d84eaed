"""Which cells of a plan bear on the horizon. Last month's plan has some that no longer do."""

import numpy as np
import pandas as pd

from reconcile._messages import counted, warn
from reconcile._time import DAY, Grain, shown
from reconcile.cli._calendar import Calendar, Period
from reconcile.cli.files.plans._cells import PLAN_SHEET, Cells
from reconcile.cli.files.plans._periods import MONTH_ADVICE, Moment, place, read_moments
from reconcile.exceptions import AssumptionWarning
from reconcile.linalg import Array


def placed(cells: Cells, calendar: Calendar, date_order: str | None) -> tuple[Calendar, Array]:
    """Return the calendar up to the end of each budget, and each cell's place in it."""
    codes, _ = pd.factorize(pd.Series(list(zip(cells.time, cells.grain, strict=True))))
    examples = cells.take(np.unique(codes, return_index=True)[1])
    moments = read_moments(examples, calendar, date_order)

    def places_in(calendar: Calendar) -> Array:
        places = np.empty(len(moments), dtype=object)
        for number, moment in enumerate(moments):
            try:
                places[number] = place(moment, calendar)
            except ValueError as error:
                raise examples.error(number, f"{examples.time[number]!r} {error}") from None
        return places

    calendar = _lengthened(calendar, places_in(calendar))
    _note_dates_like_months(examples, moments, calendar)
    return calendar, places_in(calendar)[codes]


def _lengthened(calendar: Calendar, places: Array) -> Calendar:
    """A budget is shared over all its periods, even those after the horizon."""
    cut_short = [
        period
        for period in places
        if isinstance(period, Period)
        and calendar.bounds(period)[0] <= calendar.local[-1]
        and not calendar.has_end_of(period)
    ]
    if not cut_short:
        return calendar
    last = max(cut_short, key=lambda period: period.stop)
    horizon = calendar.count_until(calendar.bounds(last)[1]) - calendar.n_past
    return calendar.with_horizon(horizon)


def _note_dates_like_months(cells: Cells, moments: list[Moment], calendar: Calendar) -> None:
    """A spreadsheet stores Nov-13 as 1 November, which may happen to be the date of a week."""
    if not calendar.straddles_months or cells.sheet.title == PLAN_SHEET:
        return
    dated = [cell for cell, moment in enumerate(moments) if moment.grain is None]
    if dated and all(pd.Timestamp(moments[cell].date).is_month_start for cell in dated):
        date = pd.Timestamp(moments[dated[0]].date)
        text = (
            f"{cells.sheet.name}, {cells.address(dated[0])}: {shown(date)} is taken for one "
            f"{calendar.unit}. {MONTH_ADVICE.format(month=date)}"
        )
        warn(AssumptionWarning(text, kind="plan_period", subject=shown(date)))


def note_whole_periods(periods: Array, calendar: Calendar, file: str) -> None:
    """Say which weeks each budget covers, since no week is split between two months or years."""
    if not calendar.straddles_months:
        return
    longer = {period for period in periods if isinstance(period, Period)}
    budgets = sorted(period for period in longer if Grain.of(period.grain).months)
    if not budgets:
        return
    covered = "; ".join(_covered_by(period, calendar) for period in budgets)
    day = "Thursday" if calendar.has_iso_weeks else "date"
    text = (
        f"{file}: a {calendar.unit} is not split, but counts whole where its {day} falls. So "
        f"{covered}. Check that each figure is meant for so many days."
    )
    names = [period.name for period in budgets]
    warn(AssumptionWarning(text, kind="plan_whole_periods", subject=names, file=file))


def _covered_by(period: Period, calendar: Calendar) -> str:
    """Only an ISO week is known to begin on its date. Any other may end on it."""
    assert calendar.grain is not None
    dates = calendar.local[calendar.positions_of(period)]
    if not len(dates):
        return f"{period.name} has no {calendar.unit}"
    span = f"dated {shown(dates[0])} to {shown(dates[-1])}"
    if calendar.has_iso_weeks:
        span = f"from {shown(dates[0])} to {shown(dates[-1] + 6 * DAY)}"
    n_days = len(dates) * calendar.grain.length.days
    return (
        f"{period.name} is the {counted(len(dates), calendar.unit)} {span} ({n_days} days for its "
        f"{(period.stop - period.start).days})"
    )


def are_ahead(cells: Cells, periods: Array, calendar: Calendar) -> Array:
    """Mark the cells that bear on the horizon, and say which are left out."""
    sides = {period: _side_of(period, calendar) for period in set(periods)}
    side = np.array([sides[period] for period in periods], dtype=object)
    reasons = {
        "over": "for periods that have their actuals now",
        "beyond": f"for periods after {calendar.name(-1)}, beyond --horizon",
    }
    for name, reason in reasons.items():
        left_out = np.flatnonzero(side == name)
        if len(left_out):
            text = (
                f"{cells.sheet.name}: left out {counted(len(left_out), 'figure')} {reason}, such "
                f"as {cells.address(left_out[0])}."
            )
            warn(AssumptionWarning(text, kind=f"plan_{name}", count=len(left_out)))
    return side == "ahead"


def _side_of(period: int | Period, calendar: Calendar) -> str:
    if isinstance(period, Period):
        is_over = calendar.bounds(period)[1] <= calendar.local[calendar.n_past]
        is_beyond = not calendar.has_end_of(period)
    else:
        is_over = period < calendar.n_past
        is_beyond = period >= len(calendar.dates)
    if is_over:
        return "over"
    if is_beyond:
        return "beyond"
    return "ahead"
