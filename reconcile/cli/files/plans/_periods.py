"""Reads the period of a plan's cell as it is written, and places it in the calendar."""

import re

import numpy as np
import pandas as pd

from reconcile._messages import shown, warn
from reconcile._reading import subtotal_of
from reconcile._reading.time import (
    Calendar,
    Grain,
    Moment,
    as_timestamps,
    grain_label,
    month_number,
    period_kind,
    place_moments,
)
from reconcile.cli.files._dates import read_dates
from reconcile.cli.files._period_headers import MONTH_RANGE, OTHER_GRAIN
from reconcile.cli.files._sheet import Sheet
from reconcile.cli.files.plans._cells import PLAN_SHEET, Cells
from reconcile.exceptions import AssumptionWarning, InputError
from reconcile.linalg import Array

_SPELLINGS = "Write it as 2025-03-01, 2025-03, 2025 Q1 or 2025."
_FISCAL_ADVICE = (
    "A fiscal year's name does not say which months it has. Write its first and last months, as in "
    "Apr 2025 to Mar 2026."
)
_HALF_YEAR = re.compile(r"(?<![a-z])H[12](?!\d)", re.IGNORECASE)
_HALF_YEAR_ADVICE = (
    "A half year takes no figure of its own. Plan its quarters or its months, as in 2025 Q1 or "
    "2025-03."
)

_MONTH_ADVICE = (
    "A spreadsheet stores a month as its first day, so for the whole month's budget type "
    "'{month:%Y-%m} with the apostrophe, which keeps it text."
)


def read_moments(cells: Cells, calendar: Calendar, date_order: str | None) -> list[Moment]:
    """Read the period of each of some cells, which should be few and distinct."""
    texts = [subtotal_of(text) or text for text in cells.time]
    grains: list[str | None] = []
    for cell, text in enumerate(texts):
        other = OTHER_GRAIN.fullmatch(_with_fiscal_grain(cells, cell, text))
        if other:
            texts[cell] = other["start"]
        grains.append(_grain_of(cells, cell, other["grain"] if other else cells.grain[cell]))
    if calendar.grain is None:
        return [Moment(_period_number(cells, cell), None) for cell in range(len(texts))]

    dates: dict[int, pd.Timestamp] = {}
    for cell, text in enumerate(texts):
        kind = period_kind(text)
        if kind == "year":
            dates[cell] = pd.Timestamp(int(float(text)), 1, 1)
        if grains[cell] is None and kind not in (None, "day", "label"):
            grains[cell] = kind
    others = [cell for cell in range(len(texts)) if cell not in dates]
    if others:
        dated = cells.take(np.array(others))._replace(time=np.array(texts, dtype=object)[others])
        read = _dates_in_calendar(dated, calendar, date_order)
        if read.tz is not None and calendar.dates.tz is not None:
            read = read.tz_convert(calendar.dates.tz)
        else:
            read = read.tz_localize(None)
        dates |= dict(zip(others, read, strict=True))
    return [Moment(dates[cell], grain) for cell, grain in enumerate(grains)]


def _with_fiscal_grain(cells: Cells, cell: int, text: str) -> str:
    """Respell "Apr 2025 to Mar 2026" as "YS-APR from 2025-04-01". Leave other text as it is."""
    months = MONTH_RANGE.fullmatch(text)
    if months is None:
        return text
    first, last = month_number(months["first"]), month_number(months["last"])
    n_years = int(months["last_year"]) - int(months["first_year"])
    if first is None or last is None or 12 * n_years + last - first != 11:
        fault = f"its period {text!r} is not twelve months, as Apr 2025 to Mar 2026 is."
        raise cells.error(cell, f"{fault} Correct it, or plan each month or quarter.")
    start = pd.Timestamp(int(months["first_year"]), first, 1)
    return f"YS-{start.month_name()[:3].upper()} from {start:%Y-%m-%d}"


def _grain_of(cells: Cells, cell: int, text: str | None) -> str | None:
    if text is None:
        return None
    try:
        Grain.of(text)
    except ValueError:
        fault = f"the grain {text!r} is unknown. Write day, week, month, quarter or year."
        raise cells.error(cell, fault) from None
    return grain_label(text)


def _period_number(cells: Cells, cell: int) -> int:
    text = cells.time[cell]
    if not text.removeprefix("-").isdecimal():
        raise cells.error(cell, f"{text!r} is no period number, as those of the sales are.")
    return int(text)


def _dates_in_calendar(
    cells: Cells, calendar: Calendar, date_order: str | None
) -> pd.DatetimeIndex:
    """Where 01/03/2025 can be read in two ways, take the only one that gives months."""
    try:
        return _read_dates(cells, date_order)
    except InputError as error:
        assert calendar.grain is not None
        if error.kind != "date_order" or not calendar.grain.months:
            raise
        readings = [_read_dates(cells, order) for order in error.orders]
        fitting = [dates for dates in readings if (dates.is_month_start | dates.is_month_end).all()]
        if len(fitting) != 1:
            raise
        return fitting[0]


def _read_dates(cells: Cells, date_order: str | None) -> pd.DatetimeIndex:
    texts = cells.time.tolist()
    sheet = Sheet(cells.sheet.name, pd.DataFrame({"period": texts}, cells.line))
    try:
        (dates,) = read_dates([sheet], "period", date_order)
    except InputError as error:
        if error.kind != "no_date":
            raise
        text = list(dict.fromkeys(texts))[error.position]
        raise cells.error(
            texts.index(text), f"its period {text!r} is no date. {_advice_on(text)}"
        ) from None
    read = as_timestamps(pd.Index(dates.values), must_be_dates=True)
    if not isinstance(read, pd.DatetimeIndex):
        cell = next((cell for cell, text in enumerate(texts) if period_kind(text) == "label"), 0)
        advice = _advice_on(texts[cell])
        raise cells.error(cell, f"its period {texts[cell]!r} is not on the calendar. {advice}")
    return read


def _advice_on(period: str) -> str:
    if re.match(r"FY\W?\d", period, re.IGNORECASE):
        return _FISCAL_ADVICE
    if _HALF_YEAR.search(period):
        return _HALF_YEAR_ADVICE
    return _SPELLINGS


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
