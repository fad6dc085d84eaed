"""The sums along time that `aggregate` writes: whole cycles, or whole periods of a calendar."""

import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset
from scipy import sparse

from reconcile._messages import counted, warn
from reconcile.hierarchy import TemporalHierarchy
from reconcile.linalg import Array, Sparse
from reconcile.tables._calendar import Calendar
from reconcile.tables._dates import as_timestamps, shown
from reconcile.tables._grains import DAY, Grain, instants, local_days, localized, look_early
from reconcile.tables._spans import spans_of_dates

_MOST_SKIPPED = 20  # Dates that are sparser than this on their own grid are irregular.


class TimeSums(NamedTuple):
    """`matrix` turns values by date into periods, and `covers` marks the dates in each."""

    matrix: Sparse
    covers: Sparse
    dates: pd.Index
    kinds: Array

    @staticmethod
    def none(dates: pd.Index) -> "TimeSums":
        same = sparse.eye_array(len(dates), format="csr")
        return TimeSums(same, same, dates, np.ones(len(dates)))

    @property
    def first(self) -> Array:
        return self.covers.indices[self.covers.indptr[:-1]]


def every_date(dates: pd.Index, finest: Grain | None, *, is_needed: bool) -> tuple[pd.Index, Array]:
    """Return the dates with those between them that no row has, and where the given ones are."""
    dates = as_timestamps(dates, months=True)
    if len(dates) < 2 or (dates.dtype.kind not in "iufM" and not is_needed):
        return dates, np.arange(len(dates))
    try:
        calendar = Calendar.of_dates(dates)
    except ValueError:
        if is_needed:
            raise
        return dates, np.arange(len(dates))
    # Sales on every third day are daily sales.
    is_daily = finest is not None and finest.length == DAY and finest.alias.rule_code != "B"
    if (calendar.unit == "day" and calendar.step % 7) or (is_daily and calendar.unit == "weekday"):
        calendar = Calendar("day", 1)
    ticks = calendar.ticks(dates)
    given = (ticks - ticks[0]) // calendar.step
    if given[-1] < len(dates) or (given[-1] > _MOST_SKIPPED * len(dates) and not is_needed):
        return dates, np.arange(len(dates))
    every = pd.Series(calendar.between(dates[0], dates[-1]))
    every.iloc[given] = dates
    return pd.Index(every), given


def in_cycles(dates: pd.Index, temporal: TemporalHierarchy) -> TimeSums:
    period = temporal.period
    if len(dates) < period:
        raise ValueError(
            f"The table covers {counted(len(dates), 'period')}, less than one cycle of {period}."
        )
    if len(dates) > 1:
        Calendar.of_dates(dates).require_steady_clock(
            dates, period, "Use grains=['hour', 'day'] in place of period="
        )
    count, extra = divmod(len(dates), period)
    if extra:
        warn(
            f"Dropped a leading part-cycle of {counted(extra, 'period')}, so that the history "
            "ends with a whole cycle."
        )
    orders = np.tile(temporal.node_table()["order"], count)
    sequence = np.argsort(-orders, kind="stable")
    matrix, covers = (
        sparse.hstack(
            [
                sparse.csr_array((len(orders), extra)),
                sparse.block_diag([one.summing_matrix] * count),
            ],
            format="csr",
        )[sequence]
        for one in (temporal, TemporalHierarchy(period, temporal.orders))
    )
    covers.sort_indices()
    return TimeSums(matrix, covers, dates[covers.indices[covers.indptr[:-1]]], orders[sequence])


def in_grains(dates: pd.Index, labels: list[str]) -> TimeSums:
    if not isinstance(dates, pd.DatetimeIndex) or len(dates) < 2 or not labels:
        raise ValueError("grains= needs at least one grain, and a table with two or more dates.")
    own, grains = (
        grain_of(dates),
        sorted(
            {one.label: one for one in map(Grain.of, labels)}.values(), key=lambda one: -one.length
        ),
    )
    wall = dates.tz_localize(None)
    if not own.is_subdaily and (wall != wall.normalize()).any():
        return _in_local_days(dates, labels)
    start, stop = spans_of_dates(dates, np.full(len(dates), own.label, dtype=object), "auto")
    matrices, firsts, kinds = [], [], []
    for grain in grains:
        if grain.length == own.length and not grain.is_anchored:
            begins, ends, stamps = start, stop, dates
        else:
            begins, ends, stamps = whole_periods(
                grain, start[0], stop[-1], dates.tz, is_working=own.alias.rule_code == "B"
            )
        if not (np.isin(begins, start).all() and np.isin(ends, stop).all()):
            raise ValueError(
                f"The table's periods ({own.label}) do not fit whole into the grain "
                f"{grain.label!r}. Aggregate from finer rows, or drop that grain."
                + " Date each month by its first or last day."
                * bool(own.months)
            )
        if not len(begins):
            warn(f"The table covers no whole {grain.label!r}, so it has no rows of that grain.")
        edges = np.searchsorted(start, [begins, ends])
        columns = np.concatenate([np.arange(*pair) for pair in edges.T] or [edges[0]])
        pointers = np.append(0, np.cumsum(edges[1] - edges[0]))
        matrices.append(
            sparse.csr_array(
                (np.ones(len(columns)), columns, pointers), shape=(len(begins), len(dates))
            )
        )
        firsts.append(stamps)
        kinds += [grain.label] * len(begins)
    matrix = sparse.vstack(matrices, format="csr")
    return TimeSums(matrix, matrix, firsts[0].append(firsts[1:]), np.array(kinds, dtype=object))


def _in_local_days(dates: pd.DatetimeIndex, labels: list[str]) -> TimeSums:
    """Sum days that have a time of day, and stamp the periods as the table does."""
    days = local_days(dates, are_early=look_early(dates))
    if look_early(dates) and dates.hour.nunique() == 1:
        warn(
            f"{dates[0]} is taken for the midnight that begins {shown(days[0])}, east of "
            "Greenwich. To settle it, convert the dates to their own zone."
        )
    sums = in_grains(days, labels)
    at = np.minimum(days.searchsorted(sums.dates), len(days) - 1)
    return sums._replace(dates=dates[at] + (sums.dates - days[at]))


def grain_of(dates: pd.DatetimeIndex) -> Grain:
    """Return the grain of evenly spaced dates."""
    unit, step = Calendar.of_dates(dates)
    if unit == "month":
        words = {1: "month", 3: "quarter", 12: "year"}
        return Grain.of(words.get(step, f"{step}MS"))
    return Grain.of(
        {"day": f"{step}D", "weekday": f"{step}B"}.get(unit)
        or to_offset(pd.Timedelta(step)).freqstr
    )


def whole_periods(
    grain: Grain, first: int, last: int, zone: datetime.tzinfo | None, *, is_working: bool = False
) -> tuple[Array, Array, pd.DatetimeIndex]:
    """Return the start, the stop and the date of each whole period between two instants."""
    ends = pd.DatetimeIndex(np.array([first, last], dtype="datetime64[ns]"))
    ends = ends if zone is None else ends.tz_localize("UTC").tz_convert(zone)
    days = ends.tz_localize(None).normalize()
    if grain.is_subdaily:
        stamps = pd.date_range(
            ends[0] - (ends[0].tz_localize(None) - days[0]), ends[1], freq=grain.length
        )
        edges = stamps.as_unit("ns").asi8
        stamps = stamps[:-1]
    else:
        wall = pd.date_range(grain.around(days[:1])[0], days[1], freq=grain.step)
        stamps = wall[1:] - DAY if grain.is_dated_by_end else wall[:-1]
        edges = instants(wall - DAY + pd.offsets.BDay() if is_working else wall, zone)
        stamps = localized(stamps, zone).as_unit("ns")
    is_whole = (edges[:-1] >= first) & (edges[1:] <= last)
    return edges[:-1][is_whole], edges[1:][is_whole], stamps[is_whole]
