"""From base forecasts to forecasts that add up, by handing arrays to the engine."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from reconcile._engine import GridProblem, Group, Inputs, Past, solve_all
from reconcile._messages import held_back, require_count, setting, warn
from reconcile._reading import Rows, deviation_of_width
from reconcile._reading.time import Clock
from reconcile._steps import has_intervals
from reconcile.forecasting._fitted_models import FittedModels
from reconcile.forecasting._intervals import (
    Spread,
    interval_columns,
    offsets_of_deciles,
    write_intervals,
)
from reconcile.forecasting._launches import with_new_series_pro_rata
from reconcile.forecasting._options import FORECAST, ForecastOptions
from reconcile.forecasting._signs import clips_negatives, lift_intervals, with_signs
from reconcile.forecasting._timeline import Timeline, timelines
from reconcile.forecasting._weights import (
    GrainErrors,
    future_rows,
    past_on_calendar,
    plain_past,
    unfitted_group,
    without_closed,
)
from reconcile.forecasting._zero_cells import (
    reopened_cells,
    sum_up_closed,
    under_no_limit,
    with_shut_periods_emptied,
)
from reconcile.forecasting.history._sales import Sales
from reconcile.forecasting.models._source import Forecast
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
    errors : GrainErrors
        The base model's past errors, at the finest grain.
    """

    lines: list[Timeline]
    rows: Rows
    columns: dict[str, Array]
    group: Group
    problems: list[GridProblem]
    errors: GrainErrors


class _Base(NamedTuple):
    """The base forecasts of all nodes. Each array has shape (nodes, future periods of all lines).

    `so_far` is what has happened already, and all that a closed series has. Only a model that
    gives quantiles has `decile_offsets`, with a column for each of those cells.
    """

    mean: Array
    std: Array
    so_far: Array
    decile_offsets: Array | None


def future_timelines(sales: Sales, h: int, options: ForecastOptions) -> list[Timeline]:
    """Return the timelines up to `h` periods ahead, unless so many forecasts would not fit."""
    n_forecasts = require_count("h", h) * sales.series.n_nodes
    require_memory(
        _FLOATS_PER_FORECAST * n_forecasts,
        f"Forecasting {h:,} periods",
        "Lower " + setting("h") + ".",
    )
    return timelines(sales, options.grain_labels, h)


def predict(
    fitted: FittedModels,
    lines: list[Timeline],
    options: ForecastOptions,
    regressors: Mapping[str, Array] | None = None,
    limits: Mapping[str, Array] | None = None,
) -> Prediction:
    """Forecast the future periods of `lines`, and reconcile.

    `regressors` have shape (steps, bottom series). `limits` are "fixed", "lower" and "upper", each
    with shape (nodes, future periods of all lines).
    """
    history = fitted.history
    series = history.sales.series
    limits = dict(limits or {})
    base, errors, past, clock = _base_and_past(fitted, lines, dict(regressors or {}), options)
    is_closed = history.is_closed
    is_reopened = reopened_cells(series, is_closed, base.so_far, limits, lines[0].n_steps)
    is_live = (~is_closed[:, None] | is_reopened).ravel()
    smoothed = fitted.smoothed
    is_smoothed = smoothed is not None
    if not is_reopened.any():
        past = without_closed(past, history)
    group = unfitted_group(history, past, clock, options, fitted.basis)
    if fitted.weights is not None and not is_reopened.any():
        group = fitted.weights.given_to(group, [line.label for line in lines if line.n_steps])
    reconciler = group.outputs[FORECAST].reconciler
    clips = clips_negatives(options, is_smoothed=is_smoothed)
    given_limits = list(limits.values())
    limits = with_signs(history, reconciler, limits, lines, clips=clips)

    rows = future_rows(history.sales, lines)
    flat_limits: dict[str, Any] = {name: values.ravel() for name, values in limits.items()}
    deviations = base.std
    if smoothed is not None and not has_intervals(reconciler):  # They then serve as weights alone.
        is_new = np.zeros(series.n_nodes, dtype=bool)
        is_new[~is_closed] = np.isnan(smoothed.error_model.noise)
        deviations = with_new_series_pro_rata(deviations, base.mean, is_new)
    inputs = Inputs(base.mean.ravel(), deviations.ravel(), clips_to_floor=clips, **flat_limits)
    names = [FORECAST, *(end for interval in options.intervals for end in interval.ends)]
    columns = {name: np.where(is_live, np.nan, inputs.base) for name in names}
    with held_back() as warnings:
        live_rows = rows.take(np.flatnonzero(is_live))
        problems = group.problems(live_rows, {FORECAST: inputs}, "zero")
        intervals = {FORECAST: options.intervals}
        solve_all(((None, problem) for problem in problems), intervals, columns)
        if base.decile_offsets is not None:
            write_intervals(group, past, live_rows, inputs, base.decile_offsets, options, columns)
    for warning in {str(warning): warning for warning in warnings}.values():
        # A grain with no model needs no errors, and has had a warning of its own.
        if vars(warning).get("grain", lines[0].label) in fitted.models:
            warn(warning)

    if clips and len(lines) > 1:
        is_shut = ((base.mean == 0) & (base.std == 0))[series.bottom, : lines[0].n_steps]
        is_shut &= under_no_limit(given_limits, series, lines)
        forecasts = columns[FORECAST].reshape(base.mean.shape)
        emptied = with_shut_periods_emptied(forecasts, base.so_far, is_shut, series, lines)
        columns[FORECAST] = emptied.ravel()
    if is_reopened.any():
        for values in columns.values():
            sum_up_closed(values.reshape(base.mean.shape), series, is_closed, base.so_far, lines)
    if smoothed is not None and options.intervals and not has_intervals(reconciler):
        forecasts = columns[FORECAST].reshape(base.mean.shape)
        spread = Spread.of(smoothed, history, lines, forecasts, base.so_far, limits)
        columns |= interval_columns(spread, options.intervals, series)
    elif "floor" in limits:
        lift_intervals(columns, history, base.so_far)
    return Prediction(lines, rows, {"base": inputs.base} | columns, group, problems, errors)


def _base_and_past(
    fitted: FittedModels,
    lines: list[Timeline],
    regressors: dict[str, Array],
    options: ForecastOptions,
) -> tuple[_Base, GrainErrors, Past, Clock]:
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
    offsets = None
    if options.intervals and fitted.basis.draws_from_quantiles(options.reconciler):
        by_grain = [forecast for _, forecast in forecasts]
        offsets = offsets_of_deciles(by_grain, open_nodes, len(history.is_closed))
    base = _Base(
        np.vstack(means).T.copy(),
        np.vstack(deviations).T.copy(),
        np.vstack(so_far).T.copy(),
        offsets,
    )
    errors = [fitted.errors_of(grain) for grain in forecasts]
    if len(lines) == 1:
        return base, errors[0], plain_past(history, errors[0], values), Clock()
    return base, errors[0], *past_on_calendar(history, errors, values, closed_sales)


def _as_if_from_interval(forecast: Forecast) -> Array:
    """Return the deviations, rounded as those that are read from an 80% interval are.

    Rows with exactly equal deviations are drawn together, so even their last bit changes seeded
    draws. This keeps them those of a `TableReconciler`, and of stored forecasters.
    """
    half_width = forecast.std * ndtri(0.9)
    return deviation_of_width((forecast.mean + half_width) - (forecast.mean - half_width), 0.8)
