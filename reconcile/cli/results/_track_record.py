"""How the forecaster would have done on the end of its own history."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from reconcile._backtesting import Scored
from reconcile._messages import counted, silenced
from reconcile.cli._calendar import Calendar
from reconcile.cli.results._overview import known_actuals
from reconcile.cli.results._scores import BASE, LAST_YEAR, Scores
from reconcile.forecasting import (
    FORECAST,
    FittedModels,
    ForecastOptions,
    Sales,
    SettledSales,
    future_timelines,
    predict,
)
from reconcile.linalg import Array
from reconcile.tables import level_labels

_MOST_WINDOWS = 3
_LARGE_HISTORY = 5_000_000  # Values. Each window costs a fit, so a larger history gets only one.
_TESTED_PART = 3  # At most a third of the history is held back.
_FEWEST_TO_LEARN_FROM = 4


class TrackRecord(NamedTuple):
    """A backtest's `text` and its `scores`, which are None if there could be no test."""

    text: str
    scores: Scores | None = None
    method: str = ""


def track_record(
    history: SettledSales, calendar: Calendar, options: ForecastOptions
) -> TrackRecord:
    """Forecast the last stretches of the history from what came before each, with no plan."""
    sales = history.sales
    n_tested = min(calendar.n_past // _TESTED_PART, calendar.n_past - _FEWEST_TO_LEARN_FROM)
    if n_tested < 1:
        return TrackRecord("The history is too short to test the forecast on.")
    horizon = min(len(calendar.ahead), n_tested)
    n_windows = min(n_tested // horizon, _MOST_WINDOWS)
    if sales.bottom.size > _LARGE_HISTORY:
        n_windows = 1
    positions = np.arange(calendar.n_past - n_windows * horizon, calendar.n_past)
    if options.closed and not options.finds_closed:  # Those that are named were open then.
        options = replace(options, closed="auto")
    try:
        with silenced():
            windows = [
                _forecast(sales.until(cut), horizon, options) for cut in positions[::horizon]
            ]
    except ValueError as error:
        return TrackRecord(f"The forecast could not be tested on the history: {error}")

    columns = {name: np.hstack([window[name] for window in windows]).ravel() for name in windows[0]}
    forecasts = {FORECAST: Scored(columns[FORECAST]), BASE: Scored(columns[BASE])}
    if options.intervals:
        widest = max(options.intervals, key=lambda interval: interval.coverage)
        ends = (columns[widest.lower], columns[widest.upper])
        forecasts[FORECAST] = Scored(columns[FORECAST], *ends, widest.coverage)
    before = _last_year_known(calendar, positions, horizon)
    if (before >= 0).all():
        forecasts[LAST_YEAR] = Scored(known_actuals(history, before).ravel())
    nodes = np.arange(sales.series.n_nodes).repeat(len(positions))
    actual = known_actuals(history, positions).ravel()
    scores = Scores(level_labels(sales.series, nodes), actual, forecasts)
    if scores.by_metric["wape"].empty:
        return TrackRecord("The end of the history has no actuals to test the forecast on.")

    text = f"Tried on the last {counted(len(positions), calendar.unit)}, {scores.accuracy()}"
    method = (
        f"This test made {counted(n_windows, 'forecast')} from earlier sales alone, and "
        f"with no plan, up to {counted(horizon, calendar.unit)} ahead."
    )
    return TrackRecord(text, scores, method)


def _forecast(sales: Sales, horizon: int, options: ForecastOptions) -> dict[str, Array]:
    """Return each column of the forecasts, with shape (nodes, horizon)."""
    lines = future_timelines(sales, horizon, options)
    columns = predict(FittedModels.fit(sales, options), lines, options).columns
    n_nodes = sales.series.n_nodes
    return {name: values.reshape(n_nodes, -1)[:, :horizon] for name, values in columns.items()}


def _last_year_known(calendar: Calendar, positions: Array, horizon: int) -> Array:
    """Return the same period in the last year that was over when each forecast was made."""
    cuts = positions[::horizon].repeat(horizon)
    before = calendar.year_before(positions)
    while (before >= cuts).any():
        before = np.where(before >= cuts, calendar.year_before(before), before)
    return before
