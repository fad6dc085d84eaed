"""A data frame's column of times to codes, and new dates back to that column's type."""

import re
from contextlib import suppress
from datetime import datetime
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from reconcile._frames import label_text, label_texts
from reconcile._messages import add_context, advice, setting
from reconcile._reading.time._coded import Coded
from reconcile._reading.time._columns import Spelling, TimeCells, read_time_cells
from reconcile._reading.time._labels import in_time_order
from reconcile._reading.time._numbers import as_numbers, as_timestamps, end_in_years
from reconcile._reading.time._spellings import moment_of, tidy
from reconcile.exceptions import AssumptionWarning, InputError
from reconcile.hierarchy import NULL, encode
from reconcile.linalg import Array

_ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d(?:[ T][\d:.]+(?P<offset>Z|[-+][\d:]+)?)?")
_ADVICE = {
    "date_order": " Convert the column that time= names, as with pd.to_datetime and dayfirst=.",
    "no_date": " Correct it, or convert the column that time= names with pd.to_datetime.",
}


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
