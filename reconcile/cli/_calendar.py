"""The periods of a history and of its horizon, as a planner names and compares them."""

from dataclasses import dataclass, replace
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
_MONDAY_TO_THURSDAY = 3 * DAY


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
    def is_fiscal_year(self) -> bool:
        return self.grain.startswith("YS-")

    @property
    def name(self) -> str:
        """A header that is read back as this period, such as "2025" or "Apr 2025 to Mar 2026"."""
        if self.is_fiscal_year:
            return f"{self.start:%b %Y} to {self.stop - DAY:%b %Y}"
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
    """Evenly spaced `dates`, of which the first `n_past` have happened. They may be numbers.

    A week belongs to the month and the year of its date. But if the calendar `has_iso_weeks`, which
    are dated by their Mondays, a week belongs to those of its Thursday.
    """

    dates: pd.Index
    n_past: int
    frequency: Frequency
    has_iso_weeks: bool = False

    @staticmethod
    def after(past: pd.Index, frequency: Frequency, horizon: int) -> "Calendar":
        """Return the calendar of a history, and of so many periods after it."""
        return Calendar(frequency.dates_from(past[0], len(past) + horizon), len(past), frequency)

    def with_horizon(self, horizon: int) -> "Calendar":
        """Return this calendar with another number of periods ahead."""
        return replace(self, dates=self.frequency.dates_from(self.dates[0], self.n_past + horizon))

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

    @property
    def straddles_months(self) -> bool:
        """Whether a period can lie partly in one month and partly in the next, as a week can."""
        return self.grain is not None and not self.grain.months and self.grain.length >= 2 * DAY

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
        if period.is_fiscal_year:
            return f"{period.name}, until {self.name(-1)}"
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

    def bounds(self, period: Period) -> tuple[pd.Timestamp, pd.Timestamp]:
        """Return the day from which dates count towards a period, and that from which none does."""
        if not self.has_iso_weeks or not Grain.of(period.grain).months:
            return period.start, period.stop
        start, stop = (
            Period.holding(day + _MONDAY_TO_THURSDAY, "week").start
            for day in (period.start, period.stop)
        )
        return start, stop

    def positions_of(self, period: int | Period) -> Array:
        """Return the positions in a longer period, or a position as an array."""
        if isinstance(period, Period):
            return self.between(*self.bounds(period))
        return np.array([period])

    def count_until(self, stop: pd.Timestamp) -> int:
        """Count the periods that begin before a day, even if that lies beyond the horizon."""
        assert self.grain is not None
        enough = ceil(1.1 * ((stop - self.local[0]) / self.grain.length)) + 2
        dates = self.frequency.dates_from(self.dates[0], enough)
        return int(np.sum(dates.tz_localize(None) < stop))

    def has_start_of(self, period: Period) -> bool:
        """Tell whether the dates reach back to the beginning of a period."""
        return bool(self.local[0] - self.frequency.step < self.bounds(period)[0])

    def has_end_of(self, period: Period) -> bool:
        """Tell whether the dates reach to the end of a period."""
        return bool(self.local[-1] + self.frequency.step >= self.bounds(period)[1])

    def years_ahead(self) -> list[Period]:
        """Return the calendar years that the horizon touches, if the periods are shorter."""
        if self.grain is None or self.grain.months >= 12:
            return []
        days = self.local[self.n_past :]
        years = np.unique((days + _MONDAY_TO_THURSDAY if self.has_iso_weeks else days).year)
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
