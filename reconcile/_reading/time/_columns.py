"""What a whole column of times is: dates, period numbers or labels. From it to codes, and back."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from reconcile._frames import label_text, label_texts
from reconcile._messages import RecordedAssumption, add_context, advice, setting, shown, warn
from reconcile._reading.time._coded import Coded
from reconcile._reading.time._frequency import Cadence
from reconcile._reading.time._spellings import (
    MONTH_AND_TWO_DIGITS,
    THREE_NUMBERS,
    Cell,
    are_labels,
    are_monthly_serials,
    as_numbers,
    as_timestamps,
    end_in_years,
    in_time_order,
    moment_of,
    tidy,
)
from reconcile._reading.time._zones import in_zone, zone_of
from reconcile.exceptions import AssumptionWarning, InputError
from reconcile.hierarchy import NULL, encode
from reconcile.linalg import Array

_FIRST_PART = {"dmy": "day", "mdy": "month", "ymd": "year"}
_FEWEST_TO_SHOW_A_STEP = 6  # Fewer dates are evenly spaced by chance too often.
_LEAST_FILLED = 0.5  # Dates that fill less of their own grid than this have no steady step.

_ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d(?:[ T][\d:.]+(?P<offset>Z|[-+][\d:]+)?)?")
_ADVICE = {
    "date_order": " Convert the column that time= names, as with pd.to_datetime and dayfirst=.",
    "no_date": " Correct it, or convert the column that time= names with pd.to_datetime.",
}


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


def read_time_column(column: nw.Series[Any], settled: Spelling) -> tuple[Coded, Spelling]:
    """Read a column of dates, period numbers or labels. Also return the spelling it settles."""
    codes, distinct = _distinct_values(column)
    is_null = codes == NULL
    if is_null.any():
        raise ValueError(
            f"Column {column.name!r} has no date in row {is_null.argmax()}. Drop that row."
        )
    coded, spelling = read_time_values(distinct, str(column.name), settled)
    if coded.doubt_of_order is not None and nw.is_ordered_categorical(column):
        coded = _in_order_of_categories(distinct, column, coded)
    return coded._replace(codes=coded.codes[codes]), spelling


def read_time_values(values: pd.Index, name: str, settled: Spelling) -> tuple[Coded, Spelling]:
    """Read and sort distinct values. There is a code for each, and two spellings may share one."""
    if isinstance(values, pd.PeriodIndex):
        return _sorted(values.to_timestamp()), settled
    if values.dtype.kind in "iu":
        return _as_numbers(values, name), settled
    if values.dtype.kind not in "OU":
        return _sorted(values), settled
    iso_dates = _read_iso(values)
    if iso_dates is not None:
        return _sorted(iso_dates), settled
    cells = TimeCells.of(f"Column {name!r}", values)
    try:
        (times,), spelling = read_time_cells([cells], name, settled)
    except InputError as error:
        return _as_doubtful_labels(values, name, error), settled
    if times.dtype.kind == "O":
        return _as_labels(values, name), spelling
    if times.dtype.kind == "i":
        return _as_numbers(times, name), spelling
    return _sorted(times), spelling


def is_at(column: Coded, time: object, settled: Spelling) -> Array:
    """Mark the rows at a `time` that a user gives, in any form that the column could have."""
    values = column.values
    if not isinstance(values, pd.DatetimeIndex):
        is_equal = np.array(label_texts(values), dtype=object) == label_text(time).strip()
        return is_equal[column.codes]
    cell = tidy(time)
    moment = moment_of(cell, settled.order or "mdy")
    if isinstance(cell, int):
        moment = as_timestamps(pd.Index([cell]), must_be_dates=True)[0]
    if not isinstance(moment, datetime):
        raise ValueError(f"{time!r} is no date. Write it as 2024-03-31.")
    if moment.tzinfo is None:
        values = values.tz_localize(None)
    return np.asarray(values == moment)[column.codes]


def write_like(given: nw.Series[Any], dates: pd.Index) -> nw.Series[Any]:
    """Return new dates in the type of a column. Dates in place of text stay dates."""
    if given.dtype.is_numeric() and isinstance(dates, pd.DatetimeIndex):
        dates = as_numbers(dates, given.max())
    values = pd.Series(dates)
    keeps_type = given.dtype != nw.String and _fits_type(dates, given)
    if not given.implementation.is_pandas():
        import pyarrow as pa

        series = nw.from_arrow(pa.table({"dates": values}), backend=given.implementation)["dates"]
        if keeps_type and given.dtype not in (nw.Categorical, nw.Enum):
            return series.cast(given.dtype)
        return series
    dtype = given.to_native().dtype
    if isinstance(dtype, pd.PeriodDtype):
        values = values.dt.to_period(dtype.freq)
    elif keeps_type and dtype.kind in "Miuf":
        values = values.astype(dtype)
    return nw.from_native(values, series_only=True)


def _fits_type(dates: pd.Index, given: nw.Series[Any]) -> bool:
    """Tell whether period numbers are small enough for a column of small integers."""
    if not given.dtype.is_integer():
        return True
    return bool(dates.max() <= np.iinfo(str(given.dtype).lower()).max)


def _distinct_values(column: nw.Series[Any]) -> tuple[Array, pd.Index]:
    if column.implementation.is_pandas() or not column.dtype.is_temporal():
        codes, distinct = encode(column)
        return codes, pd.Index(list(distinct))
    codes, distinct = pd.factorize(column.to_numpy())
    index = pd.Index(distinct)
    if isinstance(column.dtype, nw.Datetime) and column.dtype.time_zone:
        index = index.tz_localize("UTC").tz_convert(column.dtype.time_zone)
    return codes, index


def _read_iso(values: pd.Index) -> pd.DatetimeIndex | None:
    """Read ISO dates that share one offset, for which pandas is far quicker than we are."""
    matches = [_ISO_DAY.fullmatch(str(value)) for value in values]
    offsets = {match["offset"] for match in matches if match}
    if all(matches) and len(offsets) == 1:
        with suppress(TypeError, ValueError):
            return pd.to_datetime(values, format="ISO8601")
    return None


def _sorted(times: pd.Index) -> Coded:
    codes, distinct = pd.factorize(times, sort=True)
    return Coded(codes.astype(np.int32), distinct)


def _as_numbers(values: pd.Index, name: str) -> Coded:
    numbers = _sorted(values.astype(np.int64))  # Counting on in int8 would overflow.
    if not end_in_years(numbers.values):
        return numbers
    doubt = InputError(
        f"The numbers in {name!r}, such as {values[0]}, look like dates with the year last, which "
        "do not sort in time. Convert the column"
        + advice(" that ", setting("time"), " names")
        + " to dates.",
        kind="year_last",
        subject=name,
        override="time",
    )
    return numbers._replace(doubt_of_dates=doubt, doubt_of_order=doubt)


def _in_order_of_categories(values: pd.Index, column: nw.Series[Any], coded: Coded) -> Coded:
    """Sort distinct labels as the user has ordered them."""
    categories = pd.Index(map(str, column.cat.get_categories().to_list()), dtype=object)
    labels = categories[categories.isin(values.map(str))]
    return Coded(labels.get_indexer(values.map(str)), labels, coded.doubt_of_dates)


def _as_labels(values: pd.Index, name: str) -> Coded:
    texts = values.map(str)
    ordered, is_sure = in_time_order(set(texts))
    labels = pd.Index(ordered, dtype=object)
    coded = Coded(labels.get_indexer(texts).astype(np.int32), labels)
    if is_sure:
        return coded
    guess = AssumptionWarning(
        f"The labels in {name!r} do not show their order in time. They are taken to run from "
        f"{labels[0]!r} to {labels[-1]!r}."
        + advice(" If not, give ", setting("time"), " a column of dates or period numbers."),
        kind="label_order",
        subject=name,
        override="time",
    )
    return coded._replace(doubt_of_order=guess)


def _as_doubtful_labels(values: pd.Index, name: str, error: InputError) -> Coded:
    """Keep text as labels, with the reason why it is not dates."""
    labels = _as_labels(values, name)
    if error.kind == "no_date":
        if 2 * error.n_failed > len(values):  # These were never meant as dates.
            return labels
        add_context(error, before=f"Column {name!r}: ")
    add_context(error, after=_ADVICE.get(error.kind, ""))
    error.override = "time"
    if error.kind == "date_order" and error.sort_alike:
        return _in_order_of_dates(values, name, error)
    return labels._replace(doubt_of_dates=error, doubt_of_order=error)


def _in_order_of_dates(values: pd.Index, name: str, error: InputError) -> Coded:
    """Sort labels by one of their two readings as dates, since both give the same order."""
    cells = TimeCells.of(f"Column {name!r}", values)
    (times,), _ = read_time_cells([cells], name, Spelling(), forced_order=error.orders[0])
    codes = _sorted(times).codes
    first_spellings = np.unique(codes, return_index=True)[1]
    return Coded(codes, values[first_spellings].astype(object), doubt_of_dates=error)
