"""How a table's rows lie in time, as settled on the table that `fit` saw."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from reconcile._messages import RecordedAssumption, advice, setting, warn
from reconcile._reading.time._cadence import Cadence
from reconcile._reading.time._coded import RowTimes
from reconcile._reading.time._cycles import Dating, SeriesActuals, find_dating, first_periods
from reconcile._reading.time._origins import (
    begin_at_cutoffs,
    merge_origins,
    steps_ahead,
    steps_by_kind,
)
from reconcile._reading.time._spans import Periods, find_early, periods_by_end, periods_by_grain
from reconcile.hierarchy import first_rows, group_ids
from reconcile.linalg import Array

TimeSumKind = Literal["none", "cycles", "calendar"]


class RowSpans(NamedTuple):
    """Each row's `start` and `stop`, and its `times` with one origin for all kinds of period."""

    times: RowTimes
    start: Array
    stop: Array


class _DistinctPeriods(NamedTuple):
    """The periods that a calendar's rows name, and which of them each row has."""

    of_row: Array
    dates: pd.Index
    labels: Array | None
    ends: pd.Index | None


@dataclass(frozen=True)
class Clock:
    """Places rows in time. `Clock.learn` makes it from the history, and later tables use it.

    Attributes
    ----------
    sums : {"none", "cycles", "calendar"}
        What adds up along time: nothing; orders in fixed cycles; or any spans that tile another.
    dated_by : {"auto", "start", "end"}
        The user's setting.
    cadence : Cadence or None
        The finest period. A calendar needs none, and labels have none.
    dating : Dating or None
        Which end dated the history's coarse rows, in cycles.
    are_early : bool or None
        Whether the history's evening timestamps stood for the next day. None if it did not show.
    counts_cutoff : bool
        Whether the history's forecasts began in the period of their cutoff, and not after it.
    """

    sums: TimeSumKind = "none"
    dated_by: str = "auto"
    cadence: Cadence | None = None
    dating: Dating | None = None
    are_early: bool | None = None
    counts_cutoff: bool = False

    def learn(self, times: RowTimes, actuals: SeriesActuals | None = None) -> "Clock":
        """Return this clock with all that a table's times, and one series' actuals, settle."""
        if self.sums == "calendar":
            return self._learn_calendar(times)
        if self.sums == "cycles":
            return self._learn_cycles(times, actuals)
        if len(times.date.values) > 1:
            with suppress(ValueError):  # Labels have no cadence, and need none.
                cadence = Cadence.of(times.date.values)
                counts_cutoff = begin_at_cutoffs(times, cadence)
                return replace(self, cadence=cadence, counts_cutoff=counts_cutoff)
        return self

    def periods(self, times: RowTimes) -> tuple[Array, Periods]:
        """On a calendar, return each row's period, and the distinct periods."""
        of_row, dates, labels, ends = _distinct_periods(times)
        if ends is not None:
            periods = periods_by_end(dates, ends, labels)
        else:
            assert labels is not None
            periods = periods_by_grain(dates, labels, self.dated_by, self.are_early)
        is_backwards = periods.stop <= periods.start
        if is_backwards.any():
            row = int(is_backwards[of_row].argmax())
            raise ValueError(
                f"The period at {times.text(row)} ends before it begins."
                + advice(" Check ", setting("end"), ".")
            )
        return of_row, periods

    def cycle_starts(self, times: RowTimes) -> Array:
        """In cycles, return the number of each row's first finest period."""
        periods = self._period_numbers(times)
        side = self.dated_by
        if side == "auto":
            dating = find_dating(periods, times.orders(), self.dating, None)
            side = "start" if dating is None else dating.side
        return first_periods(periods, times.orders(), side)

    def spans(self, times: RowTimes) -> RowSpans:
        """Return where each row's period starts and stops, in any unit that orders them."""
        if self.sums == "calendar":
            of_row, periods = self.periods(times)
            start = periods.start[of_row]
            stop = periods.stop[of_row]
        elif self.sums == "cycles":
            start = self.cycle_starts(times)
            stop = start + times.orders()
        else:
            start = times.date.codes.astype(np.int64)
            stop = start + 1
        return RowSpans(times._replace(origin=merge_origins(times, start, stop)), start, stop)

    def with_merged_origins(self, times: RowTimes) -> RowTimes:
        """Give the rows that were forecast together one origin, whatever their kind of period."""
        if times.origin is None or times.kind is None:
            return times
        return self.spans(times).times

    def steps(self, times: RowTimes) -> Array:
        """Return how many periods of its own kind each row is ahead."""
        if times.origin is not None and times.kind is not None:
            with suppress(ValueError):  # Without a cadence, only the order of the dates is known.
                return steps_by_kind(*self.spans(times))
        return steps_ahead(times, self.cadence, counts_cutoff=self.counts_cutoff)

    def _period_numbers(self, times: RowTimes) -> Array:
        assert self.cadence is not None
        times.date.require_dates()
        return self.cadence.period_numbers(times.date.values)[times.date.codes]

    def _learn_calendar(self, times: RowTimes) -> "Clock":
        _, dates, labels, ends = _distinct_periods(times)
        if ends is not None or labels is None:
            return self
        are_early = find_early(dates, labels, self.dated_by)
        if are_early is not None:
            day = "the next day, as midnights east of Greenwich" if are_early else "their own day"
            text = f"Times such as {dates[0]} stand for {day}."
            warn(RecordedAssumption(text, kind="time_of_day", override="dated_by"))
        return replace(self, are_early=are_early)

    def _learn_cycles(self, times: RowTimes, actuals: SeriesActuals | None) -> "Clock":
        times.date.require_dates()
        finest_dates = times.date.take(times.orders() == 1).values
        if len(finest_dates) < 2:
            raise ValueError("Finding the cycles takes rows of order 1 at two or more dates.")
        clock = replace(self, cadence=Cadence.of(finest_dates))
        if self.dated_by != "auto":
            return clock
        assert clock.cadence is not None
        periods = clock.cadence.period_numbers(times.date.values)[times.date.codes]
        dating = find_dating(periods, times.orders(), None, actuals)
        if dating is not None:
            which = "first" if dating.side == "start" else "last"
            text = f"A coarse row has the date of its {which} finest period."
            warn(RecordedAssumption(text, kind="dating", override="dated_by"))
        return replace(clock, dating=dating)


def _distinct_periods(times: RowTimes) -> _DistinctPeriods:
    times.date.require_dates()
    columns = [column for column in (times.date, times.kind, times.end) if column is not None]
    of_row = group_ids(np.array([column.codes for column in columns]))
    rows = first_rows(of_row)
    labels = None
    if times.kind is not None:
        labels = times.kind.values.to_numpy(dtype=object)[times.kind.codes[rows]]
    ends = None
    if times.end is not None:
        times.end.require_dates()
        ends = times.end.values[times.end.codes[rows]]
    return _DistinctPeriods(of_row, times.date.values[times.date.codes[rows]], labels, ends)
