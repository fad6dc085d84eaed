"""Scores a forecaster on what its fit has not seen: later rows, or the end of its history."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from reconcile._backtesting import Scored, mean_losses, run_folds, score_table, splitter_of_periods
from reconcile._messages import require_count, silenced
from reconcile._time import shown
from reconcile._typing import Frame
from reconcile.forecasting._fitted_models import FittedModels
from reconcile.forecasting._options import FORECAST, ForecastOptions
from reconcile.forecasting._prediction import Prediction, future_timelines, predict
from reconcile.forecasting.history._joining import only_series_of, with_new_rows
from reconcile.forecasting.history._sales import Sales
from reconcile.forecasting.history._settled import SettledSales, settle
from reconcile.forecasting.models._panel import FEWEST_PERIODS
from reconcile.linalg import Array
from reconcile.metrics import mean_of, relative_logs
from reconcile.tables import level_labels


class Tested(NamedTuple):
    """One window's `prediction`, the `history` that it was fitted on, and each row's `actual`."""

    prediction: Prediction
    history: SettledSales
    actual: Array

    @property
    def node(self) -> Array:
        return self.prediction.rows.series

    @property
    def line(self) -> Array:
        """Each row's grain, as a place among the prediction's lines."""
        lines = self.prediction.lines
        line_of_period = np.repeat(np.arange(len(lines)), [line.n_steps for line in lines])
        return np.tile(line_of_period, self.history.sales.series.n_nodes)


def backtest_forecaster(
    history: SettledSales, options: ForecastOptions, h: int, n_windows: int, metrics: list[str]
) -> pd.DataFrame:
    """Refit before each of the last `n_windows` stretches of `h` periods, and score them."""
    windows = backtest_windows(history, options, h, n_windows)
    return backtest_table(windows, options, metrics)


def backtest_windows(
    history: SettledSales, options: ForecastOptions, h: int, n_windows: int
) -> list[Tested]:
    """Return the forecasts of each window, with what happened."""
    sales = history.sales
    n_periods = len(sales.dates)
    first = n_periods - require_count("h", h) * require_count("n_windows", n_windows)
    if first < FEWEST_PERIODS:
        raise ValueError(
            f"{n_windows} windows of {h} leave too few of the {n_periods:,} periods to learn from. "
            "Ask for fewer."
        )
    actuals = history.actuals()

    def fit(past: Array) -> FittedModels:
        until_cut = sales.until(len(past))
        with _naming_the_window(len(past), n_periods):
            return FittedModels.fit(until_cut, _options_at(len(past), history, options))

    def test(fitted: FittedModels, periods: Array) -> Tested:
        regressors = {
            name: sales.bottom_regressor(name)[periods] for name in fitted.regressor_names
        }
        with _naming_the_window(periods[0], n_periods):
            return _tested(fitted, options, actuals[: periods[-1] + 1], regressors)

    folds = splitter_of_periods(n_periods).at_cuts(list(range(first, n_periods, h)))
    return run_folds(folds, fit, test, may_skip_first=False)


@contextmanager
def _naming_the_window(n_past: int, n_periods: int) -> Iterator[None]:
    """A model that works on the whole history may fail on a part, so say that it was one."""
    try:
        yield
    except ValueError as error:
        error.add_note(
            f"This was a backtest window, with {n_past:,} of the {n_periods:,} periods to learn "
            "from. If the model needs more, ask for fewer or shorter windows."
        )
        raise


def backtest_table(
    windows: list[Tested],
    options: ForecastOptions,
    metrics: list[str],
) -> pd.DataFrame:
    """Score the windows by level and grain."""
    nodes = np.concatenate([window.node for window in windows])
    groupings: dict[str, Any] = {"level": level_labels(windows[0].history.sales.series, nodes)}
    labels = [line.label for line in windows[0].prediction.lines]
    if len(labels) > 1:
        line_of_row = np.concatenate([window.line for window in windows])
        groupings["grain"] = pd.Categorical.from_codes(line_of_row, labels)
    actual = np.concatenate([window.actual for window in windows])
    return score_table(metrics, _scored_models(windows, options), actual, groupings, "base")


def _options_at(cut: int, history: SettledSales, options: ForecastOptions) -> ForecastOptions:
    """Return the options for a window. A series named as closed is open until its last sale."""
    if options.finds_closed:
        return options
    sells_later = np.nan_to_num(history.sales.bottom[cut:]).any(axis=0)
    names = history.sales.bottom_names(history.is_closed_bottom & ~sells_later)
    return replace(options, closed=names)


def score_later_rows(fitted: FittedModels, table: Frame, options: ForecastOptions) -> float:
    """Return 1 − the squared error relative to the base, as a geometric mean over the levels."""
    with silenced():
        joined = with_new_rows(fitted.history.sales, table, options)
    return pooled_score([later_window(fitted, joined, options)])


def pooled_score(windows: list[Tested]) -> float:
    """Return the score of `score_later_rows`, over the levels of one window for each target."""
    squares = []
    for tested in windows:
        models = {name: Scored(tested.prediction.columns[name]) for name in (FORECAST, "base")}
        groupings = [level_labels(tested.history.sales.series, tested.node), tested.line]
        squares.append(mean_losses("mse", models, tested.actual, groupings).to_numpy())
    return 1 - float(np.exp(mean_of(relative_logs(*np.vstack(squares).T))))


def later_window(fitted: FittedModels, joined: Sales, options: ForecastOptions) -> Tested:
    """Forecast the periods that a `joined` history has after the fitted one."""
    history = fitted.history.sales
    with silenced():
        sales = only_series_of(history, joined)
        settled = settle(sales, options)
    # Later nulls cannot close a series, which would make them zeros to be scored.
    may_be_zero = ~sales.has_row | fitted.history.is_closed_bottom
    actuals = replace(settled, is_zero=settled.is_zero & may_be_zero).actuals()
    is_later = np.asarray(sales.dates > history.dates[-1])
    is_given = is_later & sales.has_row.any(axis=1)
    if not is_given.any():
        raise ValueError(
            f"There is nothing to score: the history's series have no value after "
            f"{shown(history.dates[-1])}, where it ends. Pass later rows. In a search, split the "
            "table by date, with cv=reconcile.tables.DateSplit()."
        )
    actuals[is_later.argmax() : is_given.argmax()] = np.nan  # The rows may begin some way ahead.
    regressors = {name: sales.bottom_regressor(name)[is_later] for name in fitted.regressor_names}
    since_start = actuals[sales.dates >= history.dates[0]]
    return _tested(fitted, options, since_start, regressors)


def _tested(
    fitted: FittedModels, options: ForecastOptions, actuals: Array, regressors: dict[str, Array]
) -> Tested:
    """Forecast to the end of (periods, nodes) `actuals`, which begin with the fitted history."""
    sales = fitted.history.sales
    n_past = len(sales.dates)
    lines = future_timelines(sales, len(actuals) - n_past, options)
    prediction = predict(fitted, lines, options, regressors)
    happened = np.vstack([line.sums[line.n_past :] @ actuals for line in lines]).T
    # A series that had not begun was not there to be forecast.
    happened[np.isnan(actuals[:n_past]).all(axis=0)] = np.nan
    # The problems hold the solver's arrays, which each window would otherwise keep alive.
    return Tested(replace(prediction, problems=[]), fitted.history, happened.ravel())


def _scored_models(windows: list[Tested], options: ForecastOptions) -> dict[str, Scored]:
    def joined(name: str) -> Array:
        return np.concatenate([window.prediction.columns[name] for window in windows])

    forecast = Scored(joined(FORECAST))
    if options.intervals:
        widest = max(options.intervals, key=lambda interval: interval.coverage)
        forecast = Scored(
            forecast.forecast, joined(widest.lower), joined(widest.upper), widest.coverage
        )
    return {"base": Scored(joined("base")), FORECAST: forecast}
