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

from reconcile._messages import recording, require_choice, silenced
from reconcile._migration import Stored
from reconcile._schema import (
    Assumption,
    NamedRatios,
    as_frame,
    as_list,
    assumptions_among,
    assumptions_frame,
    history_schema,
)
from reconcile._typing import Frame, Names
from reconcile.forecasting._backtest import backtest_forecaster, score_later_rows
from reconcile.forecasting._fitted_models import FittedModels
from reconcile.forecasting._lookup import SeriesName
from reconcile.forecasting._options import ForecastOptions
from reconcile.forecasting._outlook import LimitColumns, look_ahead
from reconcile.forecasting._output import forecast_table, measures_table
from reconcile.forecasting._plot import plot_result
from reconcile.forecasting._summary import summary_of
from reconcile.forecasting.history._joining import with_new_rows
from reconcile.forecasting.history._reading import read_sales
from reconcile.forecasting.measures._fitted import FittedMeasures
from reconcile.forecasting.measures._reading import MeasureNames, read_measures, with_new_measures
from reconcile.forecasting.models._choice import without_weights
from reconcile.forecasting.models._smoother import Smoother
from reconcile.hierarchy import CrossSectionalHierarchy
from reconcile.model_selection import AutoReconciler
from reconcile.tables import read_metrics

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ReconciledForecaster(Stored, BaseEstimator):
    """Sums a table of bottom series up, forecasts every series, and reconciles.

    `fit` reads the table once, and lists what it had to assume in `assumptions_`. Where a model
    fails on a series, the mean of recent periods stands in, and `predict` warns with the cause.

    Parameters
    ----------
    forecaster : optional
        By default a `Smoother`. Or a statsforecast model, an `MLForecast`, a Chronos pipeline, a
        function `(table, h, freq)` from and to Nixtla's columns, a list of these, or a dict by
        grain. Several models are weighted by their past errors. Those come from a backtest, unless
        the fitted values are real forecast errors. A Chronos pipeline on its own needs none.
    reconciler : reconciler, optional
        By default `AutoReconciler`.
    structure : str, CrossSectionalHierarchy or None
        As in `tables.aggregate`.
    freq : str or int
        The table's period: a pandas alias such as "D" or "MS", or 1 for period numbers.
    grains : list of str, optional
        Coarser periods to forecast too, such as `["week", "month"]`.
    time : str
        The column of dates.
    target : str or list of str
        The column of sales. With a list, each is forecast and reconciled on its own, and results
        have a column `measure`.
    coverage : float or list of float, optional
        Adds columns such as `forecast-lo-90`.
    n_jobs : int, optional
        How many processes fit the models. By default one, but a `Smoother` takes every core from 15
        million values on. A backend that is set in joblib, such as Dask's, is used.
    markers : str or list of str, optional
        Keys that mark a row as a total, to be left out. By default All, Total, NSW Total and such,
        if their values are the sums of the others. With `[]`, no key does.
    absent : {"auto", "zero", "unknown"}
        What a date with no row means, from a series' first row on. "auto" is zero, but for the last
        rows of a series that otherwise always has one: those are late, and so unknown.
    closed : "auto", False or list of str
        The series that stay zero, and leave the histories of their sums. "auto" takes those whose
        zeros at the end are too many for chance, unless they were as silent a year before.
    nonnegative : {"auto", True, False}
        Whether forecasts and intervals stay at or above zero. "auto" holds for each bottom series
        whose own history is never negative.
    regressors : "auto" or list of str
        The columns for the models that take regressors. "auto" is every other column of numbers,
        booleans or text.
    horizon : int, optional
        How many periods ahead the errors reach, from which weights and intervals are learnt. By
        default it is 28 days, 13 weeks, 12 months, or else a season. Given at all, it has models
        backtested whose fitted values would otherwise serve. `predict` can look further ahead.
    ratios : dict, optional
        Measures that are the quotient of two targets, as in `{"price": ("revenue", "units")}`. Each
        has rows of its own in the result, and need not be a column of the table.

    Attributes
    ----------
    hierarchy_ : CrossSectionalHierarchy
    closed_ : list of str
        The series that stay zero, in every target.
    assumptions_ : DataFrame
        Each reading of the table that changes numbers: its `kind`, the column or series that is its
        `subject`, a `text`, and the argument that would `override` it.

    Examples
    --------
    >>> def last(table, h, freq):
    ...     ends = table.groupby("unique_id").last().reset_index()
    ...     return pd.concat(ends.assign(ds=ends["ds"] + step) for step in range(1, h + 1))
    >>> sales = pd.DataFrame({"shop": ["A", "B"] * 30, "ds": np.arange(60) // 2, "y": range(60)})
    >>> ReconciledForecaster(last, structure="shop", freq=1).fit(sales).predict(1)
       shop  ds   base  forecast
    0  <NA>  30  117.0     117.0
    1     A  30   58.0      58.0
    2     B  30   59.0      59.0
    """

    _fitted: FittedModels | FittedMeasures | None = None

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
        """Set parameters. Those of the default forecaster and reconciler can be set too."""
        defaults = {"forecaster": Smoother(), "reconciler": AutoReconciler()}
        given = self.get_params(deep=False) | params
        for part, default in defaults.items():
            if given[part] is None and any(name.startswith(f"{part}__") for name in params):
                params[part] = default
        return super().set_params(**params)

    def fit(self, X: Frame, y: None = None) -> Self:
        """Fit the base models to every sum of the long table X, which holds bottom series."""
        self._fitted = None  # If this fit fails, an earlier one must not pass for it.
        names = MeasureNames.read(self.target, self.ratios)
        options = self._options()
        columns = list(as_frame(X).columns)
        schema = history_schema(self.structure, columns, self.time, "unique_id", self.markers)
        fit: Callable[[], FittedModels | FittedMeasures]
        with recording() as warnings:
            if is_list_like(self.target):
                by_target = read_measures(X, schema, names, options)
                fit = partial(FittedMeasures.fit, by_target, names, options)
            else:
                fit = partial(FittedModels.fit, read_sales(X, schema, options), options)
        return self._store(fit, assumptions_among(warnings))

    def update(self, new_rows: Frame) -> Self:
        """Add rows to the history. The result is that of a fit on all the rows.

        They may have new series, and earlier dates too: a row replaces the one with the same keys
        and date. A `Smoother` carries on each series whose past is unchanged, and other models are
        refitted. If this fails, the forecaster stays as it was.
        """
        earlier = self._require_fit()
        options = self._options()
        fit: Callable[[], FittedModels | FittedMeasures]
        with recording() as warnings:
            if isinstance(earlier, FittedMeasures):
                by_target = with_new_measures(earlier.sales, new_rows, options)
                fit = partial(FittedMeasures.fit, by_target, earlier.names, options, earlier)
            else:
                sales = with_new_rows(earlier.history.sales, new_rows, options)
                fit = partial(FittedModels.fit, sales, options, earlier)
        # Where the history ends is read anew.
        readings = [reading for reading in self._readings if reading.kind != "blank_end"]
        readings += assumptions_among(warnings)
        return self._store(fit, list(dict.fromkeys(readings)))

    def _store(
        self, fit: Callable[[], FittedModels | FittedMeasures], readings: list[Assumption]
    ) -> Self:
        """Fit, and only then store. `readings` are what was assumed in reading the tables."""
        with recording() as warnings:
            fitted = fit()
        if isinstance(fitted, FittedMeasures):
            histories = [models.history for models in fitted.of_target.values()]
        else:
            histories = [fitted.history]
        self._readings = readings
        self._assumptions = readings + assumptions_among(warnings)
        self.hierarchy_ = histories[0].sales.series
        is_closed = np.all([history.is_closed for history in histories], axis=0)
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
        """Return a long table of `base` and `forecast`, for the next `h` periods of `freq`.

        It has each coarser period that ends by then, including one that has begun.

        `future` is a long table. It gives the regressors, for the bottom series or with no keys
        for all of them. `fixed`, `lower` and `upper` name its columns of overrides and limits, for
        any series; a column "grain" places them at a coarser one.

        `spread` says how the other forecasts make room for those. With "errors" the least certain
        move most, in the same solve that reconciles them. With "size" they are a plan, which is
        met after reconciling: pro rata, never below zero, and with other branches left alone. A
        plan may have a year's total, a series with no history, and periods that have passed. The
        result then has the forecast before the plan too, as `statistical`.

        With several targets, a column "measure" of `future` says which each row is for; or `fixed`
        and the others are dicts of columns by measure. An override of a ratio moves its numerator.
        """
        fitted = self._require_fit()
        columns = {"fixed": fixed, "lower": lower, "upper": upper}
        if isinstance(fitted, FittedMeasures):
            outlooks = fitted.look_ahead(h, self._options(), future, columns, spread)
            return measures_table(outlooks.sales, outlooks.predictions)
        outlook = look_ahead(fitted, h, self._options(), future, columns, spread)
        return forecast_table(outlook.history.sales, outlook.prediction)

    def score(self, later_rows: Frame, y: None = None) -> float:
        """Return 1 − the squared error relative to the base forecasts, on rows after the history.

        The errors are pooled within each level and grain, and the ratios' geometric mean is taken.
        Above 0, reconciling was a gain. Series that the history lacks are left out. Several targets
        count alike, and their ratios do not count.
        """
        fitted = self._require_fit()
        if isinstance(fitted, FittedMeasures):
            return fitted.score(later_rows, self._options())
        return score_later_rows(fitted, later_rows, self._options())

    def summary(self) -> str:
        """Say in a few lines what was fitted, how it is reconciled, and what was assumed."""
        fitted = self._require_fit()
        if isinstance(fitted, FittedMeasures):
            return fitted.summary(self._assumptions)
        return summary_of(fitted, self._assumptions)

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
        """Say why one row of `predict` differs from its base: a frame of `cause` and `change`.

        `series` is its name, such as "shop=A", or a mapping of its keys. `grain` is by default the
        finest. With several targets, all measures are explained unless `measure` names one. The
        other arguments are those of `predict`.
        """
        fitted = self._require_fit()
        columns = {"fixed": fixed, "lower": lower, "upper": upper}
        with silenced():
            if isinstance(fitted, FittedMeasures):
                outlooks = fitted.look_ahead(h, self._options(), future, columns, spread)
                return outlooks.explain(measure, series, time, grain)
            self._require_own(measure)
            outlook = look_ahead(fitted, h, self._options(), future, columns, spread)
        return outlook.explain(series, time, grain)

    def plot(
        self,
        forecasts: Frame,
        series: SeriesName | Sequence[SeriesName] = None,
        *,
        ax: Axes | None = None,
        measure: str | None = None,
    ) -> Axes:
        """Draw the recent history, and then the result of `predict` with its widest interval.

        `series` is by default the total. It may be a name, a mapping of keys, a level or a list of
        these, of which the 5 largest are shown. `measure` is by default the first in the table.
        """
        fitted = self._require_fit()
        if isinstance(fitted, FittedMeasures):
            return fitted.plot(forecasts, measure, series, ax)
        self._require_own(measure)
        return plot_result(fitted, fitted.history.actuals(), forecasts, series, ax)

    def backtest(self, h: int, n_windows: int = 3, *, metrics: Names | None = None) -> pd.DataFrame:
        """Refit before each of the last `n_windows` stretches of `h` periods, and score them.

        This returns the table of `tables.evaluate`, by level and grain, relative to `base`. Below 1
        is a gain. The metrics are by default "rmse", and "coverage" if there are intervals.
        """
        fitted = self._require_fit()
        usual_metrics = ["rmse"] if self.coverage is None else ["rmse", "coverage"]
        metric_names = read_metrics(metrics or usual_metrics)
        if isinstance(fitted, FittedMeasures):
            return fitted.backtest(self._options(), h, n_windows, metric_names)
        return backtest_forecaster(fitted.history, self._options(), h, n_windows, metric_names)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"forecaster": without_weights(self.forecaster)}

    def __sklearn_is_fitted__(self) -> bool:
        return self._fitted is not None

    def _require_own(self, measure: str | None) -> None:
        if measure is not None:
            require_choice("measure", measure, [self.target])

    def _require_fit(self) -> FittedModels | FittedMeasures:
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
