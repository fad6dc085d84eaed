"""Intervals for a model that gives quantiles, from the coherent draws of `QuantileReconciler`."""

from dataclasses import replace

import numpy as np
from sklearn.base import clone

from reconcile._engine import Group, Inputs, Output, Past, Quantiles, solve_all
from reconcile._reading import Interval, Rows
from reconcile._steps import History
from reconcile.forecasting._options import FORECAST, ForecastOptions
from reconcile.forecasting.models._panel import Forecast
from reconcile.forecasting.models._pretrained import DECILES
from reconcile.linalg import Array
from reconcile.probabilistic import QuantileReconciler


def offsets_of_deciles(forecasts: list[Forecast], open_nodes: Array, n_nodes: int) -> Array:
    """Return how far each decile lies from its mean, with shape (deciles, rows of the result).

    The mean itself may have moved since, as where finer forecasts stand in for it.
    """
    by_grain = []
    for forecast in forecasts:
        offsets = np.full((len(DECILES), len(forecast.mean), n_nodes), np.nan)
        if forecast.quantiles is not None:
            offsets[:, :, open_nodes] = forecast.quantiles - forecast.quantiles.mean(axis=0)
        by_grain.append(offsets)
    return np.hstack(by_grain).swapaxes(1, 2).reshape(len(DECILES), -1)


def write_intervals(
    group: Group,
    past: Past,
    rows: Rows,
    inputs: Inputs,
    offsets: Array,
    options: ForecastOptions,
    columns: dict[str, Array],
) -> None:
    """Fill in the ends of the intervals at some `rows` of `columns`.

    `group` and `inputs` are those of the point forecasts, which stay as they are, so that asking
    for intervals does not change them. `past` has the actuals.
    """
    drawing = QuantileReconciler()
    if isinstance(options.reconciler, QuantileReconciler):
        drawing = clone(options.reconciler)
    drawing.set_params(reconciler=group.outputs[FORECAST].reconciler)
    history = past.histories[FORECAST]
    if group.past.histories[FORECAST].X is None:
        history = History(y=history.y)
    of_quantiles = replace(
        group,
        past=replace(past, histories={FORECAST: history}),
        outputs={FORECAST: Output(FORECAST, drawing)},
        distributions=(FORECAST,),
        learnt={},
        learnt_for=None,
    )
    deciles = Quantiles(inputs.base + offsets, np.array(DECILES))
    problems = of_quantiles.problems(rows, {FORECAST: inputs._replace(quantiles=deciles)}, "zero")
    intervals: dict[str, list[Interval]] = {FORECAST: options.intervals}
    with_other_means = columns | {FORECAST: columns[FORECAST].copy()}
    solve_all(((None, problem) for problem in problems), intervals, with_other_means)
