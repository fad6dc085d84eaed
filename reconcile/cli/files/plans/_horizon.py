"""Places a plan's cells in the calendar, and names the cell that has no place there."""

import numpy as np
import pandas as pd

from reconcile._messages import shown, warn
from reconcile._reading.time import Calendar, Moment, note_budgets, place_moments
from reconcile.cli.files.plans._cells import PLAN_SHEET, Cells
from reconcile.cli.files.plans._periods import read_moments
from reconcile.exceptions import AssumptionWarning, InputError
from reconcile.linalg import Array

_MONTH_ADVICE = (
    "A spreadsheet stores a month as its first day, so for the whole month's budget type "
    "'{month:%Y-%m} with the apostrophe, which keeps it text."
)


def placed(cells: Cells, calendar: Calendar, date_order: str | None) -> tuple[Calendar, Array]:
    """Return the calendar up to the end of each budget, and each cell's place in it."""
    codes, _ = pd.factorize(pd.Series(list(zip(cells.time, cells.grain, strict=True))))
    examples = cells.take(np.unique(codes, return_index=True)[1])
    moments = read_moments(examples, calendar, date_order)

    try:
        calendar, places = place_moments(moments, calendar)
    except InputError as error:
        fault = _fault(error, moments[error.position], calendar)
        raise examples.error(error.position, f"{examples.time[error.position]!r} {fault}") from None
    _note_dates_like_months(examples, moments, calendar)
    return calendar, pd.Series(places, dtype=object).to_numpy()[codes]


def _fault(error: InputError, moment: Moment, calendar: Calendar) -> str:
    """Say why a cell's period has no place, and what to do about it in a spreadsheet."""
    if error.kind != "between_periods" or calendar.grain is None:
        return str(error)
    date = pd.Timestamp(moment.date)
    if moment.grain is None and calendar.straddles_months and date.is_month_start:
        return (
            f"looks like a month, but is a date, and no {calendar.unit} of the sales has that "
            f"date. {_MONTH_ADVICE.format(month=date)}"
        )
    return f"{error} Correct it, or check --date-order."


def _note_dates_like_months(cells: Cells, moments: list[Moment], calendar: Calendar) -> None:
    """A spreadsheet stores Nov-13 as 1 November, which may happen to be the date of a week."""
    if not calendar.straddles_months or cells.sheet.title == PLAN_SHEET:
        return
    dated = [cell for cell, moment in enumerate(moments) if moment.grain is None]
    if dated and all(pd.Timestamp(moments[cell].date).is_month_start for cell in dated):
        date = pd.Timestamp(moments[dated[0]].date)
        text = (
            f"{cells.sheet.name}, {cells.address(dated[0])}: {shown(date)} is taken for one "
            f"{calendar.unit}. {_MONTH_ADVICE.format(month=date)}"
        )
        warn(AssumptionWarning(text, kind="plan_period", subject=shown(date)))


def note_whole_periods(periods: Array, calendar: Calendar, file: str) -> None:
    """Say what the budgets of a file cover."""
    note_budgets(periods, calendar, file=file)
