"""From base forecasts to forecasts that add up, by handing arrays to the engine."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from reconcile._engine import (
    ChangedSeries,
    GridProblem,
    Group,
    Inputs,
    Output,
    Past,
    period_order,
    solve_all,
)
from reconcile._messages import held_back, require_count, warn
from reconcile._schema import Rows, deviation_of_width, find_codes, hierarchy_of, unnamed_series
from reconcile._time import Clock, Coded, RowTimes
from reconcile._validation import History
from reconcile.forecasting._closed_cells import reopened_cells, sum_up_closed
from reconcile.forecasting._fitted_models import FittedModels, GrainForecast
from reconcile.forecasting._options import FORECAST, ForecastOptions
from reconcile.forecasting._signs import lift_intervals, with_signs
from reconcile.forecasting._timeline import Timeline, timelines
from reconcile.forecasting.history._sales import Sales
from reconcile.forecasting.history._settled import SettledSales
from reconcile.forecasting.models._panel import Forecast
from reconcile.hierarchy import KeyCodes
from reconcile.linalg import Array, require_memory

_FLOATS_PER_FORECAST = 30  # The rows' codes, the result's columns and the solver's copies.


@dataclass(frozen=True)
class Prediction:
    """Forecasts of every series, with all that led to them.

    Attributes
    ----------
    lines : list of Timeline
    rows : Rows
        One for each node and future period: node by node, and within a node by line.
    columns : dict of arrays of shape (rows,)
        "base", "forecast", and the ends of its intervals.
    group : Group
    problems : list of GridProblem
        They have the rows of the open series.
    """

    lines: list[Timeline]
    rows: Rows
    columns: dict[str, Array]
    group: Group
    problems: list[GridProblem]


class _Base(NamedTuple):
    """The base forecasts of all nodes. Each array has shape (nodes, future periods of all lines).

    `so_far` is what has happened already, and all that a closed series has.
    """

    mean: Array
    std: Array
    so_far: Array


def future_timelines(sales: Sales, h: int, options: ForecastOptions) -> list[Timeline]:
    """Return the timelines up to `h` periods ahead, unless so many forecasts would not fit."""
    n_forecasts = require_count("h", h) * sales.series.n_nodes
    require_memory(_FLOATS_PER_FORECAST * n_forecasts, f"Forecasting {h:,} periods", "Lower h.")
    return timelines(sales, options.grain_labels, h)


def predict(
    fitted: FittedModels,
    lines: list[Timeline],
    options: ForecastOptions,
    regressors: Mapping[str, Array] | None = None,
    limits: Mapping[str, Array] | None = None,
) -> Prediction:
    """Forecast the future periods of `lines`, and reconcile.

    `regressors` have shape (steps, nodes). `limits` are "fixed", "lower" and "upper", each with
    shape (nodes, future periods of all lines).
    """
    history = fitted.history
    series = history.sales.series
    limits = dict(limits or {})
    base, past, clock = _base_and_past(fitted, lines, dict(regressors or {}), options)
    is_closed = history.is_closed
    is_reopened = reopened_cells(series, is_closed, base.so_far, limits, lines[0].n_steps)
    is_live = (~is_closed[:, None] | is_reopened).ravel()
    if past.periods is None and not is_reopened.any():
        past = _without_closed(past, history)
    reconciler, limits = with_signs(history, options, limits, lines)

    outputs = {FORECAST: Output(FORECAST, reconciler)}
    group = Group(history.sales.schema, clock, past, outputs, finds_closed=options.finds_closed)
    rows = _future_rows(history.sales, lines)
    flat_limits: dict[str, Any] = {name: values.ravel() for name, values in limits.items()}
    inputs = Inputs(base.mean.ravel(), base.std.ravel(), **flat_limits)
    names = [FORECAST, *(end for interval in options.intervals for end in interval.ends)]
    columns = {name: np.where(is_live, np.nan, inputs.base) for name in names}
    with held_back() as warnings:
        problems = group.problems(rows.take(np.flatnonzero(is_live)), {FORECAST: inputs}, "zero")
        intervals = {FORECAST: options.intervals}
        solve_all(((None, problem) for problem in problems), intervals, columns)
    for warning in {str(warning): warning for warning in warnings}.values():
        # A grain with no model needs no errors, and has had a warning of its own.
        if warning.kind != "grain_without_errors" or warning.grain in fitted.models:
            warn(warning)

    if is_reopened.any():
        for values in columns.values():
            sum_up_closed(values.reshape(base.mean.shape), series, is_closed, base.so_far, lines)
    if "floor" in limits:
        lift_intervals(columns, history, base.so_far)
    return Prediction(lines, rows, {"base": inputs.base} | columns, group, problems)


def _base_and_past(
    fitted: FittedModels,
    lines: list[Timeline],
    regressors: dict[str, Array],
    options: ForecastOptions,
) -> tuple[_Base, Past, Clock]:
    """Run the base models, and arrange their forecasts and their past for the engine."""
    history = fitted.history
    first = min(line.first_unfinished for line in lines)
    history.warn_of_unknown_since(first)
    values = history.open_values(first)
    forecasts = fitted.forecast(lines, values, regressors, options)
    closed_sales = history.closed_sales(first)
    open_nodes = np.flatnonzero(~history.is_closed)

    means = []
    deviations = []
    so_far = []
    for line, forecast in forecasts:
        closed_part = line.future(closed_sales, first)
        so_far.append(line.future(values[first:], first) + closed_part)
        means.append(so_far[-1].copy())
        means[-1][:, open_nodes] = forecast.mean + closed_part[:, open_nodes]
        deviations.append(np.full(closed_part.shape, np.nan))
        deviations[-1][:, open_nodes] = _as_if_from_interval(forecast)
    base = _Base(*(np.vstack(parts).T.copy() for parts in (means, deviations, so_far)))
    if len(lines) == 1:
        past = History(_past_forecasts(forecasts[0], values, open_nodes), values)
        return base, Past(history.sales.series, values, {FORECAST: past}), Clock()
    return base, *_past_on_calendar(history.sales, forecasts, values, closed_sales, open_nodes)


def _as_if_from_interval(forecast: Forecast) -> Array:
    """Return the deviations, rounded as those that are read from an 80% interval are.

    Rows with exactly equal deviations are drawn together, so even their last bit changes seeded
    draws. This keeps them those of a `TableReconciler`, and of stored forecasters.
    """
    half_width = forecast.std * ndtri(0.9)
    return deviation_of_width((forecast.mean + half_width) - (forecast.mean - half_width), 0.8)


def _past_forecasts(grain: GrainForecast, values: Array, open_nodes: Array) -> Array:
    """Return one grain's actuals less their errors. A closed series has no error."""
    actuals = grain.line.past(values)
    if len(open_nodes) == actuals.shape[1]:
        return actuals - grain.forecast.residuals
    past_forecasts = actuals.copy()
    past_forecasts[:, open_nodes] -= grain.forecast.residuals
    return past_forecasts


def _without_closed(past: Past, history: SettledSales) -> Past:
    """Drop the closed series here. The engine would too, but hold both copies while it learns."""
    levels = history.sales.schema.levels
    keys = history.sales.series.labels.keys
    if levels is None or keys is None or not history.is_closed.any():
        return past
    series = hierarchy_of(keys.take(~history.is_closed), levels)
    assert series.labels.keys is not None
    open_only = ChangedSeries(series, find_codes(series.labels.keys.codes, keys.codes))
    open_past = open_only.rearranged(past.histories[FORECAST])
    return Past(series, open_past.y, {FORECAST: open_past})


def _past_on_calendar(
    sales: Sales,
    forecasts: list[GrainForecast],
    values: Array,
    closed_sales: Array,
    open_nodes: Array,
) -> tuple[Past, Clock]:
    lines = [grain.line for grain in forecasts]
    times = _times_of(lines, [line.dates[: line.n_past] for line in lines])
    clock = Clock("calendar").learn(times)
    periods, place = period_order(times, clock)
    by_grain = [_past_forecasts(grain, values, open_nodes) for grain in forecasts]
    in_order = np.argsort(place)
    past_forecasts = np.vstack(by_grain)[in_order]
    open_actuals = np.vstack([line.past(values) for line in lines])[in_order]
    actuals = open_actuals
    if closed_sales.any():  # A period that has begun includes what closed series sold in it.
        actuals = open_actuals.copy()
        recent = actuals[len(actuals) - len(closed_sales) :]
        recent[:] = np.where(closed_sales != 0, np.nan_to_num(recent) + closed_sales, recent)
    history = History(past_forecasts, open_actuals)
    return Past(sales.series, actuals, {FORECAST: history}, periods), clock


def _times_of(lines: list[Timeline], dates: list[pd.Index]) -> RowTimes:
    """Return a row for each of some dates of each line."""
    date_codes, distinct_dates = pd.factorize(dates[0].append(dates[1:]), sort=True)
    labels = np.repeat([line.label for line in lines], [len(part) for part in dates])
    kind_codes, distinct_labels = pd.factorize(pd.Index(labels, dtype=object), sort=True)
    return RowTimes(Coded(date_codes, distinct_dates), Coded(kind_codes, distinct_labels))


def _future_rows(sales: Sales, lines: list[Timeline]) -> Rows:
    n_nodes = sales.series.n_nodes
    of_one_series = _times_of(lines, [line.dates[line.n_past :] for line in lines])
    n_periods = len(of_one_series.date.codes)
    times = of_one_series.take(np.tile(np.arange(n_periods), n_nodes))
    if len(lines) == 1:
        times = times._replace(kind=None)
    series = np.repeat(np.arange(n_nodes), n_periods)
    return Rows(np.arange(len(series)), series, _node_keys(sales), times)


def _node_keys(sales: Sales) -> KeyCodes:
    """Return the keys of every node, as the table would give them."""
    if not sales.schema.keys:
        return unnamed_series(1)
    if sales.schema.levels is None:
        codes = np.arange(sales.series.n_nodes, dtype=np.int32)[None]
        return KeyCodes(sales.schema.keys, [pd.array(sales.series.names, dtype=object)], codes)
    assert sales.series.labels.keys is not None
    return sales.series.labels.keys
