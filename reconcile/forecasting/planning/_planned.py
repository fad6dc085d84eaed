"""Hands one target's forecasts and plan to the engine, and makes a `Prediction` of the answer.

Bottom arrays have shape (bottom series, finest steps). The result's have shape (nodes, slots),
where the slots are the future periods of all lines.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from reconcile._engine import PERIODS_COMPARED, place_plan, warn_of_surprising_figures
from reconcile._engine.plans import PlanCells, Planned, Statistical
from reconcile._reading import Interval
from reconcile.forecasting._options import BASE, FORECAST, STATISTICAL
from reconcile.forecasting._prediction import Prediction
from reconcile.forecasting._weights import future_rows
from reconcile.forecasting.history._sales import Sales
from reconcile.forecasting.history._settled import SettledSales
from reconcile.forecasting.planning._cells import slot_spans
from reconcile.forecasting.planning._new_series import Grown
from reconcile.linalg import Array
from reconcile.metrics import column_means


class Unplanned(NamedTuple):
    """One target's forecasts before a plan.

    Attributes
    ----------
    history : SettledSales
    reconciled : Prediction
        The reconciler's own answer.
    prediction : Prediction
        The same, once its ratios are within their ranges.
    bottom : array of shape (bottom series, steps)
        Those forecasts, up to the end of the plan's last cell.
    """

    history: SettledSales
    reconciled: Prediction
    prediction: Prediction
    bottom: Array

    def at(self, cells: PlanCells, grown: Grown) -> Array:
        """Return what each cell would come to, with what has happened so far."""
        sales = grown.history.sales
        summing = sales.series.constraints.summing
        to_come = cells.sum_of(grown.by_bottom(self.bottom), summing, len(sales.dates))
        return _so_far(cells, self.history, grown) + to_come

    def meeting(self, cells: PlanCells, grown: Grown, describe: Callable[[int], str]) -> Planned:
        """Meet some cells of the `grown` history."""
        history = grown.history
        series = history.sales.series
        slots = slot_spans(self.prediction.lines)
        first = slots.start.min()
        sold = grown.by_bottom(_sold_since(first, self.history))
        statistical = Statistical(
            hierarchy=series,
            values=grown.by_node(self.prediction.columns[FORECAST]),
            so_far=series.constraints.summing @ (sold @ slots.covers(first, sold.shape[1]).T),
            slots=slots,
            bottom=grown.by_bottom(self.bottom),
            is_movable=None,
            past_sizes=column_means(np.abs(history.bottom())),
            may_be_negative=~history.is_nonnegative,
        )
        places = np.arange(statistical.values.size).reshape(series.n_nodes, -1)
        place_of_row = places[grown.fitted_nodes].ravel()
        problems = [
            (problem, np.nan_to_num(problem.grid.wide(place_of_row), nan=-1).astype(np.intp))
            for problem in self.reconciled.problems
        ]
        cells = cells._replace(so_far=_so_far(cells, self.history, grown))
        return place_plan(cells, statistical, problems, describe, partial(_past_of, history))

    def changed_by(self, planned: Planned, grown: Grown, intervals: list[Interval]) -> Prediction:
        """Return the prediction as a plan has changed it."""
        prediction = self.prediction
        columns = {name: grown.by_node(values) for name, values in prediction.columns.items()}
        columns |= {STATISTICAL: columns[FORECAST], FORECAST: planned.values}
        ends = [end for interval in intervals for end in interval.ends]
        if ends:
            moved = planned.ends(np.array([columns[end] for end in ends]))
            columns.update(zip(ends, moved, strict=True))
        rows = future_rows(grown.history.sales, prediction.lines)
        flat_columns = {name: values.ravel() for name, values in columns.items()}
        return replace(prediction, rows=rows, columns=flat_columns)


def finest_bottom(prediction: Prediction, sales: Sales) -> Array:
    """Return the forecasts of the bottom series at the finest grain."""
    by_node = prediction.columns[FORECAST].reshape(sales.series.n_nodes, -1)
    return by_node[sales.series.bottom, : prediction.lines[0].n_steps]


def at_cells(cells: PlanCells, prediction: Prediction, column: str) -> Array:
    """Return a column's figure for each of some cells that are rows of a prediction."""
    if not len(cells.nodes):
        return np.zeros(0)
    slots = slot_spans(prediction.lines)
    return prediction.columns[column][cells.nodes * len(slots.start) + cells.slots_among(slots)]


def check_figures(
    cells: PlanCells,
    planned: Prediction,
    statistical: Prediction | None,
    history: SettledSales,
    describe: Callable[[int], str],
) -> None:
    """Look for a surprise among cells that were not met pro rata.

    Base forecasts stand in for `statistical` ones that were not asked for. They know nothing of
    the sales in a period that has begun, so such a period then passes.
    """
    if not len(cells.nodes):
        return
    cells = cells._replace(so_far=_so_far(cells, history, Grown.of(history)))
    if statistical is None:
        base = at_cells(cells, planned, BASE)
        forecasts = np.where(cells.so_far == 0, base, at_cells(cells, planned, FORECAST))
    else:
        forecasts = at_cells(cells, statistical, FORECAST)
    n_past = len(history.sales.dates)
    warn_of_surprising_figures(cells, forecasts, n_past, describe, partial(_past_of, history))


def _so_far(cells: PlanCells, history: SettledSales, grown: Grown) -> Array:
    """Return the actuals that count towards each cell."""
    n_past = len(history.sales.dates)
    first = cells.start.min(initial=n_past)
    if first == n_past:
        return np.zeros(len(cells.nodes))
    sold = grown.by_bottom(_sold_since(first, history))
    return cells.sum_of(sold, grown.history.sales.series.constraints.summing, first)


def _sold_since(first: int, history: SettledSales) -> Array:
    """Return the bottom series' actuals from a period on, as a begun period counts them."""
    series = history.sales.series
    if first >= len(history.sales.dates):
        return np.zeros((series.n_bottom, 0))
    history.warn_of_unknown_since(first)
    by_node = np.nan_to_num(history.open_values(first)[first:]) + history.closed_sales(first)
    return by_node[:, series.bottom].T


def _past_of(history: SettledSales, nodes: Array) -> Array:
    """Return some nodes' latest actuals: shape (periods, nodes), and NaN where no part has one."""
    bottom = history.bottom()[-PERIODS_COMPARED:]
    parts = sparse.csr_array(history.sales.series.constraints.summing)[nodes].T
    return np.where(~np.isnan(bottom) @ abs(parts) > 0, np.nan_to_num(bottom) @ parts, np.nan)
