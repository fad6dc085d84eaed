"""Other libraries' models, behind one interface."""

import inspect
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from copy import deepcopy
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy.special import ndtri
from sklearn.utils.parallel import Parallel, delayed

from reconcile._messages import with_progress
from reconcile._typing import Frame
from reconcile.forecasting._panel import Forecast, Panel
from reconcile.linalg import Array
from reconcile.tables import as_frame, base_intervals, column, deviations, is_interval, is_numeric

_LEVEL = 80
_SERIES_PER_TASK = 16
_NO_HONEST_FIT = (
    "MSTL",
    "MFLES",
    "AutoMFLES",
    "SklearnModel",
)  # Their fitted values use later data.
_LONGEST_SEASON = 24  # Exponential smoothing cannot estimate more.


class Source(ABC):
    """One thing that the user passed. It may stand for several models."""

    takes_regressors = False

    def fit(self, panel: Panel, n_jobs: int | None) -> Self:
        """Do the work that does not depend on the horizon. By default there is none."""
        return self

    @abstractmethod
    def forecast(self, panel: Panel, steps: int) -> list[Forecast]:
        """Forecast from the history that `fit` saw. A series on which a model fails is NaN."""


class PerSeries(Source):
    """A statsforecast model. With `per_day`, it forecasts a month's mean rather than its sum."""

    def __init__(self, model: Any, *, per_day: bool = False) -> None:
        self._model, self._per_day, self.takes_regressors = model, per_day, bool(model.uses_exog)
        self._fits: list[Any] = []

    def fit(self, panel: Panel, n_jobs: int | None) -> Self:
        values = panel.filled() / self._lengths(panel)[: len(panel.values)]
        tasks = np.array_split(np.arange(values.shape[1]), -(-values.shape[1] // _SERIES_PER_TASK))
        parts = Parallel(n_jobs if len(tasks) > 1 else 1, return_as="generator")(
            delayed(_fit_each)(
                self._model, [(values[:, one], self._regressors(panel, one)) for one in task]
            )
            for task in tasks
        )
        self._fits = [
            one
            for part in with_progress(parts, len(tasks), f"Fitting {self._model}")
            for one in part
        ]
        return self

    def forecast(self, panel: Panel, steps: int) -> list[Forecast]:
        result, count = Forecast.empty(panel, steps), len(panel.values)
        lengths, is_honest = self._lengths(panel), type(self._model).__name__ not in _NO_HONEST_FIT
        with _quietly():
            for series, fitted in enumerate(self._fits):
                features = self._regressors(panel, series)
                future = None if features is None else features[count : count + steps]
                with suppress(Exception):
                    result.mean[:, series] = fitted.predict(steps, X=future)["mean"]
                    with suppress(Exception):
                        ends = fitted.predict(steps, X=future, level=[_LEVEL])
                        result.std[:, series] = _std(
                            ends[f"lo-{_LEVEL}"], ends[f"hi-{_LEVEL}"], _LEVEL / 100
                        )
                    if is_honest:
                        own = fitted.predict_in_sample()["fitted"]
                        result.residuals[count - len(own) :, series] = own
        ahead = lengths[count : count + steps]
        return [
            Forecast(
                result.mean * ahead,
                result.std * ahead,
                panel.values - result.residuals * lengths[:count],
            )
        ]

    def _lengths(self, panel: Panel) -> Array:
        return (panel.lengths if self._per_day else np.ones(len(panel.lengths)))[:, None]

    def _regressors(self, panel: Panel, series: int) -> Array | None:
        if not (self.takes_regressors and panel.regressors):
            return None
        return np.column_stack([table[:, series] for table in panel.regressors.values()])


def _fit_each(model: Any, histories: list[tuple[Array, Array | None]]) -> list[Any]:
    fits: list[Any] = [None] * len(histories)
    with _quietly():
        for at, (values, features) in enumerate(histories):
            known = np.flatnonzero(~np.isnan(values))
            with suppress(Exception):
                fits[at] = model.new().fit(
                    values[known], None if features is None else features[known]
                )
    return fits


class Global(Source):
    """An `MLForecast`. Its fitted values are those of flexible models, and so of no use."""

    takes_regressors = True

    def __init__(self, model: Any) -> None:
        self._model, self._fitted = model, None

    def fit(self, panel: Panel, n_jobs: int | None) -> Self:
        model, self._fitted = deepcopy(self._model), None
        model.ts.freq = panel.freq
        with _quietly():
            self._fitted = model.fit(panel.long(with_regressors=True), static_features=[])
        return self

    def forecast(self, panel: Panel, steps: int) -> list[Forecast]:
        assert self._fitted is not None
        future = panel.long(with_regressors=True, steps=steps) if panel.regressors else None
        with _quietly():
            return _read(self._fitted.predict(steps, X_df=future), panel, steps)


class Function(Source):
    """`function(table, h, freq)`. With an argument `X_df` for their future, it gets regressors."""

    def __init__(self, function: Callable[..., Frame]) -> None:
        self._function = function
        self.takes_regressors = "X_df" in inspect.signature(function).parameters

    def forecast(self, panel: Panel, steps: int) -> list[Forecast]:
        try:
            return self._call(panel, steps)
        except Exception:
            each = {}
            for series in range(len(panel.names)):  # One series may have spoilt it for all.
                with suppress(Exception):
                    each[series] = self._call(panel.of(np.array([series])), steps)
            if not each:
                raise
        results = [Forecast.empty(panel, steps) for _ in next(iter(each.values()))]
        for series, own in each.items():
            for result, one in zip(results, own, strict=False):
                result.mean[:, series], result.std[:, series] = one.mean[:, 0], one.std[:, 0]
        return results

    def _call(self, panel: Panel, steps: int) -> list[Forecast]:
        more = (
            {"X_df": panel.long(with_regressors=True, steps=steps)} if self.takes_regressors else {}
        )
        table = self._function(
            panel.long(with_regressors=self.takes_regressors), steps, panel.freq, **more
        )
        return _read(table, panel, steps)


def _read(table: Frame, panel: Panel, steps: int) -> list[Forecast]:
    frame = as_frame(table)
    names = pd.Index(panel.names).get_indexer(column(frame, "unique_id", "the forecasts").to_list())
    dates = pd.Series(column(frame, "ds", "the forecasts").to_numpy())
    step = dates.groupby(names).rank(method="first").to_numpy().astype(int) - 1
    at, taken = (names >= 0) & (step < steps), ("unique_id", "ds", *panel.regressors)
    models = [
        name
        for name in frame.columns
        if name not in taken and is_numeric(frame, name) and not is_interval(name, frame.columns)
    ]
    if not models or not at.any():
        raise ValueError(
            "The forecaster must return a table with the unique_id that it got, ds, and a column "
            "of forecasts."
        )
    results = [Forecast.empty(panel, steps) for _ in models]
    for model, result in zip(models, results, strict=True):
        result.mean[step[at], names[at]] = frame.get_column(model).cast(nw.Float64).to_numpy()[at]
        for interval in base_intervals(model, frame.columns, {})[-1:]:
            result.std[step[at], names[at]] = deviations(frame, interval)[at]
    return results


def _std(lower: Array, upper: Array, coverage: float) -> Array:
    return (np.asarray(upper) - np.asarray(lower)) / (2 * ndtri((1 + coverage) / 2))


@contextmanager
def _quietly() -> Iterator[None]:
    """Hide a model's numerical warnings on single series. Its failures are counted."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        yield


def sources_of(forecaster: object, panel: Panel) -> list[Source]:
    if forecaster is None:
        try:
            from statsforecast.models import AutoETS
        except ImportError as error:
            raise ImportError(
                "The default forecaster needs statsforecast. Install the extra, with pip install "
                "'.[forecast]' in the checkout of reconcile-forecasts; or pass a function in "
                "forecaster=."
            ) from error
        has_season = panel.season <= _LONGEST_SEASON and len(panel.values) > 2 * panel.season
        return [PerSeries(AutoETS(season_length=panel.season if has_season else 1), per_day=True)]
    if isinstance(forecaster, list | tuple) and forecaster:
        return [source for one in forecaster for source in sources_of(one, panel)]
    packages = {kind.__module__.partition(".")[0] for kind in type(forecaster).__mro__}
    if "mlforecast" in packages:
        return [Global(forecaster)]
    if "statsforecast" in packages:
        models = vars(forecaster).get("models")  # Those of a whole StatsForecast.
        return [PerSeries(one) for one in models or [forecaster]]
    if callable(forecaster) and not isinstance(forecaster, type):
        return [Function(forecaster)]
    raise TypeError(
        "forecaster must be a statsforecast model or a list of them, an MLForecast, a function "
        f"(table, h, freq), or a dict of these by grain; got {forecaster!r}."
    )
