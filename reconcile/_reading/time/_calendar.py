"""The one calendar: which finest periods make up a longer one, and what each is called.

A finest period belongs to the longer one in which its date lies. So a longer period is two edges
in time, and `Calendar._count_before` turns edges into a run of positions. The edges of one period
come from `Calendar.bounds`, and those of all periods of a grain from `_edges_of_grain`.
"""

from dataclasses import dataclass, replace
from datetime import tzinfo
from functools import cached_property
from math import ceil
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from reconcile._messages import counted, shown, warn
from reconcile._reading.time._frequency import Cadence, Frequency
from reconcile._reading.time._grains import _ALIAS_OF_WORD, WEEKS_IN_YEAR, Grain
from reconcile._reading.time._spans import Periods, next_working_days, periods_by_grain
from reconcile._reading.time._zones import DAY, instants, local_days, localized, look_early
from reconcile.exceptions import AssumptionWarning
from reconcile.linalg import Array, Sparse

_YEAR_OF_WEEKS = WEEKS_IN_YEAR * 7 * DAY  # It leads to the same weekday.
_MONDAY_TO_THURSDAY = 3 * DAY


class Period(NamedTuple):
    """A period that is longer than the history's own: its grain's label, and its first day.

    That is a wall time. In an hour that the clock repeats, its `fold` says which is meant.
    """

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
        if self.grain is not None and self.grain.word in _ALIAS_OF_WORD:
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

    @cached_property
    def days(self) -> pd.DatetimeIndex:
        """The local day that each date stands for. Periods within a day keep their wall time."""
        if self._is_subdaily:
            return self.local
        return local_days(self.dates, are_early=self._are_early)

    def day_of(self, date: pd.Timestamp) -> pd.Timestamp:
        """Return the local day that a date stands for, if it is written as these are."""
        wall = date.tz_localize(None)
        if self._are_early:
            return wall.ceil("D")
        return wall.normalize()

    def note_time_of_day(self) -> None:
        """Say that evenings stand for the next day, unless a change of the clock shows it."""
        if self._are_early and self.dates.hour.nunique() == 1:
            text = (
                f"{self.dates[0]} is taken for the midnight that begins {shown(self.days[0])}, "
                "east of Greenwich. To settle it, convert the dates to their own zone."
            )
            warn(AssumptionWarning(text, kind="time_of_day", override="time"))

    def name(self, position: int | Period) -> str:
        """Name one period, as in "Jan 2025" or "2025-01-31"."""
        if isinstance(position, Period):
            return position.name
        if self.grain is None:
            return str(self.dates[position])
        day = self.days[position]
        if self.unit in ("quarter", "year"):  # Those that are not the calendar's go by a month.
            period = Period.holding(day, self.unit)
            if day in (period.start, period.stop - DAY):
                return period.name
        if self.grain.months:
            return f"{day:%b %Y}"
        return shown(self.local[position])

    def name_so_far(self, period: Period) -> str:
        """Name as much of a longer period as the dates cover: "2025", or "2025 to Sep"."""
        if self.has_end_of(period):
            return period.name
        last = self.days[-1]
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

    def bounds(self, period: Period) -> tuple[pd.Timestamp, pd.Timestamp]:
        """Return the day from which dates count towards a period, and that from which none does."""
        if not self.has_iso_weeks or not Grain.of(period.grain).months:
            return period.start, period.stop
        start, stop = (
            Period.holding(day + _MONDAY_TO_THURSDAY, "week").start
            for day in (period.start, period.stop)
        )
        return start, stop

    def run_of(self, period: int | Period) -> tuple[int, int]:
        """Return the first position in a period, and that after its last.

        The run begins no earlier than the dates do. If it goes on after them, it stops beyond them.
        """
        if not isinstance(period, Period):
            return period, period + 1
        start, stop = self._count_before(self._edges_of(period)).tolist()
        return start, stop + (not self.has_end_of(period))

    def positions_of(self, period: int | Period) -> Array:
        """Return the positions in a longer period, or a position as an array."""
        if isinstance(period, Period):
            return np.arange(*self._count_before(self._edges_of(period)))
        return np.array([period])

    def has_start_of(self, period: Period) -> bool:
        """Tell whether the dates reach back to the beginning of a period."""
        return bool(self._outer_instants[0] < self._edges_of(period)[0])

    def has_end_of(self, period: Period) -> bool:
        """Tell whether the dates reach to the end of a period."""
        return bool(self._outer_instants[1] >= self._edges_of(period)[1])

    def to_end_of(self, periods: list[Period]) -> "Calendar":
        """Return this calendar, with a horizon that ends none of the periods which it has begun."""
        runs = {period: self.run_of(period) for period in periods}
        cut_short = [
            period for period, (start, stop) in runs.items() if start < len(self.dates) < stop
        ]
        if not cut_short:
            return self
        longest = max(period.length for period in cut_short)
        n_spare = ceil(self.frequency.periods_in(2 * longest / DAY))
        ample = self.with_horizon(len(self.ahead) + n_spare)
        stop = max(ample.run_of(period)[1] for period in cut_short)
        return replace(self, dates=ample.dates[:stop])

    def whole_periods(self, grain: Grain) -> tuple[pd.Index, Sparse]:
        """Return the dates of a grain's whole periods, and ones for the finest periods in each.

        Those have shape (periods, dates). This raises unless the finest periods tile the others.
        """
        moments = self._moments
        finest = Cadence.of(moments).grain
        if grain.length == finest.length and not grain.is_anchored:
            return self.dates, sparse.eye_array(len(moments), format="csr")
        spans = periods_by_grain(moments, np.full(len(moments), finest.label, dtype=object))
        edges, dates = _edges_of_grain(grain, finest, spans, moments.tz)
        is_whole = (edges[:-1] >= spans.start[0]) & (edges[1:] <= spans.stop[-1])
        start, stop = edges[:-1][is_whole], edges[1:][is_whole]
        if not (np.isin(start, spans.start).all() and np.isin(stop, spans.stop).all()):
            raise _misfit_error(grain, finest)
        ones = _ones_in_runs(self._count_before(start), self._count_before(stop), len(moments))
        return self._like_dates(dates[is_whole]), ones

    def years_ahead(self) -> list[Period]:
        """Return the calendar years that the horizon touches, if the periods are shorter."""
        if self.grain is None or self.grain.months >= 12:
            return []
        days = self.days[self.n_past :]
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

    @property
    def _is_subdaily(self) -> bool:
        return self.grain is not None and self.grain.is_subdaily

    @cached_property
    def _are_early(self) -> bool:
        """Whether each date is the eve of its own day, as a midnight in the east is in UTC."""
        return self.grain is not None and not self._is_subdaily and look_early(self.dates)

    @property
    def _moments(self) -> pd.DatetimeIndex:
        """What is compared with edges: whole days, or else times with their zone."""
        if self._is_subdaily:
            return self.dates
        return self.days

    @cached_property
    def _instants(self) -> Array:
        return self._moments.as_unit("ns").asi8

    @cached_property
    def _outer_instants(self) -> tuple[int, int]:
        """Those of the date before the first, and of that after the last."""
        step = self.frequency.step
        if self._is_subdaily:
            return (self.dates[0] - step).value, (self.dates[-1] + step).value
        before, after = self.day_of(self.local[0] - step), self.day_of(self.local[-1] + step)
        return before.value, after.value

    def _edges_of(self, period: Period) -> Array:
        """Return a period's `bounds` as instants. One within a day lasts as long at any time."""
        zone = self._moments.tz
        if period.length >= DAY:
            return instants(pd.DatetimeIndex(self.bounds(period)), zone)
        is_first = not period.start.fold
        start = period.start.tz_localize(zone, ambiguous=is_first, nonexistent="shift_forward")
        return np.array([start.value, start.value + period.length.value])

    def _count_before(self, edges: Array) -> Array:
        """Count the dates before each of some instants."""
        return np.searchsorted(self._instants, edges)

    def _like_dates(self, moments: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """Give some days the zone and the time of day that the dates have there."""
        if self._is_subdaily:
            return moments
        if (self.local == self.days).all():
            return localized(moments, self.dates.tz)
        nearest = np.minimum(self.days.searchsorted(moments), len(self.days) - 1)
        return self.dates[nearest] + (moments - self.days[nearest])


def _edges_of_grain(
    grain: Grain, finest: Grain, spans: Periods, zone: tzinfo | None
) -> tuple[Array, pd.DatetimeIndex]:
    """Return the instants between a grain's periods over some `spans`, and each period's date."""
    ends = pd.DatetimeIndex(np.array([spans.start[0], spans.stop[-1]], dtype="datetime64[ns]"))
    if zone is not None:
        ends = ends.tz_localize("UTC").tz_convert(zone)
    days = ends.tz_localize(None).normalize()
    if grain.is_subdaily:
        first_midnight = ends[0] - (ends[0].tz_localize(None) - days[0])
        times = pd.date_range(first_midnight, ends[1], freq=grain.length)
        return times.as_unit("ns").asi8, times[:-1]
    wall = pd.date_range(grain.first_days(days[:1])[0], days[1], freq=grain.step)
    dates = wall[1:] - DAY if grain.is_dated_by_end else wall[:-1]
    if finest.is_working_days:
        wall = next_working_days(wall)
    return instants(wall, zone), localized(dates, zone).as_unit("ns")


def _misfit_error(grain: Grain, finest: Grain) -> ValueError:
    message = (
        f"The table's periods ({finest.label}) do not fit whole into the grain "
        f"{grain.label!r}. Aggregate from finer rows, or drop that grain."
    )
    if finest.months:
        message += " Date each month by its first or last day."
    return ValueError(message)


def _ones_in_runs(start: Array, stop: Array, n_dates: int) -> Sparse:
    """Return ones from each `start` up to its `stop`, with shape (runs, dates)."""
    counts = stop - start
    pointers = np.append(0, np.cumsum(counts))
    columns = np.arange(pointers[-1]) + np.repeat(start - pointers[:-1], counts)
    return sparse.csr_array((np.ones(len(columns)), columns, pointers), shape=(len(start), n_dates))
