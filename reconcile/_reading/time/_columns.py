"""What a whole column of times is: dates, period numbers or labels, and in which order of parts."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile._messages import RecordedAssumption, shown, warn
from reconcile._reading.time._cadence import Cadence
from reconcile._reading.time._labels import are_labels
from reconcile._reading.time._numbers import are_monthly_serials, as_timestamps
from reconcile._reading.time._spellings import (
    MONTH_AND_TWO_DIGITS,
    THREE_NUMBERS,
    Cell,
    moment_of,
    tidy,
)
from reconcile._reading.time._zones import in_zone, zone_of
from reconcile.exceptions import AssumptionWarning, InputError

_FIRST_PART = {"dmy": "day", "mdy": "month", "ymd": "year"}
_FEWEST_TO_SHOW_A_STEP = 6  # Fewer dates are evenly spaced by chance too often.
_LEAST_FILLED = 0.5  # Dates that fill less of their own grid than this have no steady step.


@dataclass(frozen=True)
class Spelling:
    """What the first table settled about how times are written. Later tables are read by it.

    Attributes
    ----------
    order : {"dmy", "mdy", "ymd"} or None
        The order of the parts in such dates as 03/04/2024.
    has_short_years : bool
        Whether such text as "Jan 15" is known to be a month, and not a day.
    """

    order: str | None = None
    has_short_years: bool = False


class TimeCells(NamedTuple):
    """The distinct values of one table's time column. Messages begin with its `place`."""

    place: str
    cells: list[Cell]

    @staticmethod
    def of(place: str, values: pd.Index) -> "TimeCells":
        return TimeCells(place, [tidy(value) for value in values])


class _Dates(NamedTuple):
    """A column that has been read as dates, with its parts in `order`."""

    moments: list[datetime]
    order: str


def read_time_cells(
    columns: list[TimeCells], name: str, settled: Spelling, *, forced_order: str | None = None
) -> tuple[list[pd.Index], Spelling]:
    """Read the column `name` of one or more tables: as timestamps, period numbers or labels.

    Where a table's own dates do not show whether the day or the month is first, those of the others
    may, or the `settled` spelling. This returns an index for each column, in the order of its
    cells, and the spelling that they settle.

    An `InputError` has the kind "no_date", with the `column` and the `position` of the cell; or
    "date_order", with the two `orders` that fit.
    """
    every_cell = [cell for column in columns for cell in column.cells]
    if all(isinstance(cell, int) for cell in every_cell):
        return _read_numbers(columns, name), settled
    has_short_years = all(MONTH_AND_TWO_DIGITS.fullmatch(str(cell)) for cell in every_cell)
    if not (has_short_years and settled.has_short_years) and are_labels(every_cell):
        text = f"In {name!r}, {str(every_cell[0])!r} and the like are kept as labels, not dates."
        warn(RecordedAssumption(text, kind="labels", subject=name, override="time"))
        labels = [pd.Index(map(str, column.cells), dtype=object) for column in columns]
        return labels, settled

    all_dates = _read_dates(columns, name, settled.order, forced_order)
    zone = zone_of([dates.moments for dates in all_dates], name)
    indexes = []
    order = settled.order
    for column, dates in zip(columns, all_dates, strict=True):
        indexes.append(in_zone(dates.moments, zone, f"{column.place}, column {name!r}"))
        if _depends_on_order(column.cells[0]):
            order = order or dates.order
    return indexes, Spelling(order, has_short_years or settled.has_short_years)


def _read_numbers(columns: list[TimeCells], name: str) -> list[pd.Index]:
    """Keep whole numbers as period numbers, unless they plainly are dates."""
    numbers = [pd.Index(column.cells, dtype=np.int64) for column in columns]
    every_number = numbers[0].append(numbers[1:])
    dates = as_timestamps(every_number)
    if not isinstance(dates, pd.DatetimeIndex):
        return numbers
    if are_monthly_serials(every_number):
        text = (
            f"The numbers in {name!r} are a spreadsheet's day numbers: {every_number[0]} is "
            f"{shown(dates[0])}."
        )
        warn(RecordedAssumption(text, kind="day_numbers", subject=name, override="time"))
    return [as_timestamps(part, must_be_dates=True).as_unit("us") for part in numbers]


def _read_dates(
    columns: list[TimeCells], name: str, settled_order: str | None, forced_order: str | None
) -> list[_Dates]:
    orders = ["dmy", "mdy"]
    if forced_order is not None:
        orders = [forced_order]
    elif settled_order == "ymd":
        orders = ["dmy", "mdy", "ymd"]
    readings = [
        _fitting_readings(column, number, name, orders) for number, column in enumerate(columns)
    ]
    shared_orders = set(orders).intersection(*readings)
    all_dates = []
    for column, by_order in zip(columns, readings, strict=True):
        if forced_order is not None:
            dates = _Dates(by_order[forced_order], forced_order)
        elif settled_order in by_order:
            dates = _Dates(by_order[settled_order], settled_order)
        else:
            candidates = {order: by_order[order] for order in sorted(shared_orders or by_order)}
            dates = _choose_order(column, name, candidates)
        all_dates.append(dates)
    return all_dates


def _fitting_readings(
    column: TimeCells, number: int, name: str, orders: list[str]
) -> dict[str, list[datetime]]:
    """Return a column's moments under each order in which every cell is a date."""
    readings = {}
    failures = []
    first_moments = [moment_of(cell, orders[0]) for cell in column.cells]
    has_order = any(_depends_on_order(cell) for cell in column.cells)
    for order in orders:
        moments = first_moments
        if has_order and order != orders[0]:
            moments = [moment_of(cell, order) for cell in column.cells]
        if None in moments:
            failures.append((moments.count(None), moments.index(None)))
        else:
            readings[order] = [moment for moment in moments if moment is not None]
    if readings:
        return readings
    n_failed, position = min(failures, key=lambda failure: failure[0])
    raise InputError(
        f"{str(column.cells[position])[:40]!r} is not a date like the others.",
        kind="no_date",
        subject=name,
        column=number,
        position=position,
        n_failed=n_failed,
    )


def _choose_order(column: TimeCells, name: str, readings: dict[str, list[datetime]]) -> _Dates:
    """Take the only reading that fits, or the only one with a steady step. Otherwise ask."""
    order, moments = next(iter(readings.items()))
    rivals = {rival: other for rival, other in readings.items() if other != moments}
    year_first = _read_with_year_first(column.cells, moments)
    if year_first is not None and year_first != moments:
        raise _order_error(column, name, _Dates(moments, order), _Dates(year_first, "ymd"))
    example = column.cells[0]
    if not rivals:
        _record_reading(column, name, _Dates(moments, order))
        return _Dates(moments, order)
    steady = [order for order, moments in readings.items() if _has_steady_step(moments)]
    if len(steady) != 1:
        rival, other = next(iter(rivals.items()))
        raise _order_error(column, name, _Dates(moments, order), _Dates(other, rival))
    text = (
        f"{column.place}: dates such as {example!r} are taken to have the {_FIRST_PART[steady[0]]} "
        "first, as only then are they evenly spaced. If not, write them as 2024-03-31."
    )
    warn(AssumptionWarning(text, kind="date_order", subject=name, override="time"))
    return _Dates(readings[steady[0]], steady[0])


def _record_reading(column: TimeCells, name: str, dates: _Dates) -> None:
    """Say which part of a date is which, where only the whole column has shown that."""
    example = column.cells[0]
    if _depends_on_order(example):
        reading = f"dates such as {example!r} have the {_FIRST_PART[dates.order]} first"
    elif MONTH_AND_TWO_DIGITS.fullmatch(str(example)):
        reading = f"{example!r} is read as {dates.moments[0]:%B %Y}"
    else:
        return
    text = f"{column.place}: {reading}."
    warn(RecordedAssumption(text, kind="date_order", subject=name, override="time"))


def _order_error(column: TimeCells, name: str, first: _Dates, second: _Dates) -> InputError:
    differs = [left != right for left, right in zip(first.moments, second.moments, strict=True)]
    cell = column.cells[differs.index(True)]
    first_ranks = np.argsort(np.array(first.moments, dtype=object))
    second_ranks = np.argsort(np.array(second.moments, dtype=object))
    return InputError(
        f"{column.place}: the date {cell!r} may have the {_FIRST_PART[first.order]} or the "
        f"{_FIRST_PART[second.order]} first, and no other date settles it.",
        kind="date_order",
        subject=name,
        orders=(first.order, second.order),
        sort_alike=bool((first_ranks == second_ranks).all()),
    )


def _depends_on_order(cell: Cell) -> bool:
    match = THREE_NUMBERS.fullmatch(str(cell))
    return match is not None and len(match["first"]) < 4


def _has_steady_step(moments: list[datetime]) -> bool:
    dates = pd.DatetimeIndex([moment.replace(tzinfo=None) for moment in moments])
    days = dates.normalize().unique().sort_values()
    if len(days) < _FEWEST_TO_SHOW_A_STEP:
        return False
    with suppress(ValueError):
        numbers = Cadence.of(days).period_numbers(days)
        return bool(len(days) / (np.ptp(numbers) + 1) >= _LEAST_FILLED)
    return False


def _read_with_year_first(cells: list[Cell], moments: list[datetime]) -> list[datetime] | None:
    """Return the reading of 24/01/31 as a date in 2024, if it is more likely than `moments`."""
    if not all(re.match(r"\d\d[-/]\d\d[-/]\d\d\b", str(cell)) for cell in cells):
        return None
    year_first = [moment for cell in cells if (moment := moment_of(cell, "ymd"))]
    if len(year_first) == len(cells) and _oddness(year_first) < _oddness(moments):
        return year_first
    return None


def _oddness(moments: list[datetime]) -> tuple[int, int]:
    """Rank a reading by how many years it spans, and then by how far from today it ends."""
    years = [moment.year for moment in moments]
    return max(years) - min(years), abs(max(years) - date.today().year)
