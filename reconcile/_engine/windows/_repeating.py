"""Windows that all have one shape: single dates, or fixed cycles."""

import numpy as np
import pandas as pd

from reconcile._engine.windows._grid import Grid
from reconcile._messages import listed, setting
from reconcile._reading import Rows, require_unique
from reconcile._reading.time import Clock, place_in_cycles, rank_within
from reconcile.hierarchy import CyclicHierarchy, Hierarchy
from reconcile.linalg import Array, require_memory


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
