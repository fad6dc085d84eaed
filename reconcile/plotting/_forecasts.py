"""The figure of base against reconciled forecasts."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from reconcile._frames import selected_keys
from reconcile._steps import Columns, require_hierarchy
from reconcile._typing import NodeSelector, TableLike
from reconcile.hierarchy import Hierarchy, NodeGrid
from reconcile.linalg import Array
from reconcile.plotting._axes import LONGEST_IN_LEGEND, MUTED, axes, display_text, legend_beside

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_MOST_SERIES = 5  # Each has two lines and a band, so more could not be told apart.
_MOST_MARKED_POINTS = 12  # On a longer line, markers would crowd each other.


def plot_forecasts(
    base: TableLike,
    reconciled: TableLike,
    *,
    hierarchy: Hierarchy,
    nodes: NodeSelector = 0,
    interval: tuple[TableLike, TableLike] | None = None,
    actual: TableLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the base and the reconciled forecasts of some series over time.

    Parameters
    ----------
    base, reconciled : arrays or frames of shape (rows, nodes)
        The forecasts before and after reconciling.
    hierarchy : Hierarchy
        The hierarchy whose nodes are the columns.
    nodes : names of nodes or levels, or positions, default 0
        What to draw. The 5 largest series are shown. In a hierarchy along time, a node stands for
        all periods of its series at its order.
    interval : (lower, upper), optional
        The ends of an interval, each of shape (rows, nodes).
    actual : array or frame of shape (rows, nodes), optional
        What happened.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib Axes
    """
    columns = Columns(require_hierarchy(hierarchy, "plot_forecasts"))
    ax = axes(ax)
    given = {"base": base, "reconciled": reconciled, "actual": actual}
    if interval is not None:
        given["lower"], given["upper"] = interval
    tables = {}
    for kind, table in given.items():
        if table is not None:
            tables[kind] = columns.learn(table, kind)

    nodes_of_series = _series_to_draw(columns, nodes)
    largest_first = _largest_first(nodes_of_series, tables["reconciled"])
    lines = []
    for number, name in enumerate(largest_first[:_MOST_SERIES]):
        series_nodes = nodes_of_series[name]
        values = {kind: table[:, series_nodes].ravel() for kind, table in tables.items()}
        times = _times(base, hierarchy.grid, len(values["base"]), len(series_nodes))
        lines.append(_draw_series(ax, times, values, colour=f"C{number}"))
    _add_legend(ax, lines, largest_first, has_actuals=actual is not None)
    _label_time(ax, has_dates=isinstance(times, pd.DatetimeIndex))
    return ax


def plot_outlook(
    actuals: pd.DataFrame, ahead: dict[str, pd.DataFrame], names: list[str], ax: Axes | None
) -> Axes:
    """Draw the recent history of some series, and then their forecasts.

    Every frame has shape (dates, series). `ahead` has "reconciled", and may have "base", "lower"
    and "upper".
    """
    ax = axes(ax)
    largest_first = np.argsort(-ahead["reconciled"].abs().sum().to_numpy(), kind="stable")
    past_times = _on_the_wall(actuals.index)
    times = _on_the_wall(ahead["reconciled"].index)
    lines = []
    for number, series in enumerate(largest_first[:_MOST_SERIES]):
        colour = f"C{number}"
        ax.plot(past_times, actuals[series].to_numpy(), color=colour, linewidth=1, alpha=0.6)
        values = {kind: table[series].to_numpy() for kind, table in ahead.items()}
        values.setdefault("base", np.full(len(times), np.nan))
        lines.append(_draw_series(ax, times, values, colour))
    ax.axvline(past_times[-1], color=MUTED, linewidth=0.8, linestyle=":")
    _add_legend(ax, lines, [names[series] for series in largest_first], has_actuals=False)
    has_dates = isinstance(times, pd.DatetimeIndex)
    _label_time(ax, has_dates=has_dates)
    if not has_dates:
        ax.set_xlabel("Period")
    return ax


def _on_the_wall(times: pd.Index) -> pd.Index:
    """Drop a zone, since matplotlib would label the times in UTC."""
    if isinstance(times, pd.DatetimeIndex):
        return times.tz_localize(None)
    return times


def _series_to_draw(columns: Columns, nodes: NodeSelector) -> dict[str, Array]:
    """Return the name and the nodes of each line: all slots of one series at one order."""
    keys = selected_keys(nodes)
    if not keys:
        raise ValueError("nodes is empty. Name a node or a level.")
    grid = columns.hierarchy.grid
    order_of_slot = grid.order_of_slot()
    nodes_of_series = {}
    for node in np.concatenate([columns.locate(key, "nodes") for key in keys]):
        series, slot = divmod(node, grid.width)
        slots_of_order = np.flatnonzero(order_of_slot == order_of_slot[slot])
        series_nodes = series * grid.width + slots_of_order
        name = columns.names[series_nodes[0]]
        if grid.width > 1:
            name = name.removesuffix("_1")  # The first slot, "k3_1", names the order, "k3".
        nodes_of_series[name] = series_nodes
    return nodes_of_series


def _largest_first(nodes_of_series: dict[str, Array], forecasts: Array) -> list[str]:
    """Sort the names of the series by the sum of their absolute (rows, nodes) forecasts."""

    def size(name: str) -> float:
        return np.nansum(np.abs(forecasts[:, nodes_of_series[name]]))

    return sorted(nodes_of_series, key=size, reverse=True)


def _times(base: TableLike, grid: NodeGrid, n_points: int, n_slots: int) -> Array | pd.Index:
    """Return the x of each point: its date, or else how many finest periods ahead it ends.

    The line has `n_slots` points in each cycle.
    """
    is_temporal = grid.width > 1  # A row is then a whole cycle, so its date fits no one point.
    if (
        not is_temporal
        and isinstance(base, pd.DataFrame)
        and isinstance(base.index, pd.DatetimeIndex)
    ):
        return base.index
    return np.arange(1, n_points + 1) * grid.period / n_slots


def _draw_series(
    ax: Axes, times: Array | pd.Index, values: dict[str, Array], colour: str
) -> Line2D:
    """Draw one series from its `values` in each table, and return the reconciled line."""
    marker = "o" if len(times) <= _MOST_MARKED_POINTS else ""
    if "lower" in values:
        ax.fill_between(
            times, values["lower"], values["upper"], color=colour, alpha=0.15, linewidth=0
        )
    ax.plot(
        times,
        values["base"],
        color=colour,
        linestyle="--",
        linewidth=1,
        marker=marker,
        fillstyle="none",
    )
    (line,) = ax.plot(times, values["reconciled"], color=colour, marker=marker, markersize=4)
    if "actual" in values:
        ax.plot(times, values["actual"], "x", color=colour, markersize=4)
    return line


def _add_legend(ax: Axes, lines: list[Line2D], names: list[str], has_actuals: bool) -> None:
    """Explain the colours, and then the styles. `names` includes the series that are not drawn."""
    from matplotlib.lines import Line2D

    styles = {
        "reconciled": Line2D([], [], color=MUTED),
        "base": Line2D([], [], color=MUTED, linestyle="--", linewidth=1),
    }
    if has_actuals:
        styles["actual"] = Line2D([], [], color=MUTED, linestyle="", marker="x")
    labels = [display_text(name, LONGEST_IN_LEGEND) for name in names[: len(lines)]]
    title = None
    if len(names) > len(lines):
        title = f"{len(lines)} largest of {len(names):,}"
    legend_beside(ax, [*lines, *styles.values()], [*labels, *styles], title=title)


def _label_time(ax: Axes, has_dates: bool) -> None:
    from matplotlib.dates import ConciseDateFormatter

    if has_dates:
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    else:
        ax.set_xlabel("Periods ahead")
        ax.locator_params("x", integer=True, min_n_ticks=1)
