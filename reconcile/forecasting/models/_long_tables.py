"""Nixtla's long tables, to and from a panel, and a user's function that takes them."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, Self

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from reconcile._messages import shown
from reconcile._migration import Stored
from reconcile._reading import (
    as_frame,
    base_intervals,
    column_of,
    find_quantiles,
    is_interval,
    numeric_columns,
)
from reconcile._typing import AnyFrame, Frame
from reconcile.forecasting.models._source import (
    MOST_INDICATORS,
    ModelForecast,
    Panel,
    Source,
    quoted,
    working_series,
)
from reconcile.linalg import Array

NIXTLA_COLUMNS = ("unique_id", "ds", "y")
_LEFT_BY_RESET_INDEX = ("index", "level_0", "level_1")


class Layout(NamedTuple):
    """Which columns a model gets beside Nixtla's.

    With `as_numbers`, each key and category comes as a column for each of its values but the
    first. Otherwise it is one column of pandas' type `category`. With `flags_as_shares`, a category
    of two values comes as a boolean does: as the share of the parts that have the rarer value.
    """

    with_regressors: bool
    with_keys: bool = False
    as_numbers: bool = False
    flags_as_shares: bool = False

    def past_table(self, panel: Panel) -> pd.DataFrame:
        """Return the history."""
        values = panel.bridged()
        series, period = _known_cells(values)
        columns = _labels(panel, series, period) | {"y": values[period, series]}
        columns |= self._regressor_columns(panel, series, period)
        for name, keys in self.key_columns(panel).items():
            by_row = keys[series]
            if isinstance(by_row, pd.Categorical):
                by_row = by_row.remove_unused_categories()
            columns[name] = by_row
        return pd.DataFrame(columns)

    def future_table(self, panel: Panel, n_steps: int) -> pd.DataFrame:
        """Return the regressors' next values, for the series that have begun."""
        begun = np.flatnonzero(panel.has_begun)
        series = np.repeat(begun, n_steps)
        period = len(panel.values) + np.tile(np.arange(n_steps), len(begun))
        regressors = self._regressor_columns(panel, series, period)
        if any(isinstance(column, pd.Categorical) for column in regressors.values()):
            past = self._regressor_columns(panel, *_known_cells(panel.bridged()))
            regressors = {name: _coded_as(regressors[name], past[name]) for name in regressors}
        return pd.DataFrame(_labels(panel, series, period) | regressors)

    def key_columns(self, panel: Panel) -> dict[str, Array | pd.Categorical]:
        """Return the keys and the level, each with an item for every series."""
        columns: dict[str, Array | pd.Categorical] = {}
        if not self.with_keys:
            return columns
        taken = {*NIXTLA_COLUMNS, *panel.regressors, *panel.categories}
        for key, values in panel.keys.items():
            name = free_name(key, taken)
            if not self.as_numbers:
                columns[name] = values
            elif len(values.categories) > MOST_INDICATORS:
                columns[name] = values.codes.astype(float)
            else:
                for value in values.categories[1:]:
                    columns[f"{name}_{value}"] = (values == value).astype(float)
        return columns

    def _regressor_columns(
        self, panel: Panel, series: Array, period: Array
    ) -> dict[str, Array | pd.Categorical]:
        columns: dict[str, Array | pd.Categorical] = {}
        if not self.with_regressors:
            return columns
        for name, values in panel.regressors.items():
            columns[free_name(name, set(NIXTLA_COLUMNS))] = values[period, series]
        for name, category in panel.categories.items():
            column = free_name(name, set(NIXTLA_COLUMNS))
            if self.flags_as_shares and category.is_flag:
                _, of_rarer = category.shares().values()
                columns[column] = of_rarer[period, series]
            elif self.as_numbers:
                for value, shares in list(category.shares().items())[1:]:
                    columns[f"{name}_{value}"] = shares[period, series]
            else:
                columns[column] = category.labels(period, series)
        return columns


def read_results(
    table: Frame, panel: Panel, n_steps: int, given: list[str], *, checks_dates: bool
) -> list[ModelForecast]:
    """Read a model's long table. Each column of numbers that it was not `given` is one model's."""
    frame = as_frame(table)
    names = column_of(frame, "unique_id", "the forecasts").to_list()
    series = pd.Index(panel.names).get_indexer(names)
    dates = pd.Index(column_of(frame, "ds", "the forecasts").to_pandas())
    step = _steps_in_order(dates, series)
    if checks_dates:
        step = _steps_by_date(dates, series, step, panel, n_steps)
    is_used = (series >= 0) & (step >= 0) & (step < n_steps)
    models = _model_columns(frame, given, is_used)
    if not models or not is_used.any():
        raise ValueError(
            "The forecaster must return a table with the unique_id that it got, ds from "
            f"{shown(panel.dates[len(panel.values)])} on, and a column of forecasts."
        )
    cells = (step[is_used], series[is_used])
    results = []
    for model in models:
        result = ModelForecast.empty(panel, n_steps)._replace(name=model)
        result.mean[cells] = frame.get_column(model).cast(nw.Float64).to_numpy()[is_used]
        intervals = base_intervals(model, frame.columns)
        if intervals:
            result.std[cells] = intervals[-1].deviations(frame)[is_used]
        results.append(result)
    return results


def _known_cells(values: Array) -> tuple[Array, Array]:
    """Return the series and the period of each value, series by series."""
    series, period = np.nonzero(~np.isnan(values).T)
    return series, period


def _coded_as(
    future: Array | pd.Categorical, past: Array | pd.Categorical
) -> Array | pd.Categorical:
    """Give future labels the codes that they had in the past. New labels come after those."""
    if not isinstance(future, pd.Categorical) or not isinstance(past, pd.Categorical):
        return future
    return future.set_categories(past.categories.union(future.categories, sort=False))


def _labels(panel: Panel, series: Array, period: Array) -> dict[str, object]:
    return {"unique_id": np.array(panel.names, dtype=object)[series], "ds": panel.dates[period]}


def free_name(name: str, taken: set[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _model_columns(frame: AnyFrame, given: list[str], is_used: Array) -> list[str]:
    """Return the columns of forecasts. One that is null in the future came with the history."""
    numeric = numeric_columns(frame, frame, ("unique_id", "ds", *given, *_LEFT_BY_RESET_INDEX))
    quantiles = {name for found in find_quantiles(numeric) for name in found.names}
    numeric = [name for name in numeric if name not in quantiles] or numeric
    models = [name for name in numeric if not is_interval(name, frame.columns)]
    filled = [name for name in models if not frame[name].is_null().to_numpy()[is_used].all()]
    return filled or models


def _steps_in_order(dates: pd.Index, series: Array) -> Array:
    return pd.Series(dates).groupby(series).rank(method="first").to_numpy().astype(int) - 1


def _steps_by_date(
    dates: pd.Index, series: Array, in_order: Array, panel: Panel, n_steps: int
) -> Array:
    """Return each row's step, or −1. Rows whose dates are not ours are taken in their order."""
    n_past = len(panel.values)
    comparable = _like(dates, panel.dates)
    if comparable is None:
        return in_order
    future = panel.dates[n_past : n_past + n_steps]
    by_date: Array = future.get_indexer(comparable)
    has_spare_rows = in_order.max(initial=0) >= n_steps
    if not has_spare_rows:  # Then any other date can only be a wrong label.
        return by_date if (by_date >= 0).all() else in_order
    is_later = np.asarray(comparable > panel.dates[n_past - 1])
    is_between = is_later & np.asarray(comparable < future[-1]) & (by_date < 0)
    if (by_date >= 0).any() and not is_between.any():
        return by_date
    if not is_later.any() and not isinstance(dates, pd.DatetimeIndex):  # They count the steps.
        return in_order
    steps = np.full(len(dates), -1)
    steps[is_later] = _steps_in_order(comparable[is_later], series[is_later])
    return steps


def _like(dates: pd.Index, ours: pd.Index) -> pd.Index | None:
    """Return a model's dates with the type and the zone of ours, or None if they are neither."""
    if not isinstance(ours, pd.DatetimeIndex):
        return dates if pd.api.types.is_numeric_dtype(dates) else None
    if pd.api.types.is_numeric_dtype(dates):
        return None
    try:
        if isinstance(dates, pd.PeriodIndex):
            dates = dates.to_timestamp()
        dates = pd.DatetimeIndex(dates)
        if dates.tz is None or ours.tz is None:
            return dates.tz_localize(ours.tz)
    except (TypeError, ValueError):
        return None
    return dates.tz_convert(ours.tz)


class Function(Stored, Source):
    """`function(table, h, freq)`. With an argument `X_df` for their future, it gets regressors."""

    may_return_features = True

    def __init__(self, function: Callable[..., Frame]) -> None:
        self._function = function
        self._layout = Layout("X_df" in inspect.signature(function).parameters)

    @property
    def name(self) -> str:
        return getattr(self._function, "__name__", "function")

    def uses_regressors(self, n_periods: int) -> bool:
        return self._layout.with_regressors

    def fit(self, panel: Panel, n_jobs: int | None) -> Self:
        """Find out whether it takes categories as they are, or only as numbers."""
        if self._layout.with_regressors and panel.categories:
            for as_numbers in (False, True):
                with suppress(Exception):
                    layout = self._layout._replace(as_numbers=as_numbers)
                    self._call(panel.until(len(panel.values) - 1), 1, layout)
                    self._layout = layout
                    break
        return self

    def forecast(self, panel: Panel, n_steps: int) -> list[ModelForecast]:
        try:
            return self._call(panel, n_steps, self._layout)
        except Exception as error:  # One series may have spoilt all.
            working = working_series(panel, lambda part: self._call(part, n_steps, self._layout))
            if not len(working):
                raise
            cause = quoted(error)
        try:
            results = self._call(panel.take(working), n_steps, self._layout)
        except Exception:  # It takes each of them, but not all together.
            return self._call_for_each(panel, working, n_steps, cause)
        return [result.placed_in(panel, working, cause) for result in results]

    def _call_for_each(
        self, panel: Panel, series: Array, n_steps: int, cause: str
    ) -> list[ModelForecast]:
        by_series = [
            self._call(panel.take(part), n_steps, self._layout) for part in series[:, None]
        ]
        joined = [
            ModelForecast(
                np.hstack([part.mean for part in parts]),
                np.hstack([part.std for part in parts]),
                name=parts[0].name,
            )
            for parts in zip(*by_series, strict=False)
        ]
        return [result.placed_in(panel, series, cause) for result in joined]

    def _call(self, panel: Panel, n_steps: int, layout: Layout) -> list[ModelForecast]:
        past = layout.past_table(panel)
        given = [name for name in past.columns if name != "y"]
        if layout.with_regressors:
            future = layout.future_table(panel, n_steps)
            table = self._function(past, n_steps, panel.freq, X_df=future)
        else:
            table = self._function(past, n_steps, panel.freq)
        return read_results(table, panel, n_steps, given, checks_dates=True)
