"""What the date and the grain of a planned figure name on a calendar, and what that assumes."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from reconcile._messages import counted, shown, warn
from reconcile._reading.time._calendar import Calendar, Period
from reconcile._reading.time._grains import Grain
from reconcile._reading.time._zones import DAY
from reconcile.exceptions import AssumptionWarning, InputError

_SECOND = pd.Timedelta(seconds=1)  # A spreadsheet keeps times no more exactly.


class Moment(NamedTuple):
    """A period as it is written: its `date`, and its `grain` if that is given or shown."""

    date: pd.Timestamp | int
    grain: str | None


def place_moments(moments: list[Moment], calendar: Calendar) -> tuple[Calendar, list[int | Period]]:
    """Return the calendar up to the end of each budget, and each moment's place in it.

    A budget is shared over all its periods, even those after the horizon. A place is a longer
    period, or a position: below `n_past` it is over, and from `len(dates)` beyond the horizon.

    The text of an `InputError` goes on from a date, as in "is not the date of a month". The error
    has that moment's `position`, and the kind "between_periods" if no period has the date.
    """

    def place(position: int, calendar: Calendar) -> int | Period:
        try:
            return _place(moments[position], calendar)
        except InputError as error:
            raise InputError(str(error), kind=error.kind, position=position) from None

    # With one more date, a day within the last period does not pass for a later one.
    ample = calendar.with_horizon(len(calendar.ahead) + 1)
    places = [place(position, ample) for position in range(len(moments))]
    longer = calendar.to_end_of([period for period in places if isinstance(period, Period)])
    ample = longer.with_horizon(len(longer.ahead) + 1)
    for position, period in enumerate(places):
        if not isinstance(period, Period) and period > len(calendar.dates):
            places[position] = place(position, ample)
    return longer, places


def note_budgets(places: Iterable[int | Period], calendar: Calendar, **facts: Any) -> None:
    """Say what the budgets that are still to come cover, where that is not just their period."""
    longer = sorted({period for period in places if isinstance(period, Period)})
    budgets = [
        period
        for period in longer
        if calendar.n_past < calendar.run_of(period)[1] <= len(calendar.dates)
    ]
    for period in budgets:
        if not calendar.has_start_of(period):
            text = (
                f"The history begins after {period.name} does. Only what it has of that period "
                "counts towards its plan."
            )
            warn(AssumptionWarning(text, kind="plan_before_history", override="future"))
    of_months = [period for period in budgets if Grain.of(period.grain).months]
    if of_months and calendar.straddles_months:
        covered = "; ".join(_covered_by(period, calendar) for period in of_months)
        day = "Thursday" if calendar.has_iso_weeks else "date"
        text = (
            f"A {calendar.unit} is not split, but counts whole where its {day} falls. So "
            f"{covered}. Check that each figure is meant for so many days."
        )
        names = [period.name for period in of_months]
        warn(
            AssumptionWarning(
                text, kind="plan_whole_periods", subject=names, override="future", **facts
            )
        )


def _place(moment: Moment, calendar: Calendar) -> int | Period:
    finest = calendar.grain
    if finest is None:
        return _place_number(moment.date, calendar)
    grain = None if moment.grain is None else Grain.of(moment.grain)
    if grain is not None and grain.length < finest.length:
        text = f"is a {grain.word}, but the sales are by {calendar.unit}. Sum finer figures up."
        raise InputError(text, kind="plan_period")
    date = pd.Timestamp(moment.date)
    if grain is not None and grain.length > finest.length:
        return _longer_period(date, grain, calendar)
    if date in calendar.dates:  # Only its zone tells a repeated hour apart.
        return int(calendar.dates.get_loc(date))
    wall = date.tz_localize(None)
    if finest.is_subdaily or wall != wall.normalize():
        dates, start, stop = calendar.local, wall, wall + _SECOND
    else:
        dates = calendar.days
        start, stop = _window(wall, grain, finest)
    positions = np.flatnonzero((dates >= start) & (dates < stop))
    if len(positions):
        return int(positions[0])
    return _outside_horizon(int(np.sum(dates < start)), calendar)


def _place_number(number: int, calendar: Calendar) -> int:
    if number in calendar.dates:
        return int(calendar.dates.get_loc(number))
    return _outside_horizon(int(calendar.dates.searchsorted(number)), calendar)


def _outside_horizon(following: int, calendar: Calendar) -> int:
    """Let a date that no period has stand for the `following` one, if that is not forecast."""
    if not calendar.n_past <= following < len(calendar.dates):
        return following
    text = f"is not the date of a {calendar.unit} of the forecast."
    if calendar.grain is None:
        next_date = calendar.dates[following]
    else:
        next_date = calendar.local[following]
    raise InputError(f"{text} The next is {shown(next_date)}.", kind="between_periods")


def _window(day: pd.Timestamp, grain: Grain | None, finest: Grain) -> tuple[pd.Timestamp, ...]:
    """Return the days in which the history's own date for a period must lie."""
    if grain is not None and grain.is_anchored:
        period = Period.holding(day, grain.label)
    elif grain is not None and (day.is_month_start or not grain.months):
        period = Period(grain.label, day)
    elif finest.months and (day.is_month_start or day.is_month_end):
        period = Period.holding(day, "month")
    else:
        period = Period("day", day)
    return period.start, period.stop


def _longer_period(date: pd.Timestamp, grain: Grain, calendar: Calendar) -> Period:
    """Return the period of a grain that a date names.

    That is the calendar's, if the date is in its first finest period, or for months in its last.
    Otherwise the date begins a period, or as a month's last day ends one, as in a fiscal year.
    For months, a day at neither end of its month names the calendar's period after all.
    """
    if grain.is_subdaily:
        return Period(grain.label, date.tz_localize(None).replace(fold=date.fold))
    day = calendar.day_of(date)
    usual = Period.holding(day, grain.label)
    step = _step_in_days(calendar)
    is_at_start = day - step < usual.start
    is_at_end = grain.months and day + step >= usual.stop
    if grain.is_anchored or is_at_start or is_at_end:
        return usual
    if not grain.months:
        period = Period(f"{grain.length.days}D", day)
    elif day.is_month_start or day.is_month_end:
        start = day
        if not day.is_month_start:
            start = day + DAY - grain.step
        period = Period(f"{grain.alias.rule_code[:2]}-{start.month_name()[:3].upper()}", start)
    else:
        period = usual
    text = (
        f"The plan's {grain.word} of {shown(day)} is taken to run from {shown(period.start)} to "
        f"{shown(period.stop - DAY)}. To say which is meant, give a grain such as 'YS-APR', 'QS' "
        "or 'W-SUN'."
    )
    warn(AssumptionWarning(text, kind="plan_period", subject=shown(day), override="future"))
    return period


def _step_in_days(calendar: Calendar) -> pd.DateOffset | pd.Timedelta:
    """Return what leads from a day in one finest period to a day in the next."""
    finest = calendar.grain
    assert finest is not None
    if finest.is_working_days:
        return finest.alias
    if finest.is_subdaily:
        return DAY
    return finest.step


def _covered_by(period: Period, calendar: Calendar) -> str:
    """Only an ISO week is known to begin on its date. Any other may end on it."""
    assert calendar.grain is not None
    dates = calendar.days[calendar.positions_of(period)]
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
