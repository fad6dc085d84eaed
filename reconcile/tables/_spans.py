"""The span of time that each row covers, from its grain or its end."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile.hierarchy import first_rows, group_ids
from reconcile.linalg import Array, Mask
from reconcile.tables._calendar import Calendar
from reconcile.tables._dates import as_timestamps
from reconcile.tables._grains import DAY, EARLIEST_EVENING, Grain, instants, local_days, look_early
from reconcile.tables._rows import Rows

_CLOCK_CHANGE = 2 * 3600 * 10**9


class Periods(NamedTuple):
    """Spans of time, each from `start` up to `stop`, with the label of its grain."""

    grain: Array
    start: Array
    stop: Array

    def take(self, at: Mask) -> "Periods":
        return Periods(self.grain[at], self.start[at], self.stop[at])

    def grains(self) -> dict[str, float]:
        """Return the usual length of each grain, finest first."""
        lengths = pd.Series(self.stop - self.start).groupby(self.grain).mean()
        return dict(lengths.sort_values(kind="stable"))


def spans_of(rows: Rows, dated_by: str) -> tuple[Array, Periods]:
    """Return each row's period, and the distinct periods."""
    parts = [part.codes for part in (rows.time, rows.kind, rows.end) if part is not None]
    of_row = group_ids(np.array(parts))
    first = first_rows(of_row)
    dates = rows.time.values[rows.time.codes[first]]
    labels = (
        None
        if rows.kind is None
        else rows.kind.values.to_numpy(dtype=object)[rows.kind.codes[first]]
    )
    if rows.end is not None:
        start, stop = _to_ends(dates, rows.end.values[rows.end.codes[first]], labels)
    else:
        assert labels is not None
        start, stop = spans_of_dates(dates, labels, dated_by)
    if (stop <= start).any():
        raise ValueError(
            f"{rows.described(first[np.argmax(stop <= start)])} ends before it begins. Check end=."
        )
    if labels is None:  # Months of 28 and of 35 days are one grain.
        unit = DAY.value if isinstance(rows.time.values, pd.DatetimeIndex) else 1
        size = np.floor(np.log2((stop - start) / unit) + 0.25)
        labels = np.array([f"about {2**power:g} long" for power in size], dtype=object)
    return of_row, Periods(labels, start, stop)


def spans_of_dates(dates: pd.Index, labels: Array, dated_by: str) -> tuple[Array, Array]:
    dates, grains = as_timestamps(dates, months=True), [Grain.of(label) for label in set(labels)]
    if not isinstance(dates, pd.DatetimeIndex):
        raise ValueError(
            f"grain= needs dates, not {dates[0]!r}. Convert the column; or, for period numbers, "
            "name a column with each row's last period in end=."
        )
    finest = min(grains, key=lambda grain: (grain.length, grain.label))
    start, stop = np.empty((2, len(dates)), dtype=np.int64)
    is_long = ~np.isin(labels, [grain.label for grain in grains if grain.is_subdaily])
    days = pd.Series(dates.tz_localize(None))
    if is_long.any():
        are_early = _are_early(dates[is_long], labels[is_long], grains, dated_by)
        days[is_long] = local_days(dates[is_long], are_early=are_early)
    is_by_months = finest.months and days[labels == finest.label].dt.is_month_start.all()
    for grain in grains:
        at = labels == grain.label
        own = pd.DatetimeIndex(days[at])
        if grain.is_subdaily:
            start[at] = dates[at].as_unit("ns").asi8
            stop[at] = start[at] + grain.length.value
            continue
        if grain.is_anchored:
            begins = grain.around(own)
        elif grain.months and (
            dated_by == "end" or (dated_by == "auto" and own.is_month_end.all())
        ):
            begins = own + (finest.step if is_by_months else DAY) - grain.step
        else:
            begins = own + DAY - grain.step if dated_by == "end" else own
        ends = begins + grain.step
        if finest.alias.rule_code == "B":  # Each working day runs up to the next.
            begins, ends = (
                pd.DatetimeIndex([finest.alias.rollforward(day) for day in one])
                for one in (begins, ends)
            )
        # Hours in UTC meet their local days at those days' own timestamps.
        is_shifted = finest.is_subdaily and dated_by != "end"
        shift = dates[at].tz_localize(None) - own if is_shifted else pd.Timedelta(0)
        start[at], stop[at] = (instants(one + shift, dates.tz) for one in (begins, ends))
    if finest.is_subdaily and is_long.any():
        stop[is_long] = _snapped(stop[is_long], np.unique(start[is_long]))
    return start, stop


def _are_early(dates: pd.DatetimeIndex, labels: Array, grains: list[Grain], dated_by: str) -> bool:
    """Tell whether these are local midnights, stored as the evening before."""
    if dates[0].hour < EARLIEST_EVENING or dates[0].minute == 59:
        return False
    days = local_days(dates)
    monthly = days[np.isin(labels, [grain.label for grain in grains if grain.months])]
    if len(monthly):
        return bool(dated_by != "end" and monthly.is_month_end.all())
    for grain in grains:
        if grain.is_anchored and (labels == grain.label).any():
            return not grain.alias.is_on_offset(days[labels == grain.label][0])
    return look_early(dates)


def _snapped(stops: Array, starts: Array) -> Array:
    """Where the zone is lost, a clock change shows only in when the next period begins."""
    nearest = starts[np.minimum(np.searchsorted(starts, stops - _CLOCK_CHANGE), len(starts) - 1)]
    return np.where(np.abs(nearest - stops) <= _CLOCK_CHANGE, nearest, stops)


def _to_ends(dates: pd.Index, ends: pd.Index, labels: Array | None) -> tuple[Array, Array]:
    """An end is a row's last day, or its last finest period where some rows are their own end."""
    dates, ends = as_timestamps(dates, months=True), as_timestamps(ends, months=True)
    if dates.dtype.kind in "iuf" and ends.dtype.kind in "iuf":
        return np.asarray(dates, dtype=np.int64), np.asarray(ends, dtype=np.int64) + 1
    if not isinstance(dates, pd.DatetimeIndex) or not isinstance(ends, pd.DatetimeIndex):
        raise ValueError(
            "The columns in time= and end= must both hold dates, or both whole numbers."
        )
    if (dates.tz is None) != (ends.tz is None):
        ends = ends.tz_localize(dates.tz)
    wall, last = dates.tz_localize(None), ends.tz_localize(None)
    finest, stop = dates[wall == last].unique().sort_values(), last.normalize() + DAY
    calendar = Calendar.of_dates(finest) if len(finest) > 1 else Calendar("day", 1)
    if calendar.unit == "nanosecond":
        is_day = (
            pd.Series(last == last.normalize())
            .groupby(labels if labels is not None else wall != last)
            .transform("all")
        )
        by_period = ends.as_unit("ns").asi8 + calendar.step
        return dates.as_unit("ns").asi8, np.where(is_day, instants(stop, dates.tz), by_period)
    if calendar.unit == "month":
        wall, stop = (pd.DatetimeIndex(one.to_period("M").to_timestamp()) for one in (wall, last))
        is_whole = last.is_month_end & ~finest.is_month_end.all()
        stop = (stop + pd.DateOffset(months=1)).where(
            is_whole, stop + pd.DateOffset(months=calendar.step)
        )
    elif calendar.unit == "weekday":
        wall, stop = (one - DAY + pd.offsets.BDay() for one in (wall.normalize(), stop))
    elif calendar.step % 7 == 0:
        stop += DAY * ((finest[0].tz_localize(None).normalize() - stop).days % calendar.step)
    return instants(wall.normalize(), dates.tz), instants(stop, dates.tz)
