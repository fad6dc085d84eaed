"""statsforecast's models, which are fitted to one series at a time."""

from contextlib import suppress
from typing import Any, Protocol, Self

import numpy as np
from sklearn.utils.parallel import Parallel, delayed

from reconcile._messages import with_progress
from reconcile._schema import deviation_of_width
from reconcile.forecasting.models._panel import Forecast, Panel
from reconcile.forecasting.models._source import Source, quietly
from reconcile.linalg import Array

_LEVEL = 80  # The interval that a model is asked for. Only its width is used.
_SERIES_PER_TASK = 16
# The fitted values of these use later data, so they are no forecast errors.
_SEE_THE_FUTURE = ("MSTL", "MFLES", "AutoMFLES", "SklearnModel")


class StatsModel(Protocol):
    """What we use of a statsforecast model."""

    uses_exog: bool

    def new(self) -> Self: ...
    def fit(self, y: Array, X: Array | None) -> Self: ...
    def predict(self, h: int, X: Array | None, level: list[int] | None = None) -> Any: ...
    def predict_in_sample(self) -> Any: ...


class PerSeries(Source):
    """A statsforecast model. With `per_day`, it forecasts a month's mean rather than its sum."""

    def __init__(self, model: StatsModel, *, per_day: bool = False) -> None:
        self._model = model
        self._per_day = per_day
        self.takes_regressors = bool(model.uses_exog)
        self._fits: list[StatsModel | None] = []

    def fit(self, panel: Panel, n_jobs: int | None) -> Self:
        values = panel.bridged()
        if self._per_day:
            values = values / panel.lengths[: len(values), None]
        n_series = values.shape[1]
        tasks = np.array_split(np.arange(n_series), -(-n_series // _SERIES_PER_TASK))
        histories = (
            [(values[:, series], self._features(panel, series)) for series in task]
            for task in tasks
        )
        parallel = Parallel(n_jobs if len(tasks) > 1 else 1, return_as="generator")
        outcomes = parallel(delayed(_fit_each)(self._model, task) for task in histories)
        self._fits = []
        for fits in with_progress(outcomes, len(tasks), f"Fitting {self._model}"):
            self._fits += fits
        return self

    def forecast(self, panel: Panel, n_steps: int) -> list[Forecast]:
        n_past = len(panel.values)
        mean, std, fitted_values = Forecast.empty(panel, n_steps)
        has_honest_fit = type(self._model).__name__ not in _SEE_THE_FUTURE
        with quietly():
            for series, fitted in enumerate(self._fits):
                if fitted is None:
                    continue
                features = self._features(panel, series)
                future = None if features is None else features[n_past : n_past + n_steps]
                with suppress(Exception):
                    mean[:, series] = fitted.predict(n_steps, X=future)["mean"]
                    std[:, series] = _deviations(fitted, n_steps, future)
                    if has_honest_fit:
                        in_sample = fitted.predict_in_sample()["fitted"]
                        fitted_values[n_past - len(in_sample) :, series] = in_sample
        if self._per_day:
            lengths = panel.lengths[:, None]
            mean *= lengths[n_past : n_past + n_steps]
            std *= lengths[n_past : n_past + n_steps]
            fitted_values *= lengths[:n_past]
        residuals = np.subtract(panel.values, fitted_values, out=fitted_values)
        return [Forecast(mean, std, residuals)]

    def _features(self, panel: Panel, series: int) -> Array | None:
        """Return one series' regressors, with shape (periods, regressors)."""
        if not (self.takes_regressors and panel.regressors):
            return None
        return np.column_stack([values[:, series] for values in panel.regressors.values()])


def _fit_each(
    model: StatsModel, histories: list[tuple[Array, Array | None]]
) -> list[StatsModel | None]:
    """Fit a copy of the model to each history and its features. A failure gives None."""
    fits: list[StatsModel | None] = [None] * len(histories)
    with quietly():
        for position, (values, features) in enumerate(histories):
            known = np.flatnonzero(~np.isnan(values))
            known_features = None if features is None else features[known]
            with suppress(Exception):
                fits[position] = model.new().fit(values[known], known_features)
    return fits


def _deviations(fitted: StatsModel, n_steps: int, future: Array | None) -> Array | float:
    """Return the deviations that a model's interval implies, or NaN if it gives none."""
    try:
        ends = fitted.predict(n_steps, X=future, level=[_LEVEL])
        width = np.asarray(ends[f"hi-{_LEVEL}"]) - np.asarray(ends[f"lo-{_LEVEL}"])
    except Exception:
        return np.nan
    return deviation_of_width(width, _LEVEL / 100)
