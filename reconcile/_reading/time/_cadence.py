"""The step from one date of a table to the next, found from the dates themselves."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from reconcile._messages import advice
from reconcile._reading.time._grains import Grain
from reconcile._reading.time._months import month_step
from reconcile._reading.time._numbers import as_timestamps, count_within_years
from reconcile._reading.time._zones import DAY, local_days, local_range, may_be_early
from reconcile.linalg import Array, require_memory

_SHORTEST_MONTH = 26  # Days between the first, or the last, working days of two months.
_CLOCK_CHANGE = pd.Timedelta(hours=1)
_NUMBER_UNITS = ("number", "yyyymm")
_WORD_FOR_MONTHS = {1: "month", 3: "quarter", 12: "year"}


class Cadence(NamedTuple):
    """The finest period of a table, which is `step` times a `unit`.

    The unit is "month", "weekday", "day" or "nanosecond" for dates, and "yyyymm" or "number" for
    whole numbers. A "tick" counts units from a fixed moment.
    """

    unit: str
    step: int

    @staticmethod
    def of(dates: pd.Index) -> "Cadence":
        """Return the longest step that reaches all of two or more sorted, distinct dates."""
        unit = _unit_of(as_timestamps(dates))
        ticks = Cadence(unit, 1).ticks(dates)
        return Cadence(unit, int(np.gcd.reduce(np.diff(ticks))))

    @property
    def grain(self) -> Grain:
        """The kind of period that one step is. Whole numbers have none."""
        if self.unit == "month":
            return Grain.of(_WORD_FOR_MONTHS.get(self.step, f"{self.step}MS"))
        if self.unit == "day":
            return Grain.of(f"{self.step}D")
        if self.unit == "weekday":
            return Grain.of(f"{self.step}B")
        return Grain.of(to_offset(pd.Timedelta(self.step)).freqstr)

    def ticks(self, dates: pd.Index) -> Array:
        """Return each date as a whole number of units."""
        if self.unit in _NUMBER_UNITS:
            return self._ticks_of_numbers(dates)
        dates = as_timestamps(dates, must_be_dates=True)
        if not isinstance(dates, pd.DatetimeIndex):
            raise _other_kind_error(dates)
        if self.unit == "nanosecond":
            return dates.as_unit("ns").asi8
        days = local_days(dates)
        if self.unit == "month":
            return np.asarray(12 * days.year + days.month, dtype=np.int64)
        whole_days = days.to_numpy().astype("datetime64[D]")
        if self.unit == "weekday":
            return np.busday_count("1970-01-01", whole_days)
        return whole_days.astype(np.int64)

    def period_numbers(self, dates: pd.Index) -> Array:
        """Return each date as a count of finest periods, or raise if one lies between two."""
        ticks = self.ticks(dates)
        numbers, remainders = np.divmod(ticks - ticks[0] % self.step, self.step)
        if remainders.any():
            raise ValueError(
                f"The dates {dates[0]} and {dates[np.argmax(remainders != 0)]} are not a "
                "whole number of finest periods apart. Date each row by one of the periods that "
                "it covers."
            )
        return numbers

    def fill(self, dates: pd.Index) -> pd.Index:
        """Return every date from the first of these to the last."""
        ticks = self.ticks(dates)
        count = (ticks[-1] - ticks[0]) // self.step + 1
        what = f"Filling {count:,} dates from {dates[0]} to {dates[-1]}"
        require_memory(4 * count, what, "Check the dates.")
        if self.unit == "number":
            return pd.Index(dates[0] + self.step * np.arange(count))
        dates = as_timestamps(dates, must_be_dates=True)
        return local_range(dates[0], self.offset(dates), count)

    def offset(self, dates: pd.DatetimeIndex) -> offsets.BaseOffset | pd.Timedelta:
        """Return what leads from each of these dates to the next."""
        if self.unit == "nanosecond":
            return pd.Timedelta(self.step)
        if self.unit == "day":
            return pd.DateOffset(days=self.step)
        if self.unit == "weekday":
            return offsets.BDay(self.step)
        return month_step(dates, self.step) or pd.DateOffset(months=self.step)

    def require_steady_clock(self, dates: pd.Index, period: int, remedy: str) -> None:
        """Refuse cycles of `period` steps that make whole days, where a day has 23 or 25 hours."""
        if self.unit != "nanosecond" or self.step * period % DAY.value or dates.tz is None:
            return
        utc_offsets = dates.tz_localize(None).as_unit("ns").asi8 - dates.as_unit("ns").asi8
        changes = np.flatnonzero(np.diff(utc_offsets))
        if len(changes):
            raise ValueError(
                f"The clock changes on {dates[changes[0] + 1].date()}, so local days are not all "
                "equally long. Convert the dates to a zone with no clock change"
                + advice("; or ", remedy)
                + "."
            )

    def _ticks_of_numbers(self, dates: pd.Index) -> Array:
        if dates.dtype.kind not in "iuf":
            raise _other_kind_error(dates)
        numbers = np.asarray(dates, dtype=np.int64)
        if self.unit == "yyyymm":
            return numbers // 100 * 12 + numbers % 100
        return numbers


def _other_kind_error(dates: pd.Index) -> ValueError:
    return ValueError(f"The date {dates[0]!r} is not of the kind that fit saw. Convert the column.")


def _unit_of(dates: pd.Index) -> str:
    if not isinstance(dates, pd.DatetimeIndex):
        if dates.dtype.kind not in "iuf" or (np.asarray(dates) % 1).any():
            raise ValueError(f"Finding the cycles takes dates or whole numbers, not {dates[0]!r}.")
        return "yyyymm" if count_within_years(dates, 12) else "number"
    days = _as_whole_days(dates.tz_localize(None))
    if days is None:
        return "nanosecond"
    gaps = np.asarray((days[1:] - days[:-1]).days)
    # Every fourth week falls in a month of its own for a while, but on ever other days of it.
    wanders_through_month = days.day.nunique() > 1 and not days.is_month_end.all()
    is_by_weeks = wanders_through_month and not (gaps % 7).any()
    if gaps.min() >= _SHORTEST_MONTH and days.to_period("M").is_unique and not is_by_weeks:
        return "month"
    weekdays = set(days.day_of_week)
    if weekdays == {0, 1, 2, 3, 4} and gaps.max() > 1:
        return "weekday"
    return "day"


def _as_whole_days(wall: pd.DatetimeIndex) -> pd.DatetimeIndex | None:
    """Return the days that wall times stand for, or None if they are times within days."""
    if (wall - wall.normalize()).nunique() == 1:
        return wall
    # Local days that are stored as UTC move by an hour when the clock changes.
    days = local_days(wall)
    times_of_day = wall - days
    if times_of_day.max() - times_of_day.min() > _CLOCK_CHANGE or not days.is_unique:
        return None
    return local_days(wall, are_early=may_be_early(wall))
