"""Counts dates in finest periods, and finds the cycles."""

from collections.abc import Callable
from math import lcm
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from reconcile._messages import counted, warn
from reconcile.linalg import Array, require_memory
from reconcile.tables._dates import as_timestamps
from reconcile.tables._grains import local_days, local_range
from reconcile.tables._rows import Rows

_SHORTEST_MONTH = 26  # Days between the first, or the last, working days of two months.
_DAY = 86_400 * 10**9


class Calendar(NamedTuple):
    """A finest period is `step` units: month, weekday, day, nanosecond, yyyymm or number."""

    unit: str
    step: int

    @staticmethod
    def of(rows: Rows) -> "Calendar":
        order = rows.order
        dates = rows.time.values if order is None else rows.time.take(order == 1).values
        if len(dates) < 2:
            raise ValueError("Finding the cycles takes rows of order 1 at two or more dates.")
        return Calendar.of_dates(dates)

    @staticmethod
    def of_dates(dates: pd.Index) -> "Calendar":
        unit = _unit(as_timestamps(dates))
        return Calendar(unit, int(np.gcd.reduce(np.diff(_ticks(dates, unit)))))

    def ticks(self, dates: pd.Index) -> Array:
        return _ticks(dates, self.unit)

    def periods(self, rows: Rows) -> Array:
        """Return each row's date as a count of finest periods."""
        dates = rows.time.values
        ticks = self.ticks(dates)
        periods, offsets = np.divmod(ticks - ticks[0] % self.step, self.step)
        if offsets.any():
            raise ValueError(
                f"The dates {dates[0]} and {dates[np.argmax(offsets != 0)]} are not a "
                "whole number of finest periods apart. Date each row by one of the periods that "
                "it covers."
            )
        return periods[rows.time.codes]

    def between(self, first: Any, last: Any) -> pd.Index:
        """Return every date from one to the other."""
        count = np.diff(self.ticks(pd.Index([first, last]))).item() // self.step + 1
        require_memory(
            4 * count, f"Filling {count:,} dates from {first} to {last}", "Check the dates."
        )
        if self.unit == "number":
            return pd.Index(first + self.step * np.arange(count))
        start = as_timestamps(pd.Index([first]), months=True)[0]
        step = {
            "nanosecond": pd.Timedelta(self.step),
            "day": pd.DateOffset(days=self.step),
            "weekday": pd.offsets.BDay(self.step),
        }.get(self.unit) or (
            pd.offsets.MonthEnd(self.step)
            if start.is_month_end
            else pd.DateOffset(months=self.step)
        )
        return local_range(start, step, count)

    def require_steady_clock(self, dates: pd.Index, period: int, advice: str) -> None:
        """Refuse to count whole days in hours, where a day has 23 or 25."""
        if self.unit != "nanosecond" or self.step * period % _DAY or dates.tz is None:
            return
        offsets = dates.tz_localize(None).as_unit("ns").asi8 - dates.as_unit("ns").asi8
        if len(changes := np.flatnonzero(np.diff(offsets))):
            raise ValueError(
                f"The clock changes on {dates[changes[0] + 1].date()}, so local days are not all "
                f"equally long. {advice}; or convert the dates to a zone with no clock change."
            )


class Dating(NamedTuple):
    """Whether coarse rows have the date of their "start" or "end", and one such date."""

    side: str
    order: int
    period: int


def dating_of(
    periods: Array, order: Array, seen: Dating | None, misfit: Callable[[str], float] | None
) -> Dating | None:
    """Find which end dates a coarse row: by what `fit` saw, by the actuals, or by the dates."""
    if not (order == 1).any() or order.max() == 1:
        return seen
    top, first, last = order.argmax(), periods[order == 1].min(), periods[order == 1].max()
    if seen and seen.order == order[top] and (periods[top] - seen.period) % seen.order == 0:
        return seen
    starts = {"start": periods[order > 1], "end": (periods - order + 1)[order > 1]}
    ends = {side: at + order[order > 1] - 1 for side, at in starts.items()}
    misfits = {side: misfit(side) if misfit else np.nan for side in starts}
    for fits in (
        lambda side: 3 * misfits[side] < np.nanmax([0.0, *misfits.values()]),
        lambda side: starts[side].min() >= first and ends[side].max() <= last,
        lambda side: starts[side].min() == first,
        lambda side: seen is not None and side == seen.side,
        lambda side: ends[side].max() == last,
    ):
        if len(sides := [side for side in starts if fits(side)]) == 1:
            return Dating(sides[0], int(order[top]), int(periods[top]))
    raise ValueError(
        "The dates do not show whether a coarse row has the date of its first or of its last "
        "finest period. Pass dated_by='start' or dated_by='end'."
    )


def cycles(
    periods: Array, rows: Rows, period: int, dated_by: str, *, is_history: bool
) -> tuple[Array, Array]:
    """Return each row's cycle, and its slot among those of its order.

    Coarse rows fix where cycles begin. As far as they do not, history ends with a whole cycle
    and forecasts begin with one. A leading part-cycle of history is cycle −1.
    """
    order = rows.order
    assert order is not None
    by_end = periods - order + 1
    if not is_history and (skipped := np.diff(np.unique(periods[order == 1])) - 1).any():
        warn(
            f"The forecasts' dates skip {counted(skipped.sum(), 'finest period')}, which their "
            "sums leave room for. If none is missing, number the periods 1, 2, 3, ... instead."
        )
    start = by_end if dated_by == "end" else periods
    orders, first_of_order = np.unique(order, return_index=True)
    phases = np.arange(span := lcm(*orders.tolist()))
    fits = ((start[first_of_order, None] - phases) % orders[:, None] == 0).sum(axis=0)
    phase = phases[fits.argmax()]
    if (wrong := (start - phase) % order != 0).any():
        raise ValueError(
            f"The period of {rows.described(int(wrong.argmax()))} does not line up with those of "
            "the other rows. Date every row by its first finest period, or every row by its last."
        )
    if is_history:
        end = (start + order).max()
        end += (phase - end) % span
        begin = end - (end - start.min()) // period * period
    else:
        begin = start.min() - (start.min() - phase) % span
    cycle, within = np.divmod(start - begin, period)
    return cycle, within // order


def _unit(dates: pd.Index) -> str:
    if not isinstance(dates, pd.DatetimeIndex):
        if dates.dtype.kind not in "iuf" or (np.asarray(dates) % 1).any():
            raise ValueError(f"Finding the cycles takes dates or whole numbers, not {dates[0]!r}.")
        years, months = np.divmod(np.asarray(dates), 100)
        is_monthly = np.all((years >= 1900) & (years <= 2200) & (months >= 1) & (months <= 12))
        return "yyyymm" if is_monthly else "number"
    local = dates.tz_localize(None)
    if (local - local.normalize()).nunique() > 1:
        # Local days that are stored as UTC move by an hour when the clock changes.
        clocks = (local - local_days(local)).unique()
        if clocks.max() - clocks.min() > pd.Timedelta(hours=1) or not local_days(local).is_unique:
            return "nanosecond"
        local = local_days(local, are_early=local[0].hour >= 10)
    gaps = (local[1:] - local[:-1]).days
    is_by_weeks = (
        not (gaps % 7).to_numpy().any() and local.day.nunique() > 1 and not local.is_month_end.all()
    )
    if gaps.min() >= _SHORTEST_MONTH and local.to_period("M").is_unique and not is_by_weeks:
        return "month"
    weekdays = local.day_of_week
    is_working = weekdays.max() < 5 and weekdays.nunique() == 5
    return "weekday" if is_working and gaps.max() > 1 else "day"


def _ticks(dates: pd.Index, unit: str) -> Array:
    dates = dates if unit in ("number", "yyyymm") else as_timestamps(dates)
    if (unit in ("number", "yyyymm")) == isinstance(
        dates, pd.DatetimeIndex
    ) or dates.dtype.kind == "O":
        raise ValueError(
            f"The date {dates[0]!r} is not of the kind that fit saw. Convert the column."
        )
    if unit == "number":
        return np.asarray(dates, dtype=np.int64)
    if unit == "yyyymm":
        return np.asarray(dates // 100 * 12 + dates % 100, dtype=np.int64)
    if unit == "nanosecond":
        return dates.as_unit("ns").asi8
    local = local_days(dates)
    if unit == "month":
        return np.asarray(12 * local.year + local.month, dtype=np.int64)
    days = local.as_unit("ns").asi8 // _DAY
    return days if unit == "day" else np.busday_count("1970-01-01", days.astype("datetime64[D]"))
