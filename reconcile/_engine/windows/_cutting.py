"""Cuts a group's forecasts into windows."""

from reconcile._engine.windows._calendar import ActualsBetween, calendar_windows
from reconcile._engine.windows._grid import Windows
from reconcile._engine.windows._repeating import repeating_grid
from reconcile._reading import Rows, cross_section_of
from reconcile._reading.time import Clock
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array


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
