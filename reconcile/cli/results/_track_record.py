"""How the methods, or the forecaster, would have done on the end of their own history."""

from collections.abc import Mapping
from math import ceil
from typing import NamedTuple

import numpy as np
from sklearn.base import BaseEstimator, clone

from reconcile._engine import Group
from reconcile._engine.backtests import Scored, level_labels
from reconcile._messages import counted, silenced
from reconcile._reading import quotient
from reconcile._reading.time import Calendar
from reconcile.cli.results._overview import known_actuals
from reconcile.cli.results._scores import LAST_YEAR, Scores
from reconcile.forecasting import FittedMeasures, ForecastOptions, PastForecasts, past_forecasts
from reconcile.linalg import Array
from reconcile.model_selection import BacktestResult, backtest, rolling_origins

FEWEST_ROWS = 4  # The first half must hold two rows, to show any variance.
_N_STRETCHES = 4  # Each costs a fit of every method. The report's text gives this number.

_MOST_WINDOWS = 3
_LARGE_HISTORY = 5_000_000  # Values. Each window costs a fit, so a larger history gets only one.
_TESTED_PART = 3  # At most a third of the history is held back.
_FEWEST_TO_LEARN_FROM = 4


def try_methods(
    group: Group, model: str, methods: Mapping[str, BaseEstimator]
) -> BacktestResult | None:
    """Backtest on the later half of a model's history, or return None if that is too short.

    On a calendar this keeps only the finest grain, since errors of one step cannot show what sums
    along time gain.
    """
    history = group.past.finest_history(model)
    if history.X is None or history.y is None or len(history) < FEWEST_ROWS:
        return None
    n_initial = len(history) // 2
    stretch = ceil((len(history) - n_initial) / _N_STRETCHES)
    origins = rolling_origins(history.X, history.y, initial=n_initial, horizon=stretch)
    hierarchy = group.past.hierarchy
    placed = {
        name: clone(method).set_params(hierarchy=hierarchy) for name, method in methods.items()
    }
    with silenced():
        return backtest(placed, origins)


class TrackRecord(NamedTuple):
    """A backtest's `text` and its `scores`, which are None if there could be no test."""

    text: str
    scores: Scores | None = None
    method: str = ""


def track_records(
    fitted: FittedMeasures, calendar: Calendar, options: ForecastOptions
) -> dict[str, TrackRecord]:
    """Backtest each measure on the last stretches of the history, with no plan."""
    measures = fitted.names.all
    n_tested = min(calendar.n_past // _TESTED_PART, calendar.n_past - _FEWEST_TO_LEARN_FROM)
    if n_tested < 1:
        too_short = TrackRecord("The history is too short to test the forecast on.")
        return dict.fromkeys(measures, too_short)
    horizon = min(len(calendar.ahead), n_tested)
    n_windows = min(n_tested // horizon, _MOST_WINDOWS)
    if fitted.first.history.sales.bottom.size > _LARGE_HISTORY:
        n_windows = 1
    try:
        by_measure = past_forecasts(fitted, options, horizon, n_windows, is_quiet=True)
    except ValueError as error:
        failed = TrackRecord(f"The forecast could not be tested on the history: {error}")
        return dict.fromkeys(measures, failed)

    tried = f"Tried on the last {counted(n_windows * horizon, calendar.unit)}"
    method = (
        f"This test made {counted(n_windows, 'forecast')} from earlier sales alone, and "
        f"with no plan, up to {counted(horizon, calendar.unit)} ahead."
    )
    records = {}
    for measure, rows in by_measure.items():
        rows = rows.take(rows.grain == 0)
        forecasts = rows.scored(options)
        before = _last_year_known(calendar, rows)
        if (before >= 0).all():
            forecasts[LAST_YEAR] = Scored(_actuals_at(fitted, measure, rows.node, before))
        levels = level_labels(fitted.first.history.sales.series, rows.node)
        scores = Scores(levels, rows.actual, forecasts)
        if scores.by_metric["wape"].empty:
            text = "The end of the history has no actuals to test the forecast on."
            records[measure] = TrackRecord(text)
        else:
            records[measure] = TrackRecord(f"{tried}, {scores.accuracy()}", scores, method)
    return records


def _last_year_known(calendar: Calendar, rows: PastForecasts) -> Array:
    """Return each row's period in the last year that was over when its forecast was made."""
    before = calendar.year_before(rows.period)
    while (before >= rows.cut).any():
        before = np.where(before >= rows.cut, calendar.year_before(before), before)
    return before


def _actuals_at(fitted: FittedMeasures, measure: str, node: Array, period: Array) -> Array:
    if measure in fitted.names.ratios:
        parts = fitted.names.ratios[measure]
        return quotient(*(_actuals_at(fitted, part, node, period) for part in parts))
    periods, column = np.unique(period, return_inverse=True)
    return known_actuals(fitted.histories[measure], periods)[node, column]
