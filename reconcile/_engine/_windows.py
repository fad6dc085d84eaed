"""Places rows on arrays: a window is the stretch of time within which forecasts add up."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from reconcile._messages import advice, listed, setting, warn
from reconcile._reading import Rows, cross_section_of, require_unique
from reconcile._reading.time import Clock, Periods, RowTimes, place_in_cycles, rank_within
from reconcile.exceptions import UnreliableWarning
from reconcile.hierarchy import (
    CrossSectionalHierarchy,
    CyclicHierarchy,
    Hierarchy,
    SpanHierarchy,
    first_rows,
    group_ids,
    tilings,
)
from reconcile.linalg import Array, equal_rows, require_memory

# From a start and a stop to each series' actuals between them, or None if they are not all known.
ActualsBetween: TypeAlias = Callable[[int, int], Array | None]
_SIZE_STEPS = 4  # Windows share a shape if their periods' sizes agree to a quarter of a finest one.
_MOST_NAMED = 4


class Grid(NamedTuple):
    """Maps a table's rows to the cells of an array, and back.

    Attributes
    ----------
    rows : Rows
    cell : int array of shape (rows,)
        Each row's place in the flattened array. −1 leaves a row out.
    shape : (windows, nodes)
    horizon : int array of shape (windows,)
        How many steps ahead each window is.
    known : array of `shape`, or None
        The part of each cell that has happened already, if some period has begun.
    """

    rows: Rows
    cell: Array
    shape: tuple[int, int]
    horizon: Array
    known: Array | None = None

    def wide(self, column: Array) -> Array:
        """Return a column of the whole table as an array, with NaN in cells that have no row."""
        with_spare_cell = np.full(self.shape[0] * self.shape[1] + 1, np.nan)
        with_spare_cell[self.cell] = column[self.rows.position]
        return with_spare_cell[:-1].reshape(self.shape)

    def long(self, values: Array) -> Array:
        """Return an array's value for each of `rows`."""
        return values.ravel()[self.cell]

    def still_to_come(self, column: Array) -> Array:
        """Like `wide`, less the known part."""
        if self.known is None:
            return self.wide(column)
        return self.wide(column) - self.known

    def whole(self, values: Array) -> Array:
        """Like `long`, plus the known part."""
        if self.known is None:
            return self.long(values)
        return self.long(values + self.known)


class Slots(NamedTuple):
    """The periods in one shape of window on a calendar.

    Attributes
    ----------
    grains : array of shape (slots,)
        The label of each one's grain, coarsest first.
    sizes : array of shape (slots,)
        Each one's length, in periods of the finest grain.
    remaining : array of shape (windows, slots)
        The share of each that is still to come.
    grain_lengths : dict
        The mean length of each grain among all the forecasts.
    """

    grains: Array
    sizes: Array
    remaining: Array
    grain_lengths: dict[str, float]


class Windows(NamedTuple):
    """All the windows of one shape.

    `grid` has a row for each, and `hierarchy` is what adds up within one. `slots` is None if that
    is the hierarchy of the history too, as for dates or fixed cycles.
    """

    grid: Grid
    hierarchy: Hierarchy
    slots: Slots | None = None


def repeating_grid(
    rows: Rows, nodes: Array, hierarchy: Hierarchy, clock: Clock, *, is_history: bool
) -> Grid:
    """Give each date or cycle of each origin a row. `nodes` has each table row's series.

    A history leaves out its leading part-cycle.
    """
    times = rows.times
    column = nodes * hierarchy.grid.width
    step = times.date.codes
    if clock.sums == "cycles":
        assert isinstance(hierarchy, CyclicHierarchy)
        step, slot = _cycles_and_slots(rows, hierarchy, clock, is_history)
        column += slot
    # One number sorts the windows by origin and then in time. The part-cycle is step −1.
    n_steps = int(step.max()) + 2
    label = step + 1
    if times.origin is not None:
        label = times.origin.codes.astype(np.int64) * n_steps + label
    window, labels = pd.factorize(label, sort=True)
    what = "This table, with its gaps filled,"
    require_memory(len(labels) * hierarchy.n_nodes, what, "Check the time column.")
    cell = window.astype(np.int64) * hierarchy.n_nodes + column
    require_unique(rows, cell)

    is_whole = labels % n_steps > 0
    if not is_whole.any():
        raise ValueError("The history is shorter than one cycle. Pass more dates.")
    if not is_whole.all():
        whole_window = (np.cumsum(is_whole) - 1)[window]
        cell = np.where(is_whole[window], whole_window * hierarchy.n_nodes + column, -1)
    horizon = rank_within(labels[is_whole] // n_steps)
    if times.origin is not None and times.kind is None:
        horizon[window] = clock.steps(times)
    return Grid(rows, cell, (len(horizon), hierarchy.n_nodes), horizon)


def _cycles_and_slots(
    rows: Rows, hierarchy: CyclicHierarchy, clock: Clock, is_history: bool
) -> tuple[Array, Array]:
    """Return each row's cycle, counted for each origin, and its slot in that cycle."""
    kinds = rows.times.kinds()
    unknown_orders = set(kinds.values.tolist()) - set(hierarchy.orders)
    if unknown_orders:
        raise ValueError(
            f"The table has order {listed(unknown_orders)}, but the hierarchy's are "
            f"{hierarchy.orders}."
        )
    assert clock.cadence is not None
    remedy = "name a column of grains in " + setting("grain")
    clock.cadence.require_steady_clock(rows.times.date.values, hierarchy.period, remedy)
    starts = clock.cycle_starts(rows.times)
    orders = rows.times.orders()
    origin = rows.times.origin
    if origin is None:
        cycle, slot = place_in_cycles(
            starts, orders, hierarchy.period, rows.text, is_history=is_history
        )
    else:
        cycle = np.empty(len(starts), dtype=np.int64)
        slot = np.empty(len(starts), dtype=np.int64)
        for code in range(len(origin.values)):  # The rows of one origin are forecasts.
            members = np.flatnonzero(origin.codes == code)
            describe = rows.take(members).text
            cycle[members], slot[members] = place_in_cycles(
                starts[members], orders[members], hierarchy.period, describe, is_history=False
            )
    first_slots = np.array([hierarchy.grid.order_slots[order].start for order in kinds.values])
    return cycle, first_slots[kinds.codes] + slot


class SortedPeriods(NamedTuple):
    """A calendar's periods, once for each origin: coarsest grain first, then by origin and time.

    `of_row` has each row's period, and `origin` each period's origin.
    """

    periods: Periods
    origin: Array
    of_row: Array


class _ForecastPeriods(NamedTuple):
    """The periods of some forecasts. Each array has shape (periods,).

    Attributes
    ----------
    start : array
        Where the part that is still to come begins.
    rank : array
        The place of each one's grain, from 0 for the finest.
    size : array
        Each one's length, in periods of the finest grain.
    known : dict
        For a period that has begun, each series' actuals so far.
    """

    periods: Periods
    start: Array
    rank: Array
    size: Array
    known: dict[int, Array]


def sorted_periods(times: RowTimes, clock: Clock) -> SortedPeriods:
    """Return the distinct periods of some rows, in the order that the history's arrays have."""
    period_of_row, periods = clock.periods(times)
    ids = period_of_row
    if times.origin is not None:
        ids = group_ids(np.array([period_of_row, times.origin.codes]))
    rows = first_rows(ids)
    origin = times.origins().codes[rows]
    periods = periods.take(period_of_row[rows])
    order = np.lexsort((periods.start, origin, -_grain_ranks(periods)))
    return SortedPeriods(periods.take(order), origin[order], np.argsort(order)[ids])


def calendar_windows(
    rows: Rows,
    nodes: Array,
    series: CrossSectionalHierarchy,
    clock: Clock,
    actuals_between: ActualsBetween | None,
) -> list[Windows]:
    """Cut forecasts where no period crosses, and gather the windows that have the same shape."""
    periods, origin, period_of_row = sorted_periods(rows.times, clock)
    rank = _grain_ranks(periods)
    size = (periods.stop - periods.start) / min(periods.lengths().values())
    start, known = _without_the_past(periods, origin, rank, actuals_between)
    forecast = _ForecastPeriods(periods, start, rank, size, known)

    by_shape: dict[bytes, list[Array]] = {}
    for members in _overlapping(origin, start, periods.stop):
        coarsest_first = members[np.lexsort((start[members], -rank[members]))]
        by_shape.setdefault(_shape_of(forecast, coarsest_first), []).append(coarsest_first)
    all_windows = []
    open_periods: list[int] = []
    for same_shape in by_shape.values():
        members = np.array(same_shape)
        hierarchy, slots, is_open = _hierarchy_of_window(forecast, members, series)
        grid = _grid_of_windows(forecast, members, rows, nodes, period_of_row, series.n_nodes)
        all_windows.append(Windows(grid, hierarchy, slots))
        open_periods += members[:, is_open].ravel().tolist()
    if open_periods:
        has_sums = any(len(windows.hierarchy.constraints.upper) for windows in all_windows)
        _report_open_periods(rows.times, period_of_row, sorted(open_periods), has_sums)
    return all_windows


def _grain_ranks(periods: Periods) -> Array:
    return pd.Index(list(periods.lengths())).get_indexer(periods.grain)


def _without_the_past(
    periods: Periods, origin: Array, rank: Array, actuals_between: ActualsBetween | None
) -> tuple[Array, dict[int, Array]]:
    """Begin each period with the finest forecasts, where actuals give its part before them."""
    start = periods.start.copy()
    known: dict[int, Array] = {}
    if actuals_between is None:
        return start, known
    for members in equal_rows(origin):
        finest = members[rank[members] == rank[members].min()]
        now = start[finest].min()
        has_begun = (start[members] < now) & (now < periods.stop[members])
        for period in members[has_begun].tolist():
            actuals = actuals_between(start[period], now)
            if actuals is not None:
                start[period] = now
                known[period] = actuals
    return start, known


def _overlapping(origin: Array, start: Array, stop: Array) -> Iterator[Array]:
    """Yield the periods of each window: a chain of overlaps, within one origin."""
    for members in equal_rows(origin):
        in_time = members[np.argsort(start[members], kind="stable")]
        latest_stop = np.maximum.accumulate(stop[in_time])
        begins_window = start[in_time][1:] >= latest_stop[:-1]
        yield from np.split(in_time, 1 + np.flatnonzero(begins_window))


def _shape_of(forecast: _ForecastPeriods, members: Array) -> bytes:
    """Return a key that is equal for windows whose periods overlap in the same way."""
    edges = [forecast.start[members], forecast.periods.stop[members]]
    edge_order = np.unique(edges, return_inverse=True)[1]
    rank = forecast.rank[members]
    coarse_sizes = np.where(rank > 0, (_SIZE_STEPS * forecast.size[members]).round(), 0.0)
    return np.concatenate([edge_order.ravel(), rank, coarse_sizes]).tobytes()


def _hierarchy_of_window(
    forecast: _ForecastPeriods, members: Array, series: CrossSectionalHierarchy
) -> tuple[SpanHierarchy, Slots, Array]:
    """Return what adds up in windows with these periods, of shape (windows, slots).

    Also mark the coarse slots that are in no sum along time.
    """
    periods = forecast.periods
    first = members[0]
    require_memory(
        3 * len(first) ** 2 + members.size * series.n_nodes,
        f"Reconciling {len(first):,} periods together",
        "Check the dates, or drop a grain.",
    )
    rank = forecast.rank[first]
    sums = tilings(forecast.start[first], periods.stop[first], np.argsort(rank, kind="stable"))
    is_in_a_sum = np.diff(sums.matrix.tocsc().indptr) > 0
    is_open = ~is_in_a_sum & (rank > rank.min())
    # A day of 23 hours is one of its month's days all the same.
    is_tiled_by_finest = abs(sums.summing) @ (rank[sums.bottom] > 0) == 0
    sizes = np.where(is_tiled_by_finest, forecast.size[first].round(), forecast.size[first])
    remaining = (periods.stop - forecast.start) / (periods.stop - periods.start)
    slots = Slots(periods.grain[first], sizes, remaining[members], periods.lengths())
    return SpanHierarchy(series, sums, slots.grains), slots, is_open


def _grid_of_windows(
    forecast: _ForecastPeriods,
    members: Array,
    rows: Rows,
    nodes: Array,
    period_of_row: Array,
    n_series: int,
) -> Grid:
    """Place the rows whose periods are among `members`, of shape (windows, slots)."""
    n_windows, n_slots = members.shape
    shape = (n_windows, n_series * n_slots)
    first_cell = np.full(len(forecast.start), -1)  # That of the first series, for each period.
    first_cell[members] = np.arange(n_windows)[:, None] * shape[1] + np.arange(n_slots)
    inside = np.flatnonzero(first_cell[period_of_row] >= 0)
    cell = first_cell[period_of_row[inside]] + nodes[inside] * n_slots
    if len(inside) < len(period_of_row):
        rows = rows.take(inside)
    require_unique(rows, cell)
    known = None
    begun = [period for period in members.ravel() if period in forecast.known]
    if begun:
        known = np.zeros(shape)
        for period in begun:
            cells = first_cell[period] + n_slots * np.arange(n_series)
            known.ravel()[cells] = forecast.known[period]
    return Grid(rows, cell, shape, np.ones(n_windows, dtype=np.intp), known)


def _report_open_periods(
    times: RowTimes, period_of_row: Array, open_periods: list[int], has_sums: bool
) -> None:
    names = [
        times.text(int(np.argmax(period_of_row == period))) for period in open_periods[:_MOST_NAMED]
    ]
    more = " and more" if len(open_periods) > _MOST_NAMED else ""
    cause = (
        f"finer rows cover only part of {listed(names)}{more}. Add the missing periods; or, for "
        "one that began before the forecasts, give fit the actuals since then."
    ) + advice(" Check too which end dates a row (", setting("dated_by"), ").")
    if not has_sums:
        raise ValueError("No sum is complete: " + cause)
    text = "Some sums along time are left open: " + cause
    warn(UnreliableWarning(text, kind="open_sums", override="dated_by", periods=names))


def cut_into_windows(
    rows: Rows,
    nodes: Array,
    hierarchy: Hierarchy,
    clock: Clock,
    actuals_between: ActualsBetween | None = None,
) -> list[Windows]:
    """Return the windows of each shape. `nodes` has each row's place in the cross-section."""
    rows = rows._replace(times=clock.with_merged_origins(rows.times))
    if clock.sums == "calendar":
        return calendar_windows(rows, nodes, cross_section_of(hierarchy), clock, actuals_between)
    return [Windows(repeating_grid(rows, nodes, hierarchy, clock, is_history=False), hierarchy)]
