"""A column of dates as codes into a sorted index, and back."""

import re
from contextlib import suppress
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from reconcile.hierarchy import NULL, encode
from reconcile.linalg import Array

_MONTH_FORMATS = ("%b-%y", "%b %y", "%b-%Y", "%b %Y", "%B %Y", "%B-%Y", "%Y-%b", "%Y %b", "%m/%Y")
_MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec"
_PART_FIRST = re.compile(r"([QHPWM]\d+)\W+(.+)", re.IGNORECASE)


def sorted_codes(dates: nw.Series[Any]) -> tuple[Array, pd.Index]:
    if not dates.implementation.is_pandas() and dates.dtype.is_temporal():
        codes, distinct = pd.factorize(dates.to_numpy())
        index = pd.Index(distinct)
        if zone := getattr(dates.dtype, "time_zone", None):
            index = index.tz_localize("UTC").tz_convert(zone)
    else:
        codes, distinct = encode(dates)
        index = as_dates(pd.Index(list(distinct)))
    if (codes == NULL).any():
        raise ValueError(
            f"Column {dates.name!r} has no date in row {np.argmax(codes == NULL)}. Drop that row."
        )
    rank, ordered = pd.factorize(index, sort=True)
    if index.dtype.kind in "OU":
        order = np.array(sorted(range(len(ordered)), key=lambda at: _natural(ordered[at])))
        rank, ordered = np.argsort(order)[rank], ordered[order]
    return rank.astype(np.int32)[codes], ordered


def as_dates(values: pd.Index) -> pd.Index:
    """Turn periods, date objects, ISO text and months by name into timestamps."""
    if isinstance(values, pd.PeriodIndex):
        return values.to_timestamp()
    if values.dtype.kind not in "OU":
        return values
    with suppress(TypeError, ValueError):
        return pd.to_datetime(values, format="ISO8601")
    for spelling in _MONTH_FORMATS:
        with suppress(TypeError, ValueError):
            months = pd.to_datetime(values, format=spelling)
            if "%y" not in spelling or _are_months(months, "-" in spelling):
                return months
    return values.map(str)


def _are_months(months: pd.DatetimeIndex, has_hyphen: bool) -> bool:
    """Tell 'Jan 15' as a month from the same as a day, by whether the months follow each other."""
    steps, numbers = np.diff(np.unique(12 * months.year + months.month)), months.year % 100
    if not numbers.min() or numbers.max() > 31:
        return True
    return has_hyphen if not len(steps) else np.median(steps) <= 6 and numbers.nunique() < 28


def _natural(label: str) -> list[tuple[int, str]]:
    """Order labels by their numbers, with the year of 'Q1 24' first, and months by name."""
    label = _PART_FIRST.sub(r"\2 \1", label) if _PART_FIRST.fullmatch(label) else label
    parts = re.findall(r"[0-9]+|[^\W0-9]+", label)
    months = {name.lower(): number for number, name in enumerate(_MONTHS.split(), 1)}
    return [
        (int(part), "") if part.isdecimal() else (months.get(part[:3].lower(), -1), part)
        for part in parts
    ]


def as_timestamps(dates: pd.Index, *, months: bool = False) -> pd.Index:
    """Read numbers such as 20240131, and with `months` 202401, as dates. Leave any others."""
    if dates.dtype.kind not in "iuf":
        return dates
    for spelling, digits in (("%Y%m%d", 4), ("%Y%m", 2))[: 1 + months]:
        years = np.asarray(dates) // 10**digits
        if years.min() >= 1900 and years.max() <= 2200:
            with suppress(ValueError):
                return pd.to_datetime(dates.astype(np.int64).astype(str), format=spelling)
    return dates


def shown(date: object) -> str:
    return str(date).removesuffix(" 00:00:00")


def dates_like(given: nw.Series[Any], dates: pd.Index) -> nw.Series[Any]:
    """Return new dates in the type of a column. Dates in place of text stay dates."""
    values = pd.Series(dates)
    if given.dtype.is_numeric() and isinstance(dates, pd.DatetimeIndex):
        values = values.dt.strftime("%Y%m" if given.max() < 10**6 else "%Y%m%d").astype(np.int64)
    if not given.implementation.is_pandas():
        import pyarrow as pa

        series = nw.from_arrow(pa.table({"dates": values}), backend=given.implementation)["dates"]
        return series if given.dtype == nw.String else series.cast(given.dtype)
    dtype = given.to_native().dtype
    if isinstance(dtype, pd.PeriodDtype):
        values = values.dt.to_period(dtype.freq)
    elif dtype.kind in "Miuf":
        values = values.astype(dtype)
    return nw.from_native(values, series_only=True)
