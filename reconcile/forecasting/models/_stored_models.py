"""The models of a forecaster that release 1.1 has stored. A new fit makes `OtherModels`.

That release found the models' errors in `predict`, to the horizon asked for. Its pickles keep
their answers, so this does the same.
"""

from contextlib import suppress

import numpy as np

from reconcile._engine import weighted_mean
from reconcile.forecasting.models._backtested_errors import backtested_errors, by_period
from reconcile.forecasting.models._other_models import combined_errors
from reconcile.forecasting.models._per_series import PerSeries
from reconcile.forecasting.models._source import (
    Failures,
    Forecast,
    ModelForecast,
    Panel,
    Source,
    recent_means,
)
from reconcile.linalg import Array, Mask
from reconcile.metrics import column_means

_SHORTEST_WINDOW = 6
_BACKTESTED_BY_NAME = ("MSTL", "MFLES", "AutoMFLES", "SklearnModel")


class StoredModels:
    """The fitted models of one grain. Only a pickle makes one."""

    _sources: list[Source]
    _is_fitted: list[bool]
    _is_optional: bool
    _n_jobs: int | None
    _horizon_errors: list[Array | None] | None = None  # By source, if a horizon was given.

    @property
    def takes_regressors(self) -> bool:
        return any(source.uses_regressors(0) for source in self._sources)

    def forecast(self, panel: Panel, n_steps: int) -> tuple[Forecast, Failures]:
        """Return the models' weighted mean, and where they have failed."""
        forecasts = []
        failures = Failures.none(panel)
        for position in range(len(self._sources)):
            for forecast in self._forecasts_of(position, panel, n_steps):
                failures.has_failed[_stand_in(forecast, panel) & panel.has_begun] = True
                forecasts.append(forecast)
        if len(forecasts) == 1:
            return forecasts[0], failures
        weights, errors = combined_errors([forecast.residuals for forecast in forecasts])
        mean = weighted_mean(np.array([forecast.mean for forecast in forecasts]), weights[:, None])
        std = weighted_mean(np.array([forecast.std for forecast in forecasts]), weights[:, None])
        return Forecast(mean, std, errors), failures

    def _forecasts_of(self, position: int, panel: Panel, n_steps: int) -> list[Forecast]:
        source = self._sources[position]
        results = [ModelForecast.empty(panel, n_steps)]
        if self._is_fitted[position]:
            with suppress(*([Exception] if self._is_optional else [])):
                results = source.forecast(panel, n_steps)
        fitted_errors = self._fitted_errors(position, panel)
        has_forecasts = any(np.isfinite(result.mean).any() for result in results)
        backtested = None
        if self._horizon_errors is not None:
            backtested = self._horizon_errors[position]
        elif has_forecasts and np.isnan(fitted_errors).all():
            length = max(n_steps, _SHORTEST_WINDOW)
            backtested = backtested_errors(source, panel, length, self._n_jobs)
        if backtested is None or len(backtested) != len(results):
            return [Forecast(part.mean, part.std, fitted_errors.copy()) for part in results]
        pairs = zip(results, backtested, strict=True)
        return [_with_errors(result, errors, len(panel.values)) for result, errors in pairs]

    def _fitted_errors(self, position: int, panel: Panel) -> Array:
        source = self._sources[position]
        errors = None
        if self._is_fitted[position] and not isinstance(source, PerSeries):
            errors = source.audit(panel).errors
        elif (
            isinstance(source, PerSeries) and type(source.model).__name__ not in _BACKTESTED_BY_NAME
        ):
            errors = source.fitted_errors(panel)
        if errors is None:
            return np.full(panel.values.shape, np.nan)
        return errors


def _with_errors(result: ModelForecast, errors: Array, n_periods: int) -> Forecast:
    """Add errors of shape (windows, steps, series), and from them any `std` that is missing."""
    length = errors.shape[1]
    residuals = by_period(errors, n_periods)
    squares = column_means(residuals**2)
    relative = errors**2 / np.where(squares > 0, squares, np.nan)
    by_step = column_means(relative.swapaxes(1, 2).reshape(-1, length))
    if np.isnan(by_step).any() or length < 2:
        return Forecast(result.mean, result.std, residuals)
    slope = max(np.polyfit(np.arange(length), by_step, 1)[0], 0.0)
    from_middle = np.arange(len(result.mean)) - (length - 1) / 2
    growth = np.maximum(1 + slope * from_middle, by_step.min())
    std = np.where(np.isnan(result.std), np.sqrt(growth[:, None] * squares), result.std)
    return Forecast(result.mean, std, residuals)


def _stand_in(forecast: Forecast, panel: Panel) -> Mask:
    """Put the recent mean in place of a series' forecasts if any is missing, and mark those."""
    has_failed: Mask = ~np.isfinite(forecast.mean).all(axis=0)
    forecast.std[~np.isfinite(forecast.std) | has_failed] = np.nan
    needs_errors = has_failed | np.isnan(forecast.residuals).all(axis=0)
    if needs_errors.any():
        last_means, errors = recent_means(panel.values[:, needs_errors])
        forecast.residuals[:, needs_errors] = errors
        forecast.mean[:, has_failed] = last_means[has_failed[needs_errors]]
    return has_failed
