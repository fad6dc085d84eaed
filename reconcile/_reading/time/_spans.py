"""The span of time that each row of a calendar covers, from its grain or from its end."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries import offsets

from reconcile._messages import advice, setting
from reconcile._reading.time._frequency import Cadence
from reconcile._reading.time._grains import Grain, distinct_grains, to_month_edges
from reconcile._reading.time._spellings import as_timestamps
from reconcile._reading.time._zones import DAY, instants, local_days, look_early, may_be_early
from reconcile.linalg import Array, Mask

_LARGEST_CLOCK_CHANGE = pd.Timedelta(hours=2).value


class Periods(NamedTuple):
    """Spans of time. Each array has shape (periods,).

    A period runs from `start` up to, but not including, `stop`. Both are instants, or period
    numbers. `grain` is the label of its kind.
    """

    grain: Array
    start: Array
    stop: Array

    def take(self, which: Mask) -> "Periods":
        """Return some of the periods, by mask or by position."""
        return Periods(self.grain[which], self.start[which], self.stop[which])

    def lengths(self) -> dict[str, float]:
        """Return the mean length of each grain, finest first."""
        means = pd.Series(self.stop - self.start).groupby(self.grain).mean()
        return dict(means.sort_values(kind="stable"))


def periods_by_grain(
    dates: pd.Index, labels: Array, dated_by: str = "auto", are_early: bool | None = None
) -> Periods:
    """Return the periods that have these dates, and grains with these labels.

    `dated_by` says which end of a period its date is. `are_early` is as in `local_days`, or None
    to find it from these dates.
    """
    dates = _require_dates(dates)
    if are_early is None:
        are_early = _guess_early(dates, labels, dated_by)
    grains = distinct_grains(sorted(set(labels)))
    finest = min(grains, key=lambda grain: (grain.length, grain.label))
    is_long = _last_a_day_or_more(labels)
    days = pd.Series(dates.tz_localize(None))
    if is_long.any():
        are_early = are_early and may_be_early(dates[is_long])
        days[is_long] = local_days(dates[is_long], are_early=are_early)
    finest_days = _on_month_edges(pd.DatetimeIndex(days[labels == finest.label]), finest, finest)
    # A coarse row that is dated by its last finest period then has that month's first day.
    last_part = DAY
    if finest.months and finest_days.is_month_start.all():
        last_part = finest.step

    start = np.empty(len(dates), dtype=np.int64)
    stop = np.empty(len(dates), dtype=np.int64)
    for grain in grains:
        rows = labels == grain.label
        if grain.is_subdaily:
            start[rows] = dates[rows].as_unit("ns").asi8
            stop[rows] = start[rows] + grain.length.value
            continue
        dated_days = pd.DatetimeIndex(days[rows])
        begins = _first_days(_on_month_edges(dated_days, grain, finest), grain, dated_by, last_part)
        ends = begins + grain.step
        if finest.is_working_days:  # Each working day runs up to the next.
            begins = next_working_days(begins)
            ends = next_working_days(ends)
        if finest.is_subdaily and dated_by != "end":
            # Hours in UTC meet their local days at those days' own timestamps.
            time_of_day = dates[rows].tz_localize(None) - dated_days
            begins = begins + time_of_day
            ends = ends + time_of_day
        start[rows] = instants(begins, dates.tz)
        stop[rows] = instants(ends, dates.tz)
    if finest.is_subdaily and is_long.any():
        stop[is_long] = _snap_to_starts(stop[is_long], np.unique(start[is_long]))
    return Periods(labels, start, stop)


def find_early(dates: pd.Index, labels: Array, dated_by: str) -> bool | None:
    """Tell whether evening timestamps are the next day's midnight, if the grains show it.

    Months that are stamped on the evening of a month's last day either end there, or begin with the
    next midnight. Those on the evening before may end with it. The right reading is the one in
    which finer rows meet more of their edges.
    """
    dates = _require_dates(dates)
    is_long = _last_a_day_or_more(labels)
    if not is_long.any() or not may_be_early(dates[is_long]):
        return None
    days = local_days(dates[is_long])
    long_labels = labels[is_long]
    grains = distinct_grains(sorted(set(long_labels)))
    is_monthly = np.isin(long_labels, [grain.label for grain in grains if grain.months])
    if is_monthly.any():
        may_be_starts = dated_by != "end" and days[is_monthly].is_month_end.all()
        may_be_ends = dated_by != "start" and (days[is_monthly] + DAY).is_month_end.all()
        if not may_be_starts and not may_be_ends:
            return False
        if dated_by != "auto":
            return True
        met_if_early = _count_met_edges(periods_by_grain(dates, labels, dated_by, True))
        met_if_not = _count_met_edges(periods_by_grain(dates, labels, dated_by, False))
        if met_if_early == met_if_not:
            return None
        return met_if_early > met_if_not
    for grain in grains:
        if grain.is_anchored:
            return not grain.alias.is_on_offset(days[long_labels == grain.label][0])
    return None


def periods_by_end(dates: pd.Index, ends: pd.Index, labels: Array | None) -> Periods:
    """Return the periods from `dates` to `ends`. Without `labels`, their lengths give grains.

    An end is a row's last day, or its last finest period where some rows are their own end.
    """
    are_numbers = dates.dtype.kind in "iuf" and ends.dtype.kind in "iuf"
    if not are_numbers or _count_months_or_days(dates):
        dates = as_timestamps(dates, must_be_dates=True)
        ends = as_timestamps(ends, must_be_dates=True)
    if dates.dtype.kind in "iuf" and ends.dtype.kind in "iuf":
        start = np.asarray(dates, dtype=np.int64)
        stop = np.asarray(ends, dtype=np.int64) + 1
        unit = 1
    elif isinstance(dates, pd.DatetimeIndex) and isinstance(ends, pd.DatetimeIndex):
        start, stop = _instants_to_ends(dates, ends, labels)
        unit = DAY.value
    else:
        raise ValueError(
            "The periods' dates and their ends must both be dates, or both whole numbers."
            + advice(" Check ", setting("time"), " and ", setting("end"), ".")
        )
    if labels is None:
        # The quarter makes months of 28 and of 35 days one grain.
        powers = np.floor(np.log2(np.maximum(stop - start, 1) / unit) + 0.25)
        labels = np.array([f"about {2**power:g} long" for power in powers], dtype=object)
    return Periods(labels, start, stop)


def next_working_days(days: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Move Saturdays and Sundays on to Monday."""
    return days - DAY + offsets.BDay()


def _require_dates(dates: pd.Index) -> pd.DatetimeIndex:
    dates = as_timestamps(dates, must_be_dates=True)
    if not isinstance(dates, pd.DatetimeIndex):
        raise ValueError(
            setting("grain")
            + f" needs dates, not {dates[0]!r}. Convert the column"
            + advice(
                "; or, for period numbers, name a column with each row's last period in ",
                setting("end"),
            )
            + "."
        )
    return dates


def _count_months_or_days(numbers: pd.Index) -> bool:
    """Tell whether numbers have digits after a year. Bare years serve as period numbers."""
    return bool(numbers.min() >= 10**5)


def _last_a_day_or_more(labels: Array) -> Array:
    grains = distinct_grains(sorted(set(labels)))
    return np.isin(labels, [grain.label for grain in grains if not grain.is_subdaily])


def _guess_early(dates: pd.DatetimeIndex, labels: Array, dated_by: str) -> bool:
    are_early = find_early(dates, labels, dated_by)
    if are_early is not None:
        return are_early
    is_long = _last_a_day_or_more(labels)
    return bool(is_long.any()) and look_early(dates[is_long])


def _count_met_edges(periods: Periods) -> int:
    """Count the starts and stops of coarse periods that are those of finest ones too."""
    is_finest = periods.grain == next(iter(periods.lengths()))
    n_starts = np.isin(periods.start[~is_finest], periods.start[is_finest]).sum()
    n_stops = np.isin(periods.stop[~is_finest], periods.stop[is_finest]).sum()
    return int(n_starts + n_stops)


def _on_month_edges(days: pd.DatetimeIndex, grain: Grain, finest: Grain) -> pd.DatetimeIndex:
    """The 30th stands for a month's end, but among calendar days a month may begin then."""
    if grain.months and (finest.months or finest.is_working_days):
        return to_month_edges(days)
    return days


def _first_days(
    days: pd.DatetimeIndex, grain: Grain, dated_by: str, last_part: pd.Timedelta | pd.DateOffset
) -> pd.DatetimeIndex:
    """Return the first day of each period. `last_part` leads from an end's date past the end."""
    if grain.is_anchored:
        return grain.first_days(days)
    if grain.months:
        if dated_by == "end" or (dated_by == "auto" and days.is_month_end.all()):
            return days + last_part - grain.step
        return days
    if dated_by == "end":
        return days + DAY - grain.step
    return days


def _snap_to_starts(stops: Array, starts: Array) -> Array:
    """Where the zone is lost, a clock change shows only in when the next period begins."""
    following = np.searchsorted(starts, stops - _LARGEST_CLOCK_CHANGE)
    nearest = starts[np.minimum(following, len(starts) - 1)]
    return np.where(np.abs(nearest - stops) <= _LARGEST_CLOCK_CHANGE, nearest, stops)


def _instants_to_ends(
    dates: pd.DatetimeIndex, ends: pd.DatetimeIndex, labels: Array | None
) -> tuple[Array, Array]:
    """Return the start and the stop of each period, whose end lasts as long as a finest period."""
    if (dates.tz is None) != (ends.tz is None):
        ends = ends.tz_localize(dates.tz)
    begins = dates.tz_localize(None)
    lasts = ends.tz_localize(None)
    stops = lasts.normalize() + DAY
    finest_dates = dates[begins == lasts].unique().sort_values()
    cadence = Cadence("day", 1)
    if len(finest_dates) > 1:
        cadence = Cadence.of(finest_dates)

    if cadence.unit == "nanosecond":
        kinds = begins != lasts if labels is None else labels
        ends_are_days = pd.Series(lasts == lasts.normalize()).groupby(kinds).transform("all")
        after_last_period = ends.as_unit("ns").asi8 + cadence.step
        stop = np.where(ends_are_days, instants(stops, dates.tz), after_last_period)
        return dates.as_unit("ns").asi8, stop
    if cadence.unit == "month":
        begins = begins.to_period("M").to_timestamp()
        last_months = lasts.to_period("M").to_timestamp()
        is_last_day = lasts.is_month_end & ~finest_dates.is_month_end.all()
        after_last_month = last_months + pd.DateOffset(months=1)
        stops = after_last_month.where(
            is_last_day, last_months + pd.DateOffset(months=cadence.step)
        )
    elif cadence.unit == "weekday":
        begins = next_working_days(begins.normalize())
        stops = next_working_days(stops)
    elif cadence.step % 7 == 0:  # A week runs on to the day on which the next begins.
        first_day = finest_dates[0].tz_localize(None).normalize()
        stops = stops + DAY * ((first_day - stops).days % cadence.step)
    return instants(begins.normalize(), dates.tz), instants(stops, dates.tz)
