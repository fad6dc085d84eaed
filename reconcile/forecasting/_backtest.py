"""Tests a forecaster on what its fit has not seen: later rows, or the end of its history.

Either test gives `PastForecasts`, and every score is worked out from those.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from reconcile._engine.backtests import (
    Scored,
    level_labels,
    mean_losses,
    run_folds,
    score_table,
    splitter_of_periods,
)
from reconcile._messages import require_count, shown, silenced
from reconcile._reading import quotient
from reconcile._typing import Frame
from reconcile.forecasting._fitted_models import FittedModels
from reconcile.forecasting._options import BASE, FORECAST, MEASURE, ForecastOptions
from reconcile.forecasting._prediction import Prediction, future_timelines, predict
from reconcile.forecasting.history._joining import only_series_of
from reconcile.forecasting.history._sales import Sales
from reconcile.forecasting.history._settled import SettledSales, settle
from reconcile.forecasting.measures._fitted import FittedMeasures
from reconcile.forecasting.measures._quotients import Part, ratio_columns
from reconcile.forecasting.measures._ranges import predictions_within_ranges
from reconcile.forecasting.measures._reading import with_new_measures
from reconcile.forecasting.models._source import FEWEST_PERIODS
from reconcile.linalg import Array
from reconcile.metrics import mean_of, relative_logs


class PastForecasts(NamedTuple):
    """One measure's forecasts, beside what happened. Each array has shape (rows,).

    Attributes
    ----------
    node : int array
    grain : int array
        0 for the finest, and then as in the timelines.
    period : int array
        The place among the periods of that grain, from the start of the history.
    cut : int array
        How many of the finest periods the forecast was made from.
    actual : array
        NaN where it is unknown, and for a series that had not begun by the cut.
    columns : dict of arrays
        "base", "forecast", and the ends of its intervals.
    """

    node: Array
    grain: Array
    period: Array
    cut: Array
    actual: Array
    columns: dict[str, Array]

    def take(self, rows: Array) -> "PastForecasts":
        columns = {name: values[rows] for name, values in self.columns.items()}
        return PastForecasts._make([*(values[rows] for values in self[:-1]), columns])

    def scored(self, options: ForecastOptions) -> dict[str, Scored]:
        """Return the base, and the forecast with its widest interval, as the scorer takes them."""
        forecast = Scored(self.columns[FORECAST])
        if options.intervals:
            widest = max(options.intervals, key=lambda interval: interval.coverage)
            lower, upper = (self.columns[end] for end in widest.ends)
            forecast = Scored(forecast.forecast, lower, upper, widest.coverage)
        return {BASE: Scored(self.columns[BASE]), FORECAST: forecast}


class _Window(NamedTuple):
    """One target's `prediction`, the `history` that it was fitted on, and each row's `actual`."""

    prediction: Prediction
    history: SettledSales
    actual: Array


def past_forecasts(
    fitted: FittedMeasures,
    options: ForecastOptions,
    h: int,
    n_windows: int,
    *,
    is_quiet: bool = False,
) -> dict[str, PastForecasts]:
    """Refit before each of the last `n_windows` stretches of `h` periods, and forecast it.

    The result has each target, and then each ratio. `is_quiet` is as in `run_folds`.
    """
    histories = fitted.histories
    n_periods = len(fitted.first.history.sales.dates)
    first = n_periods - require_count("h", h) * require_count("n_windows", n_windows)
    if first < FEWEST_PERIODS:
        raise ValueError(
            f"{n_windows} windows of {h} leave too few of the {n_periods:,} periods to learn from. "
            "Ask for fewer."
        )
    actuals = {target: history.actuals() for target, history in histories.items()}

    def window_of(target: str, cut: int) -> _Window:
        history = histories[target]
        own_options = _options_at(cut, history, options.of(target))
        models = FittedModels.fit(history.sales.until(cut), own_options)
        return _forecast(models, history.sales, actuals[target][: cut + h], own_options)

    def test(cut: int, _periods: Array) -> dict[str, PastForecasts]:
        with _naming_the_window(cut, n_periods):
            windows = fitted.for_each(lambda target: window_of(target, cut))
        return _rows_by_measure(windows, fitted, options)

    folds = splitter_of_periods(n_periods).at_cuts(list(range(first, n_periods, h)))
    parts = run_folds(folds, len, test, may_skip_first=False, is_quiet=is_quiet)
    return {measure: _joined([part[measure] for part in parts]) for measure in fitted.names.all}


def backtest_table(
    fitted: FittedMeasures,
    by_measure: Mapping[str, PastForecasts],
    options: ForecastOptions,
    metrics: list[str],
) -> pd.DataFrame:
    """Score each measure by level and grain, relative to its base forecasts."""
    sales = fitted.first.history.sales
    grains = [line.label for line in future_timelines(sales, 1, options)]
    tables = {}
    for measure, rows in by_measure.items():
        groupings: dict[str, Any] = {"level": level_labels(sales.series, rows.node)}
        if len(grains) > 1:
            groupings["grain"] = pd.Categorical.from_codes(rows.grain, grains)
        tables[measure] = score_table(metrics, rows.scored(options), rows.actual, groupings, BASE)
    table = pd.concat(tables, names=[MEASURE])
    return table.reset_index(MEASURE, drop=not fitted.is_listed).reset_index(drop=True)


def score_later_rows(fitted: FittedMeasures, table: Frame, options: ForecastOptions) -> float:
    """Return 1 − the squared error relative to the base, as a geometric mean over the levels.

    Only targets count, since a steady ratio has nothing but rounding for errors.
    """
    with silenced():  # The rows are no history of the user's, and a search reads them many times.
        joined = with_new_measures(fitted.sales, table, options, is_listed=fitted.is_listed)
        later = {
            target: _later_sales(history, joined[target], options.of(target))
            for target, history in fitted.histories.items()
        }
    windows = fitted.for_each(
        lambda target: _forecast(fitted.of_target[target], *later[target], options.of(target))
    )
    by_measure = _rows_by_measure(windows, fitted, options)
    squares = []
    for target in fitted.of_target:
        rows = by_measure[target]
        groupings = [level_labels(fitted.first.history.sales.series, rows.node), rows.grain]
        losses = mean_losses("mse", rows.scored(options), rows.actual, groupings)
        squares.append(losses[[FORECAST, BASE]].to_numpy())
    return 1 - float(np.exp(mean_of(relative_logs(*np.vstack(squares).T))))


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


def _options_at(cut: int, history: SettledSales, options: ForecastOptions) -> ForecastOptions:
    """Return the options for a window. A series named as closed is open until its last sale."""
    if options.finds_closed:
        return options
    sells_later = np.nan_to_num(history.sales.bottom[cut:]).any(axis=0)
    names = history.sales.bottom_names(history.is_closed_bottom & ~sells_later)
    return replace(options, closed=names)


def _later_sales(
    history: SettledSales, joined: Sales, options: ForecastOptions
) -> tuple[Sales, Array]:
    """Cut a `joined` table to a history's series. Also return its actuals since that began."""
    dates = history.sales.dates
    sales = only_series_of(history.sales, joined)
    settled = settle(sales, options)
    # Later nulls cannot close a series, which would make them zeros to be scored.
    may_be_zero = ~sales.has_row | history.is_closed_bottom
    actuals = replace(settled, is_zero=settled.is_zero & may_be_zero).actuals()
    is_later = np.asarray(sales.dates > dates[-1])
    is_given = is_later & sales.has_row.any(axis=1)
    if not is_given.any():
        raise ValueError(
            f"There is nothing to score: the history's series have no value after "
            f"{shown(dates[-1])}, where it ends. Pass later rows. In a search, split the "
            "table by date, with cv=reconcile.tables.DateSplit()."
        )
    actuals[is_later.argmax() : is_given.argmax()] = np.nan  # The rows may begin some way ahead.
    return sales, actuals[sales.dates >= dates[0]]


def _forecast(
    fitted: FittedModels, whole: Sales, actuals: Array, options: ForecastOptions
) -> _Window:
    """Forecast to the end of (periods, nodes) `actuals`, which begin with the fitted history.

    The regressors' values come from the `whole` of the sales.
    """
    sales = fitted.history.sales
    n_past = len(sales.dates)
    h = len(actuals) - n_past
    is_later = np.asarray(whole.dates > sales.dates[-1])
    regressors = {
        name: whole.bottom_regressor(name)[is_later][:h] for name in fitted.regressor_names
    }
    lines = future_timelines(sales, h, options)
    prediction = predict(fitted, lines, options, regressors)
    happened = np.vstack([line.sums[line.n_past :] @ actuals for line in lines]).T
    # A series that had not begun was not there to be forecast.
    happened[np.isnan(actuals[:n_past]).all(axis=0)] = np.nan
    # The problems hold the solver's arrays, which each target would otherwise keep alive.
    return _Window(replace(prediction, problems=[]), fitted.history, happened.ravel())


def _rows_by_measure(
    windows: Mapping[str, _Window], fitted: FittedMeasures, options: ForecastOptions
) -> dict[str, PastForecasts]:
    """Keep the ratios of one window near their past values, as `look_ahead` does, and divide."""
    ratios = fitted.names.ratios
    histories = {target: window.history for target, window in windows.items()}
    predictions = {target: window.prediction for target, window in windows.items()}
    predictions = predictions_within_ranges(predictions, ratios, histories, options)
    first = predictions[fitted.names.targets[0]]
    node = first.rows.series
    n_nodes = fitted.first.history.sales.series.n_nodes
    grains = np.repeat(np.arange(len(first.lines)), [line.n_steps for line in first.lines])
    periods = np.concatenate([line.n_past + np.arange(line.n_steps) for line in first.lines])
    cut = np.full(len(node), first.lines[0].n_past)
    labels = (node, np.tile(grains, n_nodes), np.tile(periods, n_nodes), cut)
    rows = {
        target: PastForecasts(*labels, window.actual, predictions[target].columns)
        for target, window in windows.items()
    }
    for name, ratio in ratios.items():
        numerator, denominator = (Part(predictions[part], histories[part]) for part in ratio)
        columns = ratio_columns(numerator, denominator, options.intervals, node)
        actual = quotient(*(windows[part].actual for part in ratio))
        rows[name] = PastForecasts(*labels, actual, columns)
    return rows


def _joined(parts: list[PastForecasts]) -> PastForecasts:
    *arrays, columns = zip(*parts, strict=True)
    joined = {name: np.concatenate([part[name] for part in columns]) for name in columns[0]}
    return PastForecasts._make([*map(np.concatenate, arrays), joined])
