"""Which cells of a plan bear on the horizon. Last month's plan has some that no longer do."""

import numpy as np
import pandas as pd

from reconcile._messages import counted, warn
from reconcile.cli._calendar import Calendar, Period
from reconcile.cli.files.plans._cells import Cells
from reconcile.cli.files.plans._periods import place, read_moments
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

    calendar = _lengthened(calendar, places_in(calendar), cells.sheet.name)
    return calendar, places_in(calendar)[codes]


def _lengthened(calendar: Calendar, places: Array, file: str) -> Calendar:
    """A budget is shared over all its periods, even those after the horizon."""
    cut_short = [
        period
        for period in places
        if isinstance(period, Period)
        and period.start <= calendar.local[-1]
        and not calendar.has_end_of(period)
    ]
    if not cut_short:
        return calendar
    last = max(cut_short, key=lambda period: period.stop)
    horizon = calendar.count_until(last.stop) - calendar.n_past
    text = (
        f"{file} has a figure for all of {last.name}, so a share of it lies after "
        f"{calendar.name(-1)}, where the forecast ends. --horizon {horizon} shows it all."
    )
    warn(AssumptionWarning(text, kind="plan_horizon", subject=last.name, horizon=horizon))
    return Calendar.after(calendar.dates[: calendar.n_past], calendar.frequency, horizon)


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
        is_over = period.stop <= calendar.local[calendar.n_past]
        is_beyond = not calendar.has_end_of(period)
    else:
        is_over = period < calendar.n_past
        is_beyond = period >= len(calendar.dates)
    if is_over:
        return "over"
    if is_beyond:
        return "beyond"
    return "ahead"
