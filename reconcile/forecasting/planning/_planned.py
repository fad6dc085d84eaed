"""Meets a plan with reconciled forecasts, and sums the result up to every series and grain.

Bottom arrays have shape (bottom series, finest steps). The result's have shape (nodes, slots),
where the slots are the future periods of all lines.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from reconcile._plans import Plan, covering, interval_scales, meet_plan, moved_end
from reconcile._schema import Interval
from reconcile.exceptions import InfeasibleError, InputError
from reconcile.forecasting._options import FORECAST, STATISTICAL
from reconcile.forecasting._prediction import Prediction
from reconcile.forecasting._rows import future_rows
from reconcile.forecasting._timeline import Timeline
from reconcile.forecasting.history._sales import Sales
from reconcile.forecasting.history._settled import SettledSales
from reconcile.forecasting.planning._cells import Cells
from reconcile.forecasting.planning._spans import Spans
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
) -> Prediction:
    """Return the `reconciled` forecasts of a `history` as a plan's `cells` change them.

    `bottom` has their bottom series, for as many steps as the cells need.
    """
    lines = reconciled.lines
    grown = cells.grown
    series = grown.history.sales.series
    summing = sparse.csr_array(series.constraints.summing)
    slots = _slot_spans(lines)
    sold = grown.by_bottom(_sold_since(cells.spans.start.min(initial=slots.start.min()), history))
    before = grown.by_bottom(bottom)
    after = _meet(before, sold, cells, summing)

    n_past = lines[0].n_past
    horizon = slice(lines[0].n_steps)
    sum_up = partial(_sum_up, summing, slots, n_past)
    so_far = _sum_up(summing, slots, n_past - sold.shape[1], sold)
    columns = {
        name: grown.by_node(values.reshape(len(grown.fitted_nodes), -1))
        for name, values in reconciled.columns.items()
    }
    statistical = columns[STATISTICAL] = columns[FORECAST]
    is_moved = _sum_up(abs(summing), slots, n_past, np.abs(after - before)) > 0
    forecast = columns[FORECAST] = np.where(is_moved, so_far + sum_up(after), statistical)
    _write_exactly(forecast, cells, slots)

    if intervals:
        widest = max(intervals, key=lambda interval: interval.coverage)
        widths = columns[widest.upper] - columns[widest.lower]
        bottom_widths = widths[series.bottom, horizon]
        scales = interval_scales(
            before[:, horizon], after[:, horizon], sum_up, bottom_widths, widths
        )
        scales[~is_moved] = 1.0
        floor = np.where(
            grown.history.sales.has_part_among(~grown.history.is_nonnegative)[:, None],
            -np.inf,
            so_far,
        )
        for name in (end for interval in intervals for end in interval.ends):
            columns[name] = moved_end(columns[name], statistical, forecast, scales, floor)
    flat_columns = {name: values.ravel() for name, values in columns.items()}
    return replace(reconciled, rows=future_rows(grown.history.sales, lines), columns=flat_columns)


def _meet(before: Array, sold: Array, cells: Cells, summing: Sparse) -> Array:
    """Return the planned bottom forecasts. `sold` has the last periods of the history."""
    history = cells.grown.history
    n_past = len(history.sales.dates)
    parts = summing[cells.nodes]
    so_far = _covers(parts, cells.spans, n_past - sold.shape[1], sold.shape[1]) @ sold.ravel()
    covers = _covers(parts, cells.spans, n_past, before.shape[1])
    try:
        return meet_plan(
            before,
            Plan.of(covers, so_far=so_far, **cells.placed.limits),
            past_sizes=column_means(np.abs(history.bottom())),
            may_be_negative=~history.is_nonnegative,
            describe=lambda cell: cells.describe(cell, so_far[cell]),
        )
    except (InfeasibleError, InputError) as error:
        vars(error)["rows"] = cells.placed.rows.position[error.cells].tolist()
        raise


def _sold_since(first: int, history: SettledSales) -> Array:
    """Return the bottom series' actuals from a period on, as a begun period counts them."""
    series = history.sales.series
    if first >= len(history.sales.dates):
        return np.zeros((series.n_bottom, 0))
    history.warn_of_unknown_since(first)
    by_node = np.nan_to_num(history.open_values(first)[first:]) + history.closed_sales(first)
    return by_node[:, series.bottom].T


def _slot_spans(lines: list[Timeline]) -> Spans:
    sums = sparse.vstack([line.sums[line.n_past :] for line in lines], format="csr")
    start = np.minimum.reduceat(sums.indices, sums.indptr[:-1])
    return Spans(start, start + np.diff(sums.indptr))


def _covers(parts: Sparse, spans: Spans, first: int, n_periods: int) -> Sparse:
    """Return what some cells cover of `n_periods` periods, from the period `first` on."""
    start, stop = np.clip(np.array(spans) - first, 0, n_periods)
    return covering(parts, start, stop, n_periods)


def _sum_up(summing: Sparse, slots: Spans, first: int, bottom: Array) -> Array:
    """Sum bottom values from the period `first` on, to every node and slot."""
    in_slots = _covers(
        sparse.csr_array(np.ones((len(slots.start), 1))), slots, first, bottom.shape[1]
    )
    return summing @ (in_slots @ bottom.T).T


def _write_exactly(forecast: Array, cells: Cells, slots: Spans) -> None:
    """Undo the rounding of sums, so that a planned 120 is not 119.99999999999999."""
    places = pd.DataFrame(slots._asdict()).reset_index(names="slot")
    matches = pd.DataFrame(cells.spans._asdict()).reset_index(names="cell").merge(places)
    cell = matches["cell"].to_numpy()
    where = (cells.nodes[cell], matches["slot"].to_numpy())
    for argument, limits in cells.placed.limits.items():
        is_set = ~np.isnan(limits[cell])
        where_set = (where[0][is_set], where[1][is_set])
        if argument != "upper":
            np.maximum.at(forecast, where_set, limits[cell][is_set])
        if argument != "lower":
            np.minimum.at(forecast, where_set, limits[cell][is_set])
