"""The history and its past errors as the engine takes them, and the weights that it learns.

`values` are the history's `open_values`, with shape (finest periods, nodes).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from reconcile._engine import (
    ChangedSeries,
    Group,
    Learnt,
    Output,
    Past,
    have_same_settings,
    period_order,
)
from reconcile._messages import held_back, warn
from reconcile._reading import Rows, find_codes, hierarchy_of, unnamed_series
from reconcile._reading.time import Clock, Coded, RowTimes
from reconcile._steps import History
from reconcile.exceptions import ReconcileWarning
from reconcile.forecasting._options import FORECAST, ForecastOptions
from reconcile.forecasting._signs import Basis, reconciler_for
from reconcile.forecasting._timeline import Timeline
from reconcile.forecasting.history._sales import Sales
from reconcile.forecasting.history._settled import SettledSales
from reconcile.hierarchy import KeyCodes
from reconcile.linalg import Array


def times_of(lines: list[Timeline], dates: list[pd.Index]) -> RowTimes:
    """Return a row for each of some dates of each line."""
    date_codes, distinct_dates = pd.factorize(dates[0].append(dates[1:]), sort=True)
    labels = np.repeat([line.label for line in lines], [len(part) for part in dates])
    kind_codes, distinct_labels = pd.factorize(pd.Index(labels, dtype=object), sort=True)
    return RowTimes(Coded(date_codes, distinct_dates), Coded(kind_codes, distinct_labels))


def future_rows(sales: Sales, lines: list[Timeline]) -> Rows:
    """Return a row for each node and future period: node by node, and within a node by line."""
    n_nodes = sales.series.n_nodes
    of_one_series = times_of(lines, [line.dates[line.n_past :] for line in lines])
    n_periods = len(of_one_series.date.codes)
    times = of_one_series.take(np.tile(np.arange(n_periods), n_nodes))
    if len(lines) == 1:
        times = times._replace(kind=None)
    series = np.repeat(np.arange(n_nodes), n_periods)
    return Rows(np.arange(len(series)), series, node_keys(sales), times)


def node_keys(sales: Sales) -> KeyCodes:
    """Return the keys of every node, as the table would give them."""
    if not sales.schema.keys:
        return unnamed_series(1)
    if sales.schema.levels is None:
        codes = np.arange(sales.series.n_nodes, dtype=np.int32)[None]
        return KeyCodes(sales.schema.keys, [pd.array(sales.series.names, dtype=object)], codes)
    assert sales.series.labels.keys is not None
    return sales.series.labels.keys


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


class Weights(NamedTuple):
    """What a fitted `Group` holds beside its past: three of its fields, and its `warnings`."""

    outputs: dict[str, Output]
    learnt: dict[str, Learnt]
    learnt_for: Array | None
    warnings: tuple[ReconcileWarning, ...] = ()

    def are_for(self, reconciler: BaseEstimator) -> bool:
        """Tell whether they were learnt with these settings of an unfitted reconciler."""
        return have_same_settings(reconciler, self.outputs[FORECAST].reconciler)

    def given_to(self, group: Group, grains: list[str]) -> Group:
        """Return a group that need not learn, unless it is for another reconciler.

        Release 1.1 learnt from other libraries' models in `predict`. So programs may set `coverage`
        or `reconciler` after `fit`, and expect the warnings now, for the `grains` forecast.
        """
        if not self.are_for(group.outputs[FORECAST].reconciler):
            return group
        for warning in self.warnings:
            if vars(warning).get("grain", grains[0]) in grains:
                warn(warning)
        return replace(group, outputs=self.outputs, learnt=self.learnt, learnt_for=self.learnt_for)


def unfitted_group(
    history: SettledSales, past: Past, clock: Clock, options: ForecastOptions, basis: Basis
) -> Group:
    """Return the group that reconciles the forecasts of a history."""
    if not basis.has_errors:
        past = replace(past, histories={FORECAST: History()})
    outputs = {FORECAST: Output(FORECAST, reconciler_for(history, options, basis))}
    # A `Smoother`'s zeros are shut periods. Closed series were found in the history.
    finds_closed = options.finds_closed and not basis.is_smoothed
    return Group(history.sales.schema, clock, past, outputs, finds_closed=finds_closed)


def learn_weights(
    history: SettledSales,
    grains: list[GrainErrors],
    values: Array,
    options: ForecastOptions,
    basis: Basis,
) -> Weights:
    """Learn from the models' errors at each grain. `values` are the history's `open_values`."""
    if len(grains) > 1:
        past, clock = past_on_calendar(history, grains, values, closed_sales=values[:0])
    else:
        past = without_closed(plain_past(history, grains[0], values), history)
        clock = Clock()
    group = unfitted_group(history, past, clock, options, basis)
    with held_back() as warnings:
        group.fit_for(node_keys(history.sales).take(~history.is_closed), "zero")
    if not basis.is_smoothed:
        return Weights(group.outputs, group.learnt, group.learnt_for, tuple(warnings))
    for warning in warnings:
        warn(warning)
    return Weights(group.outputs, group.learnt, group.learnt_for)
