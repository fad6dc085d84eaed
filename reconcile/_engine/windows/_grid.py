"""Where each row lies in an array of shape (windows, nodes), and windows of one shape."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile._messages import listed, setting
from reconcile._reading import Rows, require_unique
from reconcile._reading.time import Clock, place_in_cycles, rank_within
from reconcile.hierarchy import CyclicHierarchy, Hierarchy
from reconcile.linalg import Array, require_memory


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
