"""The models' past errors and the actuals, as the `Past` that the engine learns from.

`values` are the history's `open_values`, with shape (finest periods, nodes).
"""

from typing import NamedTuple

import numpy as np

from reconcile._engine import ChangedSeries, Past, period_order
from reconcile._reading import find_codes, hierarchy_of
from reconcile._reading.time import Clock
from reconcile._steps import History
from reconcile.forecasting._options import FORECAST
from reconcile.forecasting._rows import times_of
from reconcile.forecasting._timeline import Timeline
from reconcile.forecasting.history._settled import SettledSales
from reconcile.linalg import Array


class GrainErrors(NamedTuple):
    """One grain's past `errors`, of shape (rows, open series), and the `periods` of those rows.

    Errors at the horizon come from several origins, so they may skip a period or repeat one.
    """

    line: Timeline
    periods: Array | slice
    errors: Array


def plain_past(history: SettledSales, grain: GrainErrors, values: Array) -> Past:
    """Return the past of forecasts that have only one grain."""
    errors = _history_of(grain, values, history)
    return Past(history.sales.series, values, {FORECAST: errors})


def past_on_calendar(
    history: SettledSales, grains: list[GrainErrors], values: Array, closed_sales: Array
) -> tuple[Past, Clock]:
    """Return the past of several grains, given finest first.

    `closed_sales` has a row for each finest period since the first coarse one that has begun.
    """
    first_recent = len(values) - len(closed_sales)
    grains = [_with_periods_from(grains[0], first_recent), *grains[1:]]
    lines = [grain.line for grain in grains]
    times = times_of(lines, [line.dates[: line.n_past] for line in lines])
    clock = Clock("calendar").learn(times)
    all_periods, place = period_order(times, clock)
    places_by_line = np.split(place, np.cumsum([line.n_past for line in lines])[:-1])
    first_places = [places.min(initial=len(place)) for places in places_by_line]

    places = []
    histories = []
    for position in np.argsort(first_places):
        places.append(places_by_line[position][grains[position].periods])
        histories.append(_history_of(grains[position], values, history))
    past_forecasts = np.vstack([part.X for part in histories if part.X is not None])
    open_actuals = np.vstack([part.y for part in histories if part.y is not None])

    actuals = open_actuals
    if closed_sales.any():  # A period that has begun includes what closed series sold in it.
        actuals = open_actuals.copy()
        finest_periods = np.arange(len(values))[grains[0].periods]
        recent = np.flatnonzero(finest_periods >= first_recent)
        sold = closed_sales[finest_periods[recent] - first_recent]
        rows = len(actuals) - len(finest_periods) + recent
        actuals[rows] = np.where(sold != 0, np.nan_to_num(actuals[rows]) + sold, actuals[rows])
    periods = all_periods.take(np.concatenate(places))
    errors = History(past_forecasts, open_actuals)
    return Past(history.sales.series, actuals, {FORECAST: errors}, periods), clock


def without_closed(past: Past, history: SettledSales) -> Past:
    """Drop the closed series here. The engine would too, but hold both copies while it learns.

    On a calendar they stay, since a period that has begun includes their sales.
    """
    levels = history.sales.schema.levels
    keys = history.sales.series.labels.keys
    if past.periods is not None or levels is None or keys is None or not history.is_closed.any():
        return past
    series = hierarchy_of(keys.take(~history.is_closed), levels)
    assert series.labels.keys is not None
    open_only = ChangedSeries(series, find_codes(series.labels.keys.codes, keys.codes))
    open_past = open_only.rearranged(past.histories[FORECAST])
    return Past(series, open_past.y, {FORECAST: open_past})


def _history_of(grain: GrainErrors, values: Array, history: SettledSales) -> History:
    """Return one grain's past forecasts and actuals. A closed series has no error."""
    actuals = grain.line.past(values)[grain.periods]
    period = np.arange(grain.line.n_past)[grain.periods]
    if grain.errors.shape == actuals.shape:
        return History(actuals - grain.errors, actuals, period=period)
    past_forecasts = actuals.copy()
    past_forecasts[:, ~history.is_closed] -= grain.errors
    return History(past_forecasts, actuals, period=period)


def _with_periods_from(grain: GrainErrors, first: int) -> GrainErrors:
    """Add rows with no errors for the last periods, whose actuals the engine needs."""
    if isinstance(grain.periods, slice):
        return grain
    added = np.arange(first, grain.line.n_past)
    no_errors = np.full((len(added), grain.errors.shape[1]), np.nan)
    periods = np.concatenate([grain.periods, added])
    return GrainErrors(grain.line, periods, np.vstack([grain.errors, no_errors]))
