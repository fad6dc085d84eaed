"""Models that take a long table of all series: an `MLForecast`, or the user's own function."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from typing import TYPE_CHECKING, Self

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from reconcile._schema import as_frame, base_intervals, column_of, is_interval, numeric_columns
from reconcile._typing import Frame
from reconcile.forecasting.models._panel import Forecast, Panel
from reconcile.forecasting.models._source import Source, quietly

if TYPE_CHECKING:
    from mlforecast import MLForecast


class Global(Source):
    """An `MLForecast`. Its fitted values are those of flexible models, and so of no use."""

    takes_regressors = True

    def __init__(self, model: "MLForecast") -> None:
        self._model = model
        self._fitted: MLForecast | None = None

    def fit(self, panel: Panel, n_jobs: int | None) -> Self:
        self._fitted = None
        model = deepcopy(self._model)
        model.ts.freq = panel.freq
        with quietly():
            self._fitted = model.fit(panel.past_table(with_regressors=True), static_features=[])
        return self

    def forecast(self, panel: Panel, n_steps: int) -> list[Forecast]:
        assert self._fitted is not None
        future = panel.future_table(n_steps) if panel.regressors else None
        with quietly():
            return _read_forecasts(self._fitted.predict(n_steps, X_df=future), panel, n_steps)


class Function(Source):
    """`function(table, h, freq)`. With an argument `X_df` for their future, it gets regressors."""

    def __init__(self, function: Callable[..., Frame]) -> None:
        self._function = function
        self.takes_regressors = "X_df" in inspect.signature(function).parameters

    def forecast(self, panel: Panel, n_steps: int) -> list[Forecast]:
        try:
            return self._call(panel, n_steps)
        except Exception:
            by_series = self._call_for_each_series(panel, n_steps)  # One may have spoilt all.
            if not by_series:
                raise
        n_models = len(next(iter(by_series.values())))
        results = [Forecast.empty(panel, n_steps) for _ in range(n_models)]
        for series, forecasts in by_series.items():
            for result, forecast in zip(results, forecasts, strict=False):
                result.mean[:, series] = forecast.mean[:, 0]
                result.std[:, series] = forecast.std[:, 0]
        return results

    def _call_for_each_series(self, panel: Panel, n_steps: int) -> dict[int, list[Forecast]]:
        by_series = {}
        for series in range(len(panel.names)):
            with suppress(Exception):
                by_series[series] = self._call(panel.take(np.array([series])), n_steps)
        return by_series

    def _call(self, panel: Panel, n_steps: int) -> list[Forecast]:
        past = panel.past_table(with_regressors=self.takes_regressors)
        if self.takes_regressors:
            table = self._function(past, n_steps, panel.freq, X_df=panel.future_table(n_steps))
        else:
            table = self._function(past, n_steps, panel.freq)
        return _read_forecasts(table, panel, n_steps)


def _read_forecasts(table: Frame, panel: Panel, n_steps: int) -> list[Forecast]:
    """Read a model's long table, where each column of numbers is one model's forecasts."""
    frame = as_frame(table)
    names = column_of(frame, "unique_id", "the forecasts").to_list()
    series = pd.Index(panel.names).get_indexer(names)
    dates = pd.Series(column_of(frame, "ds", "the forecasts").to_numpy())
    step = dates.groupby(series).rank(method="first").to_numpy().astype(int) - 1
    is_used = (series >= 0) & (step < n_steps)
    numeric = numeric_columns(frame, frame, ("unique_id", "ds", *panel.regressor_columns))
    models = [name for name in numeric if not is_interval(name, frame.columns)]
    if not models or not is_used.any():
        raise ValueError(
            "The forecaster must return a table with the unique_id that it got, ds, and a column "
            "of forecasts."
        )
    cells = (step[is_used], series[is_used])
    results = []
    for model in models:
        result = Forecast.empty(panel, n_steps)
        result.mean[cells] = frame.get_column(model).cast(nw.Float64).to_numpy()[is_used]
        intervals = base_intervals(model, frame.columns)
        if intervals:
            result.std[cells] = intervals[-1].deviations(frame)[is_used]
        results.append(result)
    return results
