"""Meets a plan with reconciled forecasts, and sums the result up to every series and grain.

Bottom arrays have shape (bottom series, finest steps). The result's have shape (nodes, slots),
where the slots are the future periods of all lines.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from reconcile._engine import constructor_box
from reconcile._plans import Plan, interval_scales, meet_plan, moved_end, warn_of_new_negatives
from reconcile._schema import Interval
from reconcile.exceptions import InfeasibleError, InputError
from reconcile.forecasting._options import FORECAST, STATISTICAL
from reconcile.forecasting._prediction import Prediction
from reconcile.forecasting._rows import future_rows
from reconcile.forecasting.history._sales import Sales
from reconcile.forecasting.history._settled import SettledSales
from reconcile.forecasting.planning._cells import Cells
from reconcile.forecasting.planning._spans import Spans, slot_spans
from reconcile.linalg import Array, Sparse
from reconcile.metrics import column_means


def finest_bottom(prediction: Prediction, sales: Sales) -> Array:
    """Return the forecasts of the bottom series at the finest grain."""
    by_node = prediction.columns[FORECAST].reshape(sales.series.n_nodes, -1)
    return by_node[sales.series.bottom, : prediction.lines[0].n_steps]


def planned(
    reconciled: Prediction,
    bottom: Array,
    cells: Cells,
    history: SettledSales,
    intervals: list[Interval],
) -> tuple[Prediction, Array]:
    """Return the `reconciled` forecasts of a `history` as a plan changes them, and its cells' sums.

    `bottom` has their bottom series, for as many steps as the cells need.
    """
    lines = reconciled.lines
    grown = cells.grown
    sales = grown.history.sales
    slots = slot_spans(lines)
    first = cells.spans.start.min(initial=slots.start.min())
    sold = grown.by_bottom(_sold_since(first, history))
    before = grown.by_bottom(bottom)
    after, cell_sums = _meet(before, sold, cells, _reconcilers_limits(reconciled, cells))

    n_past = lines[0].n_past
    summing = sales.series.constraints.summing
    sum_up = partial(_sum_up, summing, slots, n_past)
    so_far = _sum_up(summing, slots, n_past - sold.shape[1], sold)
    is_moved = _sum_up(abs(summing), slots, n_past, np.abs(after - before)) > 0
    columns = {
        name: grown.by_node(values.reshape(len(grown.fitted_nodes), -1))
        for name, values in reconciled.columns.items()
    }
    columns[STATISTICAL] = columns[FORECAST]
    forecast = np.where(is_moved, so_far + sum_up(after), columns[STATISTICAL])
    columns[FORECAST] = _without_rounding(forecast, cells.by_slot(lines))

    if intervals:
        widest = max(intervals, key=lambda interval: interval.coverage)
        widths = columns[widest.upper] - columns[widest.lower]
        horizon = np.s_[:, : lines[0].n_steps]
        bottom_widths = widths[sales.series.bottom][horizon]
        scales = interval_scales(before[horizon], after[horizon], sum_up, bottom_widths, widths)
        may_be_negative = sales.has_part_among(~grown.history.is_nonnegative)
        floor = np.where(may_be_negative[:, None], -np.inf, so_far)
        moves = (columns[STATISTICAL], columns[FORECAST], np.where(is_moved, scales, 1.0))
        for name in (end for interval in intervals for end in interval.ends):
            columns[name] = moved_end(columns[name], *moves, floor)
    flat_columns = {name: values.ravel() for name, values in columns.items()}
    return replace(reconciled, rows=future_rows(sales, lines), columns=flat_columns), cell_sums


class _OwnLimits(NamedTuple):
    """The reconciler's `bounds` and immutable forecasts, as further cells of the plan."""

    nodes: Array
    spans: Spans
    lower: Array
    upper: Array


def _reconcilers_limits(reconciled: Prediction, cells: Cells) -> _OwnLimits:
    lower = np.full(len(reconciled.rows.series), -np.inf)
    upper = np.full(len(reconciled.rows.series), np.inf)
    for problem in reconciled.problems:
        grid = problem.grid
        box = constructor_box(problem.fitted, grid.shape, problem.result)
        lower[grid.rows.position] = grid.whole(box.lower)
        upper[grid.rows.position] = grid.whole(box.upper)
    rows = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
    slots = slot_spans(reconciled.lines)
    nodes, slot = np.divmod(rows, len(slots.start))
    spans = Spans(slots.start[slot], slots.stop[slot])
    return _OwnLimits(cells.grown.fitted_nodes[nodes], spans, lower[rows], upper[rows])


def _meet(before: Array, sold: Array, cells: Cells, own: _OwnLimits) -> tuple[Array, Array]:
    """Return the planned bottom forecasts, and each cell's sum. `sold` ends the history."""
    history = cells.grown.history
    series = history.sales.series
    n_past = len(history.sales.dates)
    n_cells = len(cells.nodes)
    nodes = np.append(cells.nodes, own.nodes)
    spans = Spans(*np.hstack([cells.spans, own.spans]))
    parts = sparse.csr_array(series.constraints.summing)[nodes]
    so_far = spans.covers(n_past - sold.shape[1], sold.shape[1], parts) @ sold.ravel()
    covers = spans.covers(n_past, before.shape[1], parts)
    unset = np.full(n_cells, np.nan)
    given = cells.placed.limits
    plan = Plan.of(
        covers,
        fixed=np.append(given.get("fixed", unset), np.full(len(own.nodes), np.nan)),
        lower=np.append(given.get("lower", unset), own.lower),
        upper=np.append(given.get("upper", unset), own.upper),
        so_far=so_far,
    )

    def describe(cell: int) -> str:
        if cell < n_cells:
            return cells.describe(cell, so_far[cell])
        return f"the reconciler's own limit on {series.names[nodes[cell]]}"

    try:
        after = meet_plan(
            before,
            plan,
            past_sizes=column_means(np.abs(history.bottom())),
            may_be_negative=~history.is_nonnegative,
            describe=describe,
        )
    except (InfeasibleError, InputError) as error:
        blamed = [cell for cell in error.cells if cell < n_cells]
        vars(error)["rows"] = cells.placed.rows.position[blamed].tolist()
        raise
    summing = series.constraints.summing
    warn_of_new_negatives(
        before, after, plan, summing, name_node=series.names.__getitem__, describe=describe
    )
    return after, _without_rounding((so_far + covers @ after.ravel())[:n_cells], given)


def _sold_since(first: int, history: SettledSales) -> Array:
    """Return the bottom series' actuals from a period on, as a begun period counts them."""
    series = history.sales.series
    if first >= len(history.sales.dates):
        return np.zeros((series.n_bottom, 0))
    history.warn_of_unknown_since(first)
    by_node = np.nan_to_num(history.open_values(first)[first:]) + history.closed_sales(first)
    return by_node[:, series.bottom].T


def _sum_up(summing: Sparse, slots: Spans, first: int, bottom: Array) -> Array:
    """Sum bottom values from the period `first` on, to every node and slot."""
    return summing @ (bottom @ slots.covers(first, bottom.shape[1]).T)


def _without_rounding(sums: Array, limits: dict[str, Array]) -> Array:
    """Put sums within limits of their shape, so that a planned 120 is not 119.99999999999999."""
    sums = np.fmin(np.fmax(sums, limits.get("lower", np.nan)), limits.get("upper", np.nan))
    fixed = limits.get("fixed", np.nan)
    return np.where(np.isnan(fixed), sums, fixed)
