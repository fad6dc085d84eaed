"""Figures of how well a method did: its gain, coverage, rank and convergence."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from reconcile._steps import capabilities_of, on_dates_of, read_probabilities, unwrap_search
from reconcile._typing import OptionValue, TableLike
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array
from reconcile.metrics import avg_rel_mse, interval_coverage
from reconcile.plotting._axes import (
    GAIN,
    LONGEST_IN_LEGEND,
    LOSS,
    MUTED,
    axes,
    display_text,
    height_for,
    label_rows,
    legend_beside,
)
from reconcile.probabilistic import IntervalWrapper

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_N_COLOURS = 10  # In matplotlib's default cycle. Each further round of them gets another marker.
_MARKERS = "os^"
_MARKED_ROUNDS_BELOW = 40  # On a longer line, markers would crowd each other.


def plot_gain(
    actual: TableLike,
    forecast: TableLike,
    base: TableLike,
    *,
    hierarchy: Hierarchy,
    by: str = "level",
    ax: Axes | None = None,
) -> Axes:
    """Draw a bar for each level: the share of the base forecasts' squared error that is gone.

    A bar is 1 − `metrics.avg_rel_mse`, in percent. A bar to the left of zero is a loss.

    Parameters
    ----------
    actual, forecast, base : arrays or frames of shape (rows, nodes)
        What happened, the reconciled forecasts, and the base forecasts.
    hierarchy : Hierarchy
        The hierarchy whose nodes are the columns.
    by : str, default "level"
        What each bar stands for, as in `metrics.avg_rel_mse`.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib Axes
    """
    table = avg_rel_mse(actual, forecast, base, hierarchy=hierarchy, by=by)
    gains = 100 * (1 - table["avg_rel_mse"])
    ax = axes(ax, height_for(len(table)))
    colours = np.where(gains >= 0, GAIN, LOSS)
    bars = ax.barh(range(len(table)), gains.fillna(0), color=colours)
    ax.bar_label(bars, [_percent(gain) for gain in gains], padding=3, fontsize="small")
    ax.axvline(0, color=MUTED, linewidth=1)
    # The margin makes room for the bars' labels. Left of zero it is needed only for a loss.
    ax.use_sticky_edges = bool(gains.min() >= 0)
    ax.margins(x=0.15)
    label_rows(ax, table[by])
    ax.set_xlabel("Reduction in mean squared error (%)")
    return ax


def _percent(gain: float) -> str:
    if np.isnan(gain):
        return ""
    return f"{gain:.1f}%"


def plot_coverage(
    reconciler: IntervalWrapper,
    base: TableLike,
    actual: TableLike,
    *,
    coverages: ArrayLike = (0.5, 0.7, 0.8, 0.9, 0.95),
    ax: Axes | None = None,
    **options: OptionValue,
) -> Axes:
    """Draw how often intervals held the actuals, against the coverage that was asked for.

    Each level has a line. A line below the diagonal means that its intervals are too narrow.

    Parameters
    ----------
    reconciler : fitted reconciler with intervals
        For example a `GaussianReconciler`, or a search over one.
    base, actual : arrays or frames of shape (rows, nodes)
        Base forecasts and what happened. Use rows that `fit` did not see.
    coverages : sequence of float
        The coverages to try, each between 0 and 1.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure is made.
    **options : object
        Keyword arguments of `predict_interval`, such as `std`.

    Returns
    -------
    matplotlib Axes
    """
    from matplotlib.ticker import PercentFormatter

    model = unwrap_search(reconciler)
    if not capabilities_of(model).intervals:
        raise TypeError(
            "plot_coverage needs a reconciler with intervals, such as GaussianReconciler."
        )
    asked = np.sort(read_probabilities(coverages, "coverages"))
    covered = _coverage_by_level(model, base, actual, asked, options)

    ax = axes(ax, height=4.5)
    lines = []
    for number, shares in enumerate(covered.to_numpy()):
        marker = _MARKERS[number // _N_COLOURS % len(_MARKERS)]
        lines += ax.plot(asked, shares, marker=marker, markersize=4)
    labels = [display_text(level, LONGEST_IN_LEGEND) for level in covered.index]
    diagonal = [asked[0], asked[-1]]
    lines += ax.plot(diagonal, diagonal, color=MUTED, linestyle="--")
    legend_beside(ax, lines, [*labels, "as asked"], fontsize="small")
    ax.set(xlabel="Coverage asked for", ylabel="Actuals within the interval")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(xmax=1.0, decimals=0))
    return ax


def _coverage_by_level(
    model: IntervalWrapper,
    base: TableLike,
    actual: TableLike,
    coverages: Array,
    options: dict[str, OptionValue],
) -> pd.DataFrame:
    """Return the share of actuals within their interval, as a (levels, coverages) frame."""
    columns = model.driver.columns
    table = columns.read(base, "base")
    actuals = columns.read(on_dates_of(base, actual, "actual"), "actual").values
    batch = model.driver.read_batch(table.values, options, table.source)
    # One call gives both ends of every interval, so the distribution is built only once.
    probabilities = np.append(1 - coverages, 1 + coverages) / 2
    lower_ends, upper_ends = np.split(model.driver.quantiles(batch, probabilities), 2)
    shares = []
    for lower, upper in zip(lower_ends, upper_ends, strict=True):
        by_level = interval_coverage(actuals, lower, upper, hierarchy=model.hierarchy_, by="level")
        shares.append(by_level.set_index("level"))
    return pd.concat(shares, axis=1)


def plot_ranks(ranks: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw each method's mean rank in a backtest, with an interval around it.

    The band is the best method's interval. A method whose interval reaches the band is not clearly
    worse than the best.

    Parameters
    ----------
    ranks : DataFrame
        The result of `BacktestResult.nemenyi`.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib Axes
    """
    ax = axes(ax, height_for(len(ranks)))
    best = ranks.iloc[0]
    colours = np.where(ranks["worse_than_best"], LOSS, GAIN)
    ax.axvspan(best["lower"], best["upper"], color=GAIN, alpha=0.12, linewidth=0)
    ax.hlines(range(len(ranks)), ranks["lower"], ranks["upper"], colors=colours.tolist())
    ax.scatter(ranks["mean_rank"], range(len(ranks)), color=colours, zorder=3)
    label_rows(ax, ranks["method"])
    ax.set_xlabel("Mean rank over nodes (lower is better)")
    return ax


def plot_convergence(path: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw how the largest gaps along time and across series change, round by round.

    Parameters
    ----------
    path : DataFrame
        The result of `IterativeReconciler.incoherence_path`.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib Axes
    """
    ax = axes(ax)
    _draw_gaps(ax, path, side="temporal", label="along time", colour=GAIN)
    _draw_gaps(ax, path, side="cross_sectional", label="across series", colour=LOSS)
    ax.set(xlabel="Round", ylabel="Largest gap", yscale="log")
    ax.locator_params("x", integer=True)
    ax.legend(frameon=False)
    return ax


def _draw_gaps(ax: Axes, path: pd.DataFrame, side: str, label: str, colour: str) -> None:
    """Draw the largest gap on one side, round by round."""
    # A step closes the gaps of its own side, and a logarithmic axis cannot show zero.
    has_gap = (path["after"] != side) & (path[side] > 0)
    steps = path[has_gap]
    style = "o-" if len(steps) < _MARKED_ROUNDS_BELOW else "-"
    ax.plot(steps["iteration"], steps[side], style, color=colour, label=label)
