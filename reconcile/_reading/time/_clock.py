"""How a table's rows lie in time: in fixed cycles or on a calendar, and how far from their origin.

In cycles, dates are period numbers, and a row's "order" is how many finest periods it covers.
`start` and `stop` have an item for each row: where its period begins, and where the next does.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from math import lcm
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from reconcile._messages import RecordedAssumption, advice, counted, setting, warn
from reconcile._reading.time._coded import Coded, RowTimes
from reconcile._reading.time._frequency import Cadence
from reconcile._reading.time._spans import Periods, find_early, periods_by_end, periods_by_grain
from reconcile.exceptions import AssumptionWarning, InputError
from reconcile.hierarchy import first_rows, group_ids
from reconcile.linalg import Array

_SIDES = ("start", "end")
_CLEARLY_BETTER = 3  # Under the wrong dating, sums miss by far more than rounding does.
_MOST_COMPARED = 50  # Coarse actuals. A few show the dating, and each costs a lookup.

_FURTHEST_FIRST_STEP = 1000  # Beyond this, a cutoff is a run's number rather than a period's.
_MOST_RUNS = 0.5  # The first of some numbered runs may begin at its own number by chance.
_UNEVEN_LENGTH = 0.1  # Months differ from their mean length by less than this share.
SAME_GRAIN = 1.5  # Periods of one grain differ in length by less, and those of two by more.

TimeSumKind = Literal["none", "cycles", "calendar"]


class Dating(NamedTuple):
    """Whether coarse rows have the date of their "start" or their "end".

    `order` and `period` are those of one coarsest row, by which a later table is recognised.
    """

    side: str
    order: int
    period: int


class SeriesActuals(NamedTuple):
    """The rows of one series that has coarse rows: their positions, and their actuals."""

    rows: Array
    values: Array


def first_periods(periods: Array, orders: Array, side: str) -> Array:
    """Return the first finest period of each row."""
    if side == "end":
        return periods - orders + 1
    return periods


def find_dating(
    periods: Array, orders: Array, seen: Dating | None, actuals: SeriesActuals | None
) -> Dating | None:
    """Find which end dates a coarse row: by what `fit` has `seen`, the actuals, or the dates."""
    is_finest = orders == 1
    if is_finest.all() or not is_finest.any():
        return seen
    coarsest_order = int(orders.max())
    coarsest_period = int(periods[orders.argmax()])
    if seen and seen.order == coarsest_order and (coarsest_period - seen.period) % seen.order == 0:
        return seen

    first = periods[is_finest].min()
    last = periods[is_finest].max()
    earliest = {}
    latest = {}
    misfits = dict.fromkeys(_SIDES, np.nan)
    for side in _SIDES:
        starts = first_periods(periods, orders, side)
        earliest[side] = starts[~is_finest].min()
        latest[side] = (starts + orders - 1)[~is_finest].max()
        if actuals is not None:
            misfits[side] = _misfit(starts[actuals.rows], orders[actuals.rows], actuals.values)
    worst_misfit = np.nanmax([0.0, *misfits.values()])
    signs: list[Callable[[str], bool]] = [  # From the strongest to the weakest.
        lambda side: _CLEARLY_BETTER * misfits[side] < worst_misfit,
        lambda side: earliest[side] >= first and latest[side] <= last,
        lambda side: earliest[side] == first,
        lambda side: seen is not None and side == seen.side,
        lambda side: latest[side] == last,
    ]
    for has_sign in signs:
        sides = [side for side in _SIDES if has_sign(side)]
        if len(sides) == 1:
            return Dating(sides[0], coarsest_order, coarsest_period)
    raise InputError(
        "The dates do not show whether a coarse row has the date of its first or of its last "
        "finest period."
        + advice(" Pass ", setting("dated_by", "start"), " or ", setting("dated_by", "end"), "."),
        kind="dating",
        override="dated_by",
    )


def place_in_cycles(
    starts: Array, orders: Array, period: int, describe: Callable[[int], str], *, is_history: bool
) -> tuple[Array, Array]:
    """Return each row's cycle, and its slot among those of its order.

    Coarse rows fix where cycles begin. As far as they do not, history ends with a whole cycle, and
    forecasts begin with one. A leading part-cycle of history is cycle −1. `describe` names a row.
    """
    if not is_history:
        _warn_of_skipped_periods(starts[orders == 1])
    distinct_orders, first_of_order = np.unique(orders, return_index=True)
    pattern_length = lcm(*distinct_orders.tolist())
    phases = np.arange(pattern_length)
    lines_up = (starts[first_of_order, None] - phases) % distinct_orders[:, None] == 0
    phase = phases[lines_up.sum(axis=0).argmax()]
    is_out_of_line = (starts - phase) % orders != 0
    if is_out_of_line.any():
        raise ValueError(
            f"The period of {describe(int(is_out_of_line.argmax()))} does not line up with those "
            "of the other rows. Date every row by its first finest period, or every row by its "
            "last."
        )
    if is_history:
        end = (starts + orders).max()
        end += (phase - end) % pattern_length
        n_whole_cycles = (end - starts.min()) // period
        begin = end - n_whole_cycles * period
    else:
        begin = starts.min() - (starts.min() - phase) % pattern_length
    cycles, within_cycle = np.divmod(starts - begin, period)
    return cycles, within_cycle // orders


def _misfit(starts: Array, orders: Array, actuals: Array) -> float:
    """Return how far one series' coarse actuals are, on average, from the sums of its finest."""
    is_finest = orders == 1
    finest = pd.Series(actuals[is_finest]).groupby(starts[is_finest]).first()
    gaps = []
    for row in np.flatnonzero(~is_finest)[:_MOST_COMPARED]:
        parts = finest.reindex(range(starts[row], starts[row] + orders[row]))
        gaps.append(abs(actuals[row] - parts.sum(skipna=False)))
    rounding = 1e-6 * finest.abs().mean()
    return float(pd.Series(gaps, dtype=float).mean() + rounding)


def _warn_of_skipped_periods(finest_periods: Array) -> None:
    n_skipped = int((np.diff(np.unique(finest_periods)) - 1).sum())
    if n_skipped:
        text = (
            f"The forecasts' dates skip {counted(n_skipped, 'finest period')}, which their "
            "sums leave room for. If none is missing, number the periods 1, 2, 3, ... instead."
        )
        warn(AssumptionWarning(text, kind="skipped_periods", override="time", count=n_skipped))


def is_finest(times: RowTimes, start: Array, stop: Array) -> Array:
    """Mark the rows of the shortest kind of period."""
    lengths = stop - start
    if times.kind is None:
        return lengths < SAME_GRAIN * lengths.min()
    return times.kind.codes == times.kind.codes[lengths.argmin()]


def merge_origins(times: RowTimes, start: Array, stop: Array) -> Coded | None:
    """Give coarse rows the cutoff of the finest rows that were forecast with them.

    A backtest of weeks dates its cutoff by the last week, and one of days by the last day.
    """
    if times.origin is None or times.kind is None or len(times.kind.values) < 2:
        return times.origin
    spans = {"kind": times.kind.codes, "origin": times.origin.codes, "start": start, "stop": stop}
    first_periods = pd.DataFrame(spans).groupby(["kind", "origin"]).min()
    lengths = first_periods["stop"] - first_periods["start"]
    finest_kind = lengths.groupby("kind").mean().idxmin()
    finest = first_periods.loc[finest_kind].sort_values("start")
    codes = times.origin.codes.copy()
    for kind in range(len(times.kind.values)):
        if kind != finest_kind:
            new_origin = _finest_origins(first_periods.loc[kind], finest, len(times.origin.values))
            rows = times.kind.codes == kind
            codes[rows] = new_origin[codes[rows]]
    return times.origin._replace(codes=codes).take(slice(None))


def begin_at_cutoffs(times: RowTimes, cadence: Cadence | None) -> bool:
    """Tell whether the cutoffs date the first period that is forecast, not the last known one."""
    steps = _since_cutoffs(times, cadence)
    if steps is None or steps.min() != 0:
        return False
    first_steps = pd.Series(steps).groupby(times.origins().codes).min()
    return bool((first_steps == 0).mean() > _MOST_RUNS)


def steps_ahead(times: RowTimes, cadence: Cadence | None, *, counts_cutoff: bool = False) -> Array:
    """Count each row's periods since its cutoff, or else from the first date of its kind.

    With `counts_cutoff`, the cutoff's own period is the first step.
    """
    steps = _since_cutoffs(times, cadence)
    if steps is not None and 1 <= steps.min() + counts_cutoff <= _FURTHEST_FIRST_STEP:
        return steps + counts_cutoff
    # A run is the rows of one origin and one kind of period.
    kinds = times.kinds()
    run_of_row = times.origins().codes.astype(np.int64) * len(kinds.values) + kinds.codes
    n_dates = len(times.date.values)
    place_of_row, places = pd.factorize(run_of_row * n_dates + times.date.codes, sort=True)
    return rank_within(places // n_dates)[place_of_row]


def steps_by_kind(times: RowTimes, start: Array, stop: Array) -> Array:
    """Count periods of each row's own kind since the cutoff, which is that of the finest rows."""
    steps = steps_ahead(times, None)
    finest_rows = np.flatnonzero(is_finest(times, start, stop))
    finest = times.take(finest_rows)._replace(kind=None)
    if len(finest.date.values) < 2:
        return steps
    finest_steps = steps_ahead(finest, Cadence.of(finest.date.values))

    origins = times.origins().codes
    kinds = times.kinds().codes
    run_start = pd.Series(start, dtype=float).groupby([origins, kinds]).transform("min").to_numpy()
    length = pd.Series(stop - start, dtype=float).groupby(kinds).transform("mean").to_numpy()
    n_skipped = finest_steps - steps[finest_rows]
    finest_cutoffs = pd.Series(run_start[finest_rows] - n_skipped * length[finest_rows])
    cutoff = finest_cutoffs.groupby(origins[finest_rows]).max().reindex(origins).to_numpy()
    periods_before_run = np.ceil((run_start - cutoff) / length - _UNEVEN_LENGTH)
    steps += np.fmax(periods_before_run, 0).astype(steps.dtype)
    steps[finest_rows] = finest_steps
    return steps


def rank_within(runs: Array) -> Array:
    """Number the items of each run from 1, where `runs` is sorted: [0, 0, 3] gives [1, 2, 1]."""
    return np.arange(len(runs)) - np.searchsorted(runs, runs) + 1


def _since_cutoffs(times: RowTimes, cadence: Cadence | None) -> Array | None:
    """Return how many periods each row's date is after its cutoff, rounded up, if that is known."""
    if times.origin is not None and times.kind is None and cadence is not None:
        with suppress(ValueError):  # The cutoffs are labels, not dates.
            dates = cadence.ticks(times.date.values)[times.date.codes]
            cutoffs = cadence.ticks(times.origin.values)[times.origin.codes]
            return -((cutoffs - dates) // cadence.step)
    return None


def _finest_origins(coarse: pd.DataFrame, finest: pd.DataFrame, n_origins: int) -> Array:
    """Map each origin of one coarse kind to that whose finest rows begin in its first period.

    Both frames have the `start` and `stop` of the first period, by origin.
    """
    new_origin = np.arange(n_origins)
    following = np.searchsorted(finest["start"], coarse["start"])
    following = np.minimum(following, len(finest) - 1)
    finest_start = finest["start"].to_numpy()[following]
    begin_together = (finest_start == coarse["start"]).all() and pd.Index(following).is_unique
    share_cutoffs = coarse.index.isin(finest.index).all()
    if begin_together or not share_cutoffs:
        is_met = ((finest_start >= coarse["start"]) & (finest_start < coarse["stop"])).to_numpy()
        new_origin[coarse.index[is_met]] = finest.index[following[is_met]]
    return new_origin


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
