"""Counts dates in finest periods, and finds the cycles."""

from math import lcm
from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile._messages import counted, warn
from reconcile.linalg import Array
from reconcile.tables._rows import Rows

_SHORTEST_MONTH = 26  # Days between the first, or the last, working days of two months.
_DAY = 86_400 * 10**9


class Calendar(NamedTuple):
    """A finest period is `step` units: month, weekday, day, nanosecond, yyyymm or number."""

    unit: str
    step: int

    @staticmethod
    def of(rows: Rows) -> "Calendar":
        finest = rows.time if rows.order is None else rows.time[rows.order == 1]
        dates = rows.times[np.unique(finest)]
        if len(dates) < 2:
            raise ValueError("Finding the cycles takes rows of order 1 at two or more dates.")
        unit = _unit(dates)
        return Calendar(unit, int(np.gcd.reduce(np.diff(_ticks(dates, unit)))))

    def periods(self, rows: Rows) -> Array:
        """Return each row's date as a count of finest periods."""
        ticks = _ticks(rows.times, self.unit)
        periods, offsets = np.divmod(ticks - ticks[0], self.step)
        if offsets.any():
            raise ValueError(
                f"The dates {rows.times[0]} and {rows.times[np.argmax(offsets != 0)]} are not a "
                "whole number of finest periods apart. Date each row by one of the periods that "
                "it covers."
            )
        return periods[rows.time]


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
    if dated_by == "auto" and (order == 1).any():
        first, last = periods[order == 1].min(), periods[order == 1].max()
        overhangs = [
            np.maximum(first - at, 0).max() + np.maximum(at + order - 1 - last, 0).max()
            for at in (periods, by_end)
        ]
        dated_by = "end" if overhangs[1] < overhangs[0] else "start"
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
        return "nanosecond"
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
    local = dates.tz_localize(None)
    if unit == "month":
        return np.asarray(12 * local.year + local.month, dtype=np.int64)
    days = local.as_unit("ns").asi8 // _DAY
    return days if unit == "day" else np.busday_count("1970-01-01", days.astype("datetime64[D]"))
