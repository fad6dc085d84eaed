"""The periods of a history and of its horizon, as a planner names and compares them."""

from dataclasses import dataclass
from functools import cached_property
from math import ceil
from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile._messages import counted
from reconcile._time import DAY, Frequency, Grain, shown
from reconcile.linalg import Array

WORD_GRAINS = ("hour", "day", "week", "month", "quarter", "year")
_YEAR_OF_WEEKS = 364 * DAY  # It leads to the same weekday.


class Period(NamedTuple):
    """A period that is longer than the history's own: its grain's label, and its first day."""

    grain: str
    start: pd.Timestamp

    @staticmethod
    def holding(moment: pd.Timestamp, grain: str) -> "Period":
        """Return the period of a grain in which a local time lies."""
        kind = Grain.of(grain)
        local = moment.tz_localize(None)
        if kind.is_subdaily:
            return Period(grain, local.floor(kind.length))
        return Period(grain, kind.first_days(pd.DatetimeIndex([local.normalize()]))[0])

    @property
    def length(self) -> pd.Timedelta:
        """That of its grain, so that all months have the same."""
        return Grain.of(self.grain).length

    @property
    def stop(self) -> pd.Timestamp:
        """The first day of the next one."""
        return self.start + Grain.of(self.grain).step

    @property
    def date(self) -> pd.Timestamp:
        """The day by which the library knows it."""
        if Grain.of(self.grain).is_dated_by_end:
            return self.stop - DAY
        return self.start

    @property
    def name(self) -> str:
        """A header that is read back as this period: "2025", "2025 Q1" or "Jan 2025"."""
        spellings = {
            "year": "%Y",
            "quarter": f"%Y Q{self.start.quarter}",
            "month": "%b %Y",
            "week": "%G-W%V",
        }
        other = f"{self.grain} from {shown(self.start)}"
        return self.start.strftime(spellings.get(self.grain, other))


@dataclass(frozen=True)
class Calendar:
    """Evenly spaced `dates`, of which the first `n_past` have happened. They may be numbers."""

    dates: pd.Index
    n_past: int
    frequency: Frequency

    @staticmethod
    def after(past: pd.Index, frequency: Frequency, horizon: int) -> "Calendar":
        """Return the calendar of a history, and of so many periods after it."""
        return Calendar(frequency.dates_from(past[0], len(past) + horizon), len(past), frequency)

    @property
    def grain(self) -> Grain | None:
        """The kind of period. Period numbers have none."""
        return self.frequency.grain

    @property
    def ahead(self) -> Array:
        """The positions of the horizon's periods."""
        return np.arange(self.n_past, len(self.dates))

    @property
    def unit(self) -> str:
        """What one period is called: "month", "day" and so on, or else "period"."""
        if self.grain is not None and self.grain.is_working_days:
            return "working day"
        if self.grain is not None and self.grain.word in WORD_GRAINS:
            return self.grain.word
        return "period"

    @cached_property
    def local(self) -> pd.DatetimeIndex:
        """The dates as the clock on the wall shows them."""
        return self.dates.tz_localize(None)

    def name(self, position: int | Period) -> str:
        """Name one period, as in "Jan 2025" or "2025-01-31"."""
        if isinstance(position, Period):
            return position.name
        date = self.dates[position]
        if self.grain is None:
            return str(date)
        if self.unit in ("quarter", "year"):  # Those that are not the calendar's go by a month.
            period = Period.holding(date, self.unit)
            if self.local[position].normalize() in (period.start, period.stop - DAY):
                return period.name
        if self.grain.months:
            return f"{date:%b %Y}"
        return shown(self.local[position])

    def name_so_far(self, period: Period) -> str:
        """Name as much of a longer period as the dates cover: "2025", or "2025 to Sep"."""
        if self.has_end_of(period):
            return period.name
        last = self.local[-1]
        if self.grain is not None and self.grain.months:
            return f"{period.name} to {self.name(-1).replace(str(last.year), '').strip()}"
        return f"{period.name} to {last.day} {last:%b}"

    def describe(self, positions: Array) -> str:
        """Name some periods in a row, as in "3 months, Jan 2025 to Mar 2025"."""
        text = f"{counted(len(positions), self.unit)}, {self.name(positions[0])}"
        if len(positions) == 1:
            return text
        return f"{text} to {self.name(positions[-1])}"

    def between(self, start: pd.Timestamp, stop: pd.Timestamp) -> Array:
        """Return the positions of the dates from `start` up to, but not including, `stop`."""
        return np.flatnonzero((self.local >= start) & (self.local < stop))

    def positions_of(self, period: int | Period) -> Array:
        """Return the positions in a longer period, or a position as an array."""
        if isinstance(period, Period):
            return self.between(period.start, period.stop)
        return np.array([period])

    def count_until(self, stop: pd.Timestamp) -> int:
        """Count the periods that begin before a day, even if that lies beyond the horizon."""
        assert self.grain is not None
        enough = ceil(1.1 * ((stop - self.local[0]) / self.grain.length)) + 2
        dates = self.frequency.dates_from(self.dates[0], enough)
        return int(np.sum(dates.tz_localize(None) < stop))

    def has_start_of(self, period: Period) -> bool:
        """Tell whether the dates reach back to the beginning of a period."""
        return bool(self.local[0] - self.frequency.step < period.start)

    def has_end_of(self, period: Period) -> bool:
        """Tell whether the dates reach to the end of a period."""
        return bool(self.local[-1] + self.frequency.step >= period.stop)

    def years_ahead(self) -> list[Period]:
        """Return the calendar years that the horizon touches, if the periods are shorter."""
        if self.grain is None or self.grain.months >= 12:
            return []
        years = np.unique(self.local[self.n_past :].year)
        return [Period("year", pd.Timestamp(int(year), 1, 1)) for year in years]

    def year_before(self, positions: Array) -> Array:
        """Return the position of the same period a year earlier, or −1 if there is none.

        For days and weeks that is 52 weeks earlier, so that the weekdays are the same.
        """
        if self.grain is None or (self.grain.months and 12 % self.grain.months):
            return np.full(len(positions), -1)
        if self.grain.months:
            return np.maximum(positions - 12 // self.grain.months, -1)
        wanted = self.local[positions] - _YEAR_OF_WEEKS
        found = np.searchsorted(np.maximum.accumulate(self.local.to_numpy()), wanted.to_numpy())
        is_near = np.abs(self.local[found] - wanted) <= pd.Timedelta(hours=1)  # Clocks change.
        return np.where(is_near & (wanted >= self.local[0]), found, -1)
