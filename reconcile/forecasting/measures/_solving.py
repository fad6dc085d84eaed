"""Forecasts each target so that the overrides and limits of every measure hold, a ratio's too."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from reconcile._engine import CellLimits, certain_limits, limited_ratios, solve_measures
from reconcile._messages import silenced
from reconcile._schema import Ratio, quotient, warn_of_far_limits
from reconcile.forecasting._options import FORECAST
from reconcile.forecasting._outlook import Ahead, Outlook
from reconcile.forecasting._shut_periods import under_no_limit
from reconcile.forecasting.history._sales import Sales
from reconcile.forecasting.measures._held_intervals import (
    LimitedRatio,
    with_denominators_spread,
    with_limits_of_sums,
)
from reconcile.forecasting.measures._messages import for_each, measure_messages
from reconcile.forecasting.measures._ranges import (
    predictions_within_ranges,
    with_bottom,
    within_ranges,
)
from reconcile.forecasting.planning._cells import Cells, place_cells
from reconcile.hierarchy import first_rows, group_ids
from reconcile.linalg import Array

LimitArrays: TypeAlias = dict[str, Array]  # By "fixed", "lower" or "upper".


def solve_within_limits(
    ahead: Mapping[str, Ahead], ratios: dict[str, Ratio], columns: Mapping[str, Mapping[str, str]]
) -> tuple[dict[str, Outlook], dict[str, LimitArrays]]:
    """Reconcile each target within its limits. Also return those, of shape (nodes, slots)."""
    first = next(iter(ahead.values()))
    limits = {measure: first.limits(named) for measure, named in columns.items()}
    outlooks: dict[str, Outlook] = {}

    def solve(target: str, implied: CellLimits) -> Array:
        with messages.about(target):
            outlooks[target] = ahead[target].within(_given(implied))
        forecasts = outlooks[target].prediction.columns[FORECAST]
        return forecasts.reshape(len(outlooks[target].fitted_nodes), -1)

    def describe(row: int) -> str:
        return first.rows().text(row)

    by_measure = {measure: CellLimits(**own) for measure, own in limits.items()}
    with measure_messages() as messages:
        solve_measures(ahead, ratios, by_measure, solve, describe)

    predictions = {target: outlook.prediction for target, outlook in outlooks.items()}
    for name, ratio in ratios.items():
        if name in limits:
            base = quotient(*(predictions[part].columns["base"] for part in ratio))
            warn_of_far_limits(name, limits[name], base)
    histories = {target: outlook.history for target, outlook in outlooks.items()}
    every_limit = (values for of_measure in limits.values() for values in of_measure.values())
    is_free = under_no_limit(every_limit, first.fitted.history.sales.series, first.lines)
    ranged = predictions_within_ranges(predictions, ratios, histories, first.options, is_free)
    limited = limited_ratios(ratios, by_measure) if first.options.intervals else {}
    sums = first.fitted.history.sales.series.constraints
    # Denominators come first, since one may itself be the numerator of a ratio with limits.
    for target, certain in certain_limits(ahead, ratios, by_measure, describe).items():
        held_by = [
            LimitedRatio(limits[name], ranged[ratio.denominator])
            for name, ratio in limited.items()
            if ratio.numerator == target
        ]
        if held_by:
            with silenced():
                free = ahead[target].within(_given(certain)).prediction
            ranged[target] = with_denominators_spread(
                ranged[target], free, held_by, _given(certain), sums, first.options.intervals
            )
    for name, ratio in limited.items():
        given = LimitedRatio(limits[name], ranged[ratio.denominator])
        limits[name] = with_limits_of_sums(given, sums)
    return {
        target: outlooks[target]._replace(prediction=ranged[target]) for target in ahead
    }, limits


def meet_plans(
    ahead: Mapping[str, Ahead], ratios: dict[str, Ratio], columns: Mapping[str, Mapping[str, str]]
) -> tuple[dict[str, Outlook], dict[str, LimitArrays]]:
    """Meet each target's plan. Also return each ratio's limits, of shape (nodes, slots).

    A *place* is a series and a span of periods, which rows for several measures may share.
    """
    first = next(iter(ahead.values()))
    names = {name: name for named in columns.values() for name in named.values()}
    rows = place_cells(first.placed(names), first.fitted.history, first.lines)
    rows_of = {
        measure: rows.with_limits({kind: rows.placed.limits[name] for kind, name in named.items()})
        for measure, named in columns.items()
    }
    place = group_ids(np.array([rows.nodes, *rows.spans]))
    first_row = first_rows(place)
    before = for_each(ahead, lambda target: ahead[target].before_plan(rows.n_steps))
    bottoms = {target: bottom for target, (_, bottom) in before.items()}
    histories = {target: ahead[target].fitted.history for target in ahead}
    bottoms = within_ranges(bottoms, ratios, histories, first.options)
    for name, ratio in ratios.items():
        if name in rows_of:
            forecasts = _ratio_of_cells(rows, ratio, bottoms, histories[ratio.numerator].sales)
            warn_of_far_limits(name, rows_of[name].placed.limits, forecasts)
    outlooks: dict[str, Outlook] = {}

    def solve(target: str, implied: CellLimits) -> Array:
        # A conflict is blamed on the target's own row, or else on that of its ratio.
        row = first_row.copy()
        for measure in [*(name for name, ratio in ratios.items() if target in ratio), target]:
            if measure in rows_of:
                is_set = rows_of[measure].placed.has_limit
                row[place[is_set]] = np.flatnonzero(is_set)
        cells = rows.take(row).with_limits(_given(implied))
        cells = cells._replace(grown=cells.grown.like(histories[target]))
        reconciled, _ = before[target]
        sales = histories[target].sales
        statistical = with_bottom(reconciled, bottoms[target], sales, first.options.intervals)
        with messages.about(target):
            outlook, sums = ahead[target].meeting(cells, statistical, bottoms[target])
        outlooks[target] = outlook._replace(reconciled=reconciled)
        return sums

    by_measure = {
        measure: _by_place(own, place, len(first_row)) for measure, own in rows_of.items()
    }
    with measure_messages() as messages:
        solve_measures(ahead, ratios, by_measure, solve, rows.take(first_row).name)
    limits = {name: rows_of[name].by_slot(first.lines) for name in ratios if name in rows_of}
    return outlooks, limits


def _ratio_of_cells(
    cells: Cells, ratio: Ratio, bottoms: Mapping[str, Array], sales: Sales
) -> Array:
    """Return the ratio that each cell's series has over the horizon, or NaN for a new series."""
    summing = sales.series.constraints.summing
    by_node = quotient(*(summing @ bottoms[part].sum(axis=1) for part in ratio))
    fitted_node = pd.Index(cells.grown.fitted_nodes).get_indexer(pd.Index(cells.nodes))
    return np.append(by_node, np.nan)[fitted_node]


def _by_place(cells: Cells, place: Array, n_places: int) -> CellLimits:
    cells.refuse_repeats()
    limits = {}
    for kind, values in cells.placed.limits.items():
        is_set = ~np.isnan(values)
        limits[kind] = np.full(n_places, np.nan)
        limits[kind][place[is_set]] = values[is_set]
    return CellLimits(**limits)


def _given(limits: CellLimits) -> LimitArrays:
    """Leave out the kinds of limit that have no value, which would only slow the solve."""
    return {
        kind: values
        for kind, values in limits._asdict().items()
        if values is not None and not np.isnan(values).all()
    }
