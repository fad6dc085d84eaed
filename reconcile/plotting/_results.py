"""Figures of forecasts and of how good they are."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from reconcile._frames import selected_keys
from reconcile._steps import capabilities_of, unwrap_search
from reconcile._typing import NodeSelector, OptionValue, TableLike
from reconcile._validation import Columns, on_dates_of, read_probabilities, require_hierarchy
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array
from reconcile.metrics import avg_rel_mse, interval_coverage
from reconcile.plotting._axes import GAIN, LOSS, MUTED, axes, height_for, label_rows, plain
from reconcile.probabilistic import IntervalWrapper

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINES = 5


def plot_forecasts(
    base: TableLike,
    reconciled: TableLike,
    *,
    hierarchy: Hierarchy,
    nodes: NodeSelector = 0,
    interval: tuple[Any, Any] | None = None,
    actual: TableLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw base against reconciled forecasts, with any `(lower, upper)` interval and actuals.

    `nodes` holds names of nodes or levels, or positions; the 5 largest are shown. A temporal
    node stands for its whole series at that order.
    """
    from matplotlib.lines import Line2D

    columns, ax = Columns(require_hierarchy(hierarchy, "plot_forecasts")), axes(ax)
    tables = {"base": base, "reconciled": reconciled, "actual": actual}
    tables |= dict(zip(("lower", "upper"), interval or (), strict=False))
    values = {
        name: columns.learn(table, name) for name, table in tables.items() if table is not None
    }
    lines = _lines(columns, nodes)
    shown = sorted(lines, key=lambda name: -np.nansum(np.abs(values["reconciled"][:, lines[name]])))
    handles, labels = [], []
    for number, name in enumerate(shown[:_MOST_LINES]):
        own, colour = (
            {key: table[:, lines[name]].ravel() for key, table in values.items()},
            f"C{number}",
        )
        steps: Any = (np.arange(len(own["base"])) + 1) * (hierarchy.grid.period) / len(lines[name])
        if (
            hierarchy.grid.width == 1
            and isinstance(base, pd.DataFrame)
            and isinstance(base.index, pd.DatetimeIndex)
        ):
            steps = base.index
        marker = "o" if len(steps) <= 12 else ""
        if interval is not None:
            ax.fill_between(
                steps, own["lower"], own["upper"], color=colour, alpha=0.15, linewidth=0
            )
        ax.plot(
            steps,
            own["base"],
            color=colour,
            linestyle="--",
            linewidth=1,
            marker=marker,
            fillstyle="none",
        )
        handles += ax.plot(steps, own["reconciled"], color=colour, marker=marker, markersize=4)
        if actual is not None:
            ax.plot(steps, own["actual"], "x", color=colour, markersize=4)
        labels.append(plain(name, 30))
    styles: dict[str, Any] = {"reconciled": {}, "base": {"linestyle": "--", "linewidth": 1}}
    styles |= {} if actual is None else {"actual": {"linestyle": "", "marker": "x"}}
    handles += [Line2D([], [], color=MUTED, **style) for style in styles.values()]
    title = f"{_MOST_LINES} largest of {len(shown):,}" if len(shown) > _MOST_LINES else None
    ax.legend(
        handles,
        [*labels, *styles],
        title=title,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
    )
    _label_time(ax, steps)
    return ax


def plot_gain(
    actual: TableLike,
    forecast: TableLike,
    base: TableLike,
    *,
    hierarchy: Hierarchy,
    by: str = "level",
    ax: Axes | None = None,
) -> Axes:
    """Draw how much of the base forecasts' squared error is gone, by level or another grouping."""
    table = avg_rel_mse(actual, forecast, base, hierarchy=hierarchy, by=by)
    gains, ax = 100 * (1 - table["avg_rel_mse"]), axes(ax, height_for(len(table)))
    bars = ax.barh(range(len(table)), gains.fillna(0), color=np.where(gains >= 0, GAIN, LOSS))
    ax.bar_label(
        bars,
        ["" if np.isnan(gain) else f"{gain:.1f}%" for gain in gains],
        padding=3,
        fontsize="small",
    )
    ax.axvline(0, color=MUTED, linewidth=1)
    ax.use_sticky_edges = bool(gains.min() >= 0)
    ax.margins(x=0.15)
    label_rows(ax, table[by])
    ax.set_xlabel("Reduction in mean squared error (%)")
    return ax


def plot_coverage(
    reconciler: IntervalWrapper,
    base: TableLike,
    actual: TableLike,
    *,
    coverages: ArrayLike = (0.5, 0.7, 0.8, 0.9, 0.95),
    ax: Axes | None = None,
    **options: OptionValue,
) -> Axes:
    """Draw how often a fitted wrapper's intervals held the actuals, against what was asked.

    Each level has a line, and one below the diagonal is too narrow. Use rows that `fit` did not
    see. The options, such as `std`, go to `predict_interval`.
    """
    from matplotlib.ticker import PercentFormatter

    if not capabilities_of(model := unwrap_search(reconciler)).intervals:
        raise TypeError(
            "plot_coverage needs a reconciler with intervals, such as GaussianReconciler."
        )
    asked, table = (
        np.sort(read_probabilities(coverages, "coverages")),
        model.driver.columns.read(base, "base"),
    )
    actuals = model.driver.columns.read(on_dates_of(base, actual, "actual"), "actual").values
    batch = model.driver.read_batch(table.values, options, table.source)
    ends = model.driver.quantiles(batch, np.append(1 - asked, 1 + asked) / 2)
    covered = pd.concat(
        [
            interval_coverage(actuals, *pair, hierarchy=model.hierarchy_, by="level").set_index(
                "level"
            )
            for pair in zip(*np.split(ends, 2), strict=True)
        ],
        axis=1,
    )
    ax = axes(ax, 4.5)
    lines = [
        ax.plot(asked, shares, marker="os^"[number // 10 % 3], markersize=4)[0]
        for number, shares in enumerate(covered.to_numpy())
    ]
    lines += ax.plot(asked[[0, -1]], asked[[0, -1]], color=MUTED, linestyle="--")
    labels = [*(plain(level, 30) for level in covered.index), "as asked"]
    ax.legend(
        lines, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small"
    )
    ax.set(xlabel="Coverage asked for", ylabel="Actuals within the interval")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1.0, 0))
    return ax


def plot_ranks(ranks: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw the frame from `BacktestResult.nemenyi`. Those in the band tie with the best."""
    ax, best = axes(ax, height_for(len(ranks))), ranks.iloc[0]
    colours = np.where(ranks["worse_than_best"], LOSS, GAIN)
    ax.axvspan(best["lower"], best["upper"], color=GAIN, alpha=0.12, linewidth=0)
    ax.hlines(range(len(ranks)), ranks["lower"], ranks["upper"], colors=colours.tolist())
    ax.scatter(ranks["mean_rank"], range(len(ranks)), color=colours, zorder=3)
    label_rows(ax, ranks["method"])
    ax.set_xlabel("Mean rank over nodes (lower is better)")
    return ax


def plot_convergence(path: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw the frame from `IterativeReconciler.incoherence_path`."""
    ax = axes(ax)
    for side, label, colour in (
        ("temporal", "along time", GAIN),
        ("cross_sectional", "across series", LOSS),
    ):
        left = path[
            (path["after"] != side) & (path[side] > 0)
        ]  # A step closes its own side's gaps.
        ax.plot(
            left["iteration"],
            left[side],
            "o-" if len(left) < 40 else "-",
            color=colour,
            label=label,
        )
    ax.set(xlabel="Round", ylabel="Largest gap", yscale="log")
    ax.locator_params("x", integer=True)
    ax.legend(frameon=False)
    return ax


def _lines(columns: Columns, nodes: NodeSelector) -> dict[str, Array]:
    """Return the columns that make up each line: all slots of one series at one order."""
    hierarchy, lines = columns.hierarchy, {}
    keys = selected_keys(nodes)
    if not keys:
        raise ValueError("nodes is empty. Name a node or a level.")
    orders = hierarchy.grid.order_of_slot()
    for node in np.concatenate([columns.locate(key, "nodes") for key in keys]):
        slot = node % hierarchy.grid.width
        cells = node - slot + np.flatnonzero(orders == orders[slot])
        name = columns.names[cells[0]]
        lines[name if hierarchy.grid.width == 1 else name.removesuffix("_1")] = cells
    return lines


def _label_time(ax: Axes, steps: Any) -> None:
    from matplotlib.dates import ConciseDateFormatter

    if isinstance(steps, pd.DatetimeIndex):
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    else:
        ax.set_xlabel("Periods ahead")
        ax.locator_params("x", integer=True, min_n_ticks=1)
