"""From a history of bottom series to forecasts that add up: a scikit-learn front."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from reconcile._engine.backtests import read_metrics
from reconcile._messages import recording
from reconcile._migration import Stored
from reconcile._reading import (
    Assumption,
    NamedRatios,
    as_frame,
    as_list,
    assumptions_among,
    assumptions_frame,
    history_schema,
)
from reconcile._typing import Frame, Names
from reconcile.forecasting._backtest import backtest_table, past_forecasts, score_later_rows
from reconcile.forecasting._lookup import SeriesName
from reconcile.forecasting._options import ForecastOptions
from reconcile.forecasting._outlook import LimitColumns, forecast_table
from reconcile.forecasting._plot import plot_measure
from reconcile.forecasting._summary import summary_of
from reconcile.forecasting.measures._fitted import FittedMeasures
from reconcile.forecasting.measures._reading import MeasureNames, read_measures, with_new_measures
from reconcile.forecasting.models._choice import without_weights
from reconcile.forecasting.models._smoother import Smoother
from reconcile.hierarchy import CrossSectionalHierarchy
from reconcile.model_selection import AutoReconciler

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ReconciledForecaster(Stored, BaseEstimator):
    """Forecasts every series and every sum from a history of sales, so that all of them add up.

    `fit` takes a long pandas or polars table, with a row for each bottom series and date. A bottom
    series, such as one product in one shop, is no sum of others. `fit` sums the table up, fits a
    base model to every series, and learns from the past errors how to reconcile. `predict` returns
    a long table of the base forecasts and the reconciled forecasts.

    `assumptions_` lists what `fit` had to assume about the table. If a model fails on a series, the
    mean of recent periods stands in for its forecast, and `predict` warns with the cause.

    Parameters
    ----------
    forecaster : model, list of models or dict of them by grain, optional
        The base model, by default a `Smoother`. It may also be a statsforecast model, an
        `MLForecast`, a Chronos pipeline, or a function `(table, h, freq)` that takes and returns a
        table in Nixtla's layout, with the columns `unique_id` and `ds`.

        The models in a list are combined, with weights from their past errors. A model's past
        errors come from a backtest, unless its fitted values are real forecasts. A Chronos pipeline
        on its own needs no backtest.
    reconciler : reconciler, optional
        The method that makes the forecasts add up, by default `AutoReconciler`. It needs no
        hierarchy of its own.
    structure : str, CrossSectionalHierarchy or None
        What adds up. In a formula over the key columns, such as "region/shop * product", `/` nests
        and `*` crosses. With a hierarchy, the column `unique_id` names the bottom series. None
        means that the table holds a single series.
    freq : str or int
        The length of the table's periods: a pandas alias such as "D" or "MS", or 1 if the periods
        are numbered.
    grains : list of str, optional
        Longer periods to forecast too, such as `["week", "month"]`. The forecasts then add up along
        time as well.
    time : str, default "ds"
        The column of dates or period numbers.
    target : str or list of str, default "y"
        The column of sales. With a list, each column is forecast and reconciled on its own, and the
        column `measure` of the result says which one a row is for.
    coverage : float or list of float, optional
        The share of actuals that an interval should hold. With 0.9, the result gains the columns
        `forecast-lo-90` and `forecast-hi-90`.
    n_jobs : int, optional
        How many processes fit the models. The default is one, except that a `Smoother` takes every
        core for 15 million values or more. If a backend such as Dask's is set in joblib, it is
        used.
    markers : str or list of str, optional
        Key values that mark a row as a total. Such rows are left out, since the sums are made anew.
        By default, words such as "All", "Total" and "NSW Total" are markers if their rows are the
        sums of the others. With `[]`, no word is a marker.
    absent : {"auto", "zero", "unknown"}, default "auto"
        What it means if a series has no row for a date after its first row. "auto" reads that as
        zero, with one exception. If a series has always had a row and only its latest rows are
        missing, those are taken to be late, and so unknown.
    closed : "auto", False or list of str, default "auto"
        The series that have stopped for good. Their forecasts are zero, and their past sales are
        taken out of the histories of their sums. "auto" closes a series that ends in too many zeros
        to be chance, unless it sold nothing in the same stretch a year before.
    nonnegative : {"auto", True, False}, default "auto"
        Whether forecasts and intervals stay at or above zero. With "auto", they do for each bottom
        series whose own history is never negative.
    regressors : "auto" or list of str, default "auto"
        Columns that help to explain sales, such as a promotion. Only models that take regressors
        use them. "auto" takes every other column of numbers, booleans or text.
    horizon : int, optional
        Weights and intervals are learnt from past errors up to this many periods ahead. The default
        is 28 days, 13 weeks, 12 months, or else one season. If you give a horizon, a model is
        backtested even where its fitted values would have served as past forecasts. `predict` can
        look further ahead than the horizon.
    ratios : dict, optional
        Measures that are the quotient of two targets, as in `{"price": ("revenue", "units")}`. Each
        has rows of its own in the result, and need not be a column of the table.

    Attributes
    ----------
    hierarchy_ : CrossSectionalHierarchy
        All series, sums included, and how they add up.
    closed_ : list of str
        The names of the closed series. With several targets, those that are closed in all of them.
    assumptions_ : DataFrame
        A row for each assumption about the table that changes numbers. `kind` names the assumption,
        `subject` is the column or series that it concerns, `text` explains it, and `override` is
        the argument that would change it.

    Examples
    --------
    Two shops sell about 40 and 50 in each of 30 periods. The row with no shop is the total.

    >>> sales = pd.DataFrame({"shop": ["A", "B"] * 30, "ds": np.arange(60) // 2})
    >>> sales["y"] = np.tile([40, 50], 30) + np.random.default_rng(0).normal(0, 0.2, 60)
    >>> ReconciledForecaster(structure="shop", freq=1).fit(sales).predict(1).round()
       shop  ds  base  forecast
    0  <NA>  30  90.0      90.0
    1     A  30  40.0      40.0
    2     B  30  50.0      50.0

    A function can be the base model. This one repeats each series' last value.

    >>> def last(table, h, freq):
    ...     ends = table.groupby("unique_id").last().reset_index()
    ...     return pd.concat(ends.assign(ds=ends["ds"] + step) for step in range(1, h + 1))
    >>> sales["y"] = range(60)
    >>> ReconciledForecaster(last, structure="shop", freq=1).fit(sales).predict(1)
       shop  ds   base  forecast
    0  <NA>  30  117.0     117.0
    1     A  30   58.0      58.0
    2     B  30   59.0      59.0
    """

    _fitted: FittedMeasures | None = None

    def __init__(
        self,
        forecaster: object = None,
        reconciler: BaseEstimator | None = None,
        *,
        structure: str | CrossSectionalHierarchy | None,
        freq: str | int,
        grains: Names | None = None,
        time: str = "ds",
        target: Names = "y",
        coverage: float | Sequence[float] | None = None,
        n_jobs: int | None = None,
        markers: Names | None = None,
        absent: str = "auto",
        closed: Names | bool = "auto",
        nonnegative: str | bool = "auto",
        regressors: Names = "auto",
        horizon: int | None = None,
        ratios: NamedRatios | None = None,
    ) -> None:
        self.forecaster = forecaster
        self.reconciler = reconciler
        self.structure = structure
        self.freq = freq
        self.grains = grains
        self.time = time
        self.target = target
        self.coverage = coverage
        self.n_jobs = n_jobs
        self.markers = markers
        self.absent = absent
        self.closed = closed
        self.nonnegative = nonnegative
        self.regressors = regressors
        self.horizon = horizon
        self.ratios = ratios

    def set_params(self, **params: Any) -> Self:
        """Set parameters. Those of the default forecaster and reconciler can be set too.

        After `fit`, a new `reconciler` or `coverage` takes effect at once. For any other parameter,
        `forecaster` included, call `fit` again.
        """
        defaults = {"forecaster": Smoother(), "reconciler": AutoReconciler()}
        given = self.get_params(deep=False) | params
        if given["reconciler"] is None and "reconciler__covariance" in params:
            raise ValueError(
                "The default reconciler chooses its own covariance. To set one, pass "
                "reconciler=MinTReconciler()."
            )
        for part, default in defaults.items():
            if given[part] is None and any(name.startswith(f"{part}__") for name in params):
                params[part] = default
        model = (given | params)["forecaster"]
        nested = [name for name in params if name.startswith("forecaster__")]
        if nested and not hasattr(model, "set_params"):
            raise ValueError(
                f"{nested[0]!r} cannot be set, because the forecaster, of type "
                f"{type(model).__name__}, has no set_params. Pass a whole model as forecaster. In "
                "a search, list the models, as in {'forecaster': [first_model, second_model]}, "
                "and pass a scoring= of their errors: the default favours a poor base model."
            )
        return super().set_params(**params)

    def fit(self, X: Frame, y: None = None) -> Self:
        """Sum the history up, fit the base models, and learn how to reconcile their forecasts.

        Parameters
        ----------
        X : pandas or polars frame
            A row for each bottom series and date, with the keys, `time`, `target` and any
            regressors.
        y : None
            Not used. The sales are in X.

        Returns
        -------
        self
        """
        self._fitted = None  # If this fit fails, an earlier one must not pass for it.
        names = MeasureNames.read(self.target, self.ratios)
        options = self._options()
        columns = list(as_frame(X).columns)
        schema = history_schema(self.structure, columns, self.time, "unique_id", self.markers)
        is_listed = is_list_like(self.target)
        with recording() as warnings:
            by_target = read_measures(X, schema, names, options, is_listed=is_listed)
        fit = partial(FittedMeasures.fit, by_target, names, options, is_listed=is_listed)
        return self._store(fit, assumptions_among(warnings))

    def update(self, new_rows: Frame) -> Self:
        """Add rows to the history. The result is that of a fit on all the rows.

        A `Smoother` carries on from where it stopped, for each series whose past is unchanged.
        Other models are refitted. If the update fails, the forecaster stays as it was.

        Parameters
        ----------
        new_rows : pandas or polars frame
            Rows like those given to `fit`. They may have new series, and earlier dates too. A new
            row replaces an old row with the same keys and date.

        Returns
        -------
        self
        """
        earlier = self._require_fit()
        options = self._options()
        is_listed = earlier.is_listed
        with recording() as warnings:
            by_target = with_new_measures(earlier.sales, new_rows, options, is_listed=is_listed)
        fit = partial(
            FittedMeasures.fit, by_target, earlier.names, options, earlier, is_listed=is_listed
        )
        # Where the history ends is read anew.
        readings = [reading for reading in self._readings if reading.kind != "blank_end"]
        readings += assumptions_among(warnings)
        return self._store(fit, list(dict.fromkeys(readings)))

    def _store(self, fit: Callable[[], FittedMeasures], readings: list[Assumption]) -> Self:
        """Fit, and only then store. `readings` are what was assumed in reading the tables."""
        with recording() as warnings:
            fitted = fit()
        self._readings = readings
        self._assumptions = readings + assumptions_among(warnings)
        self.hierarchy_ = fitted.first.history.sales.series
        is_closed = np.all([history.is_closed for history in fitted.histories.values()], axis=0)
        self.closed_ = [self.hierarchy_.names[node] for node in np.flatnonzero(is_closed)]
        self._fitted = fitted
        return self

    @property
    def assumptions_(self) -> pd.DataFrame:
        """What `fit` assumed: a frame of `kind`, `subject`, `text` and `override`."""
        self._require_fit()
        return assumptions_frame(self._assumptions)

    def predict(
        self,
        h: int,
        future: Frame | None = None,
        *,
        fixed: LimitColumns = None,
        lower: LimitColumns = None,
        upper: LimitColumns = None,
        spread: str = "errors",
    ) -> Any:
        """Forecast every series for the next `h` periods.

        Parameters
        ----------
        h : int
            How many periods of `freq` to forecast. With `grains`, the result also has each longer
            period that ends by then, including one that has already begun.
        future : pandas or polars frame, optional
            A long table of what is known about the coming periods: regressors, overrides and
            limits. Regressors are given for the bottom series, or with no keys for all of them.
            Overrides and limits may be for any series, and a column "grain" places them at a longer
            period. With several targets, a column "measure" says which one a row is for. Sales in
            it are not used: pass those to `update`.
        fixed, lower, upper : str or dict, optional
            The columns of `future` that hold overrides, lower limits and upper limits. An override
            is a value that the forecast must take. With several targets, a dict can name a column
            for each measure. An override of a ratio moves the ratio's numerator.
        spread : {"errors", "size"}, default "errors"
            How the other forecasts make room for overrides and limits. With "errors", the least
            certain forecasts move most, as part of reconciling.

            With "size", the overrides and limits are a plan, which is met after reconciling. Each
            change is shared pro rata, never below zero, and other branches are left alone. A plan
            may hold a year's total, a series with no history, and periods that have passed.

        Returns
        -------
        frame
            A row for each series and period, with its keys and date. `base` is the forecast before
            reconciling, and `forecast` adds up. With a plan, `statistical` is the reconciled
            forecast before the plan. With `coverage`, there are columns for the intervals.
        """
        fitted = self._require_fit()
        columns = {"fixed": fixed, "lower": lower, "upper": upper}
        outlooks = fitted.look_ahead(h, self._options(), future, columns, spread)
        return forecast_table(outlooks.sales, outlooks.predictions, is_listed=fitted.is_listed)

    def score(self, later_rows: Frame, y: None = None) -> float:
        """Measure how much reconciling gained over the base forecasts, on later actuals.

        Squared errors are pooled within each level and grain, and divided by those of the base
        forecasts. The score is 1 minus the geometric mean of these quotients. Several targets count
        alike, and the measures in `ratios` do not count.

        Parameters
        ----------
        later_rows : pandas or polars frame
            Rows like those given to `fit`, for dates after the history. Series that the history
            lacks are left out.
        y : None
            Not used.

        Returns
        -------
        float
            Above 0, reconciling was a gain. The best possible score is 1.
        """
        return score_later_rows(self._require_fit(), later_rows, self._options())

    def summary(self) -> str:
        """Say in a few lines what was fitted, how it is reconciled, and what was assumed."""
        return summary_of(self._require_fit(), self._options(), self._assumptions)

    def explain(
        self,
        h: int,
        series: SeriesName,
        time: object,
        future: Frame | None = None,
        *,
        grain: str | None = None,
        fixed: LimitColumns = None,
        lower: LimitColumns = None,
        upper: LimitColumns = None,
        spread: str = "errors",
        measure: str | None = None,
    ) -> pd.DataFrame:
        """Say why one forecast of `predict` differs from its base forecast.

        Parameters
        ----------
        h, future, fixed, lower, upper, spread
            As in the call to `predict` that is to be explained.
        series : str or mapping
            The name of the series, such as "shop=A", or its keys, such as `{"shop": "A"}`.
        time : date or int
            The date of the forecast.
        grain : str, optional
            The length of its period, by default the finest.
        measure : str, optional
            With several targets, the one to explain. By default all measures are explained.

        Returns
        -------
        DataFrame
            A row for each `cause`, with the `change` that it made.
        """
        fitted = self._require_fit()
        columns = {"fixed": fixed, "lower": lower, "upper": upper}
        if measure is None and not fitted.is_listed:
            (measure,) = fitted.names.targets
        outlooks = fitted.look_ahead(h, self._options(), future, columns, spread)
        return outlooks.explain(measure, series, time, grain)

    def plot(
        self,
        forecasts: Frame,
        series: SeriesName | Sequence[SeriesName] = None,
        *,
        ax: Axes | None = None,
        measure: str | None = None,
    ) -> Axes:
        """Draw the recent history, and then the forecasts with their widest interval.

        Parameters
        ----------
        forecasts : pandas or polars frame
            The result of `predict`.
        series : str, mapping or list of them, optional
            The name of a series, a mapping of its keys, the name of a level, or a list of these.
            The 5 largest series are shown. The default is the total.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        measure : str, optional
            With several targets, the one to draw. The default is the first in `forecasts`.

        Returns
        -------
        matplotlib Axes
        """
        return plot_measure(self._require_fit(), forecasts, measure, series, ax)

    def backtest(self, h: int, n_windows: int = 3, *, metrics: Names | None = None) -> pd.DataFrame:
        """Test the forecaster on the end of its own history.

        The last `n_windows` stretches of `h` periods are forecast in turn, each by a new fit on the
        periods before it. The models get the regressors' actual values in each stretch, so a
        regressor that must itself be forecast, such as the weather, makes the test too kind.

        Parameters
        ----------
        h : int
            The number of periods in each stretch.
        n_windows : int, default 3
            The number of stretches.
        metrics : str or list of str, optional
            As in `tables.evaluate`. The default is "rmse", with "coverage" if there are intervals.

        Returns
        -------
        DataFrame
            The table of `tables.evaluate`, by level and grain. Errors are relative to those of the
            base forecasts, so below 1 is a gain.
        """
        fitted = self._require_fit()
        usual_metrics = ["rmse"] if self.coverage is None else ["rmse", "coverage"]
        metric_names = read_metrics(metrics or usual_metrics)
        options = self._options()
        by_measure = past_forecasts(fitted, options, h, n_windows)
        return backtest_table(fitted, by_measure, options, metric_names)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"forecaster": without_weights(self.forecaster)}

    def __sklearn_is_fitted__(self) -> bool:
        return self._fitted is not None

    def _require_fit(self) -> FittedMeasures:
        check_is_fitted(self)
        assert self._fitted is not None
        return self._fitted

    def _options(self) -> ForecastOptions:
        return ForecastOptions(
            forecaster=self.forecaster,
            reconciler=self.reconciler,
            freq=self.freq,
            grains=self.grains,
            target=as_list(self.target)[0],
            coverage=self.coverage,
            n_jobs=self.n_jobs,
            absent=self.absent,
            closed=self.closed,
            nonnegative=self.nonnegative,
            regressors=self.regressors,
            horizon=self.horizon,
        )
