"""Scores a forecaster on the end of its own history, with fits that saw only what came before."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from reconcile._backtesting import Scored, run_folds, score_table, splitter_of_periods
from reconcile._messages import require_count
from reconcile.forecasting._fitted_models import FittedModels
from reconcile.forecasting._options import FORECAST, ForecastOptions
from reconcile.forecasting._prediction import future_timelines, predict
from reconcile.forecasting.history._settled import SettledSales
from reconcile.forecasting.models._base_forecasts import FEWEST_PERIODS
from reconcile.linalg import Array
from reconcile.tables import level_labels


class _Tested(NamedTuple):
    """One window's forecasts. Each array, and each of `columns`, has shape (rows,)."""

    node: Array
    line: Array
    actual: Array
    columns: dict[str, Array]


def backtest_forecaster(
    history: SettledSales, options: ForecastOptions, h: int, n_windows: int, metrics: list[str]
) -> pd.DataFrame:
    """Refit before each of the last `n_windows` stretches of `h` periods, and score them."""
    sales = history.sales
    n_periods = len(sales.dates)
    first = n_periods - require_count("h", h) * require_count("n_windows", n_windows)
    if first < FEWEST_PERIODS:
        raise ValueError(
            f"{n_windows} windows of {h} leave too few of the {n_periods:,} periods to learn from. "
            "Ask for fewer."
        )
    actuals = history.actuals()
    labels: list[str] = []

    def fit(past: Array) -> FittedModels:
        return FittedModels.fit(sales.until(len(past)), options)

    def test(fitted: FittedModels, periods: Array) -> _Tested:
        lines = future_timelines(fitted.history.sales, h, options)
        labels[:] = [line.label for line in lines]
        regressors = {name: sales.regressors[name][periods] for name in fitted.regressor_names}
        prediction = predict(fitted, lines, options, regressors)
        known = actuals[: periods[-1] + 1]
        happened = np.vstack([line.sums[line.n_past :] @ known for line in lines]).T
        # A series that had not begun was not there to be forecast.
        happened[np.isnan(actuals[: periods[0]]).all(axis=0)] = np.nan
        line_of_period = np.repeat(np.arange(len(lines)), [line.n_steps for line in lines])
        line_of_row = np.tile(line_of_period, sales.series.n_nodes)
        return _Tested(prediction.rows.series, line_of_row, happened.ravel(), prediction.columns)

    folds = splitter_of_periods(n_periods).at_cuts(list(range(first, n_periods, h)))
    windows = run_folds(folds, fit, test, may_skip_first=False)
    nodes = np.concatenate([window.node for window in windows])
    groupings: dict[str, Any] = {"level": level_labels(sales.series, nodes)}
    if len(labels) > 1:
        line_of_row = np.concatenate([window.line for window in windows])
        groupings["grain"] = pd.Categorical.from_codes(line_of_row, labels)
    actual = np.concatenate([window.actual for window in windows])
    return score_table(metrics, _scored_models(windows, options), actual, groupings, "base")


def _scored_models(windows: list[_Tested], options: ForecastOptions) -> dict[str, Scored]:
    def joined(name: str) -> Array:
        return np.concatenate([window.columns[name] for window in windows])

    forecast = Scored(joined(FORECAST))
    if options.intervals:
        widest = max(options.intervals, key=lambda interval: interval.coverage)
        forecast = Scored(
            forecast.forecast, joined(widest.lower), joined(widest.upper), widest.coverage
        )
    return {"base": Scored(joined("base")), FORECAST: forecast}
