"""One base forecast for every series of a grain, with honest past errors, whatever fails."""

from contextlib import AbstractContextManager, nullcontext, suppress

import numpy as np
import pandas as pd

from reconcile._engine import inverse_error_weights, weighted_mean
from reconcile._messages import silenced
from reconcile.forecasting.models._backtested_errors import (
    backtested_errors,
    with_backtested_errors,
)
from reconcile.forecasting.models._choice import sources_of
from reconcile.forecasting.models._panel import Forecast, Panel
from reconcile.linalg import Array, Mask
from reconcile.metrics import column_means

FEWEST_PERIODS = 3  # With fewer, a model has at most one error to be weighted by.
_SHORTEST_WINDOW = 6  # Periods of a backtest, to see how the errors grow.
_RECENT = 12  # Periods in the mean that stands in for a model: a year of months.


class BaseForecasts:
    """The fitted models of one grain.

    If the grain `is_optional`, a model that fails on every series is replaced too. Otherwise its
    error is the user's to see. With a `horizon`, every model's errors come from a backtest to it.
    """

    # By source. A pickle of format 2 has none.
    _horizon_errors: list[Array | None] | None = None

    def __init__(
        self,
        forecaster: object,
        panel: Panel,
        horizon: int | None,
        n_jobs: int | None,
        *,
        is_optional: bool,
    ) -> None:
        self._n_jobs = n_jobs
        self._is_optional = is_optional
        self._sources = sources_of(forecaster, horizon)
        self._is_fitted = [False] * len(self._sources)
        for position, source in enumerate(self._sources):
            with self._tolerance():
                source.fit(panel, n_jobs)
                self._is_fitted[position] = True
        if horizon is not None:
            with silenced():
                self._horizon_errors = [
                    backtested_errors(source, panel, horizon, n_jobs) for source in self._sources
                ]

    @property
    def takes_regressors(self) -> bool:
        return any(source.takes_regressors for source in self._sources)

    def forecast(self, panel: Panel, n_steps: int) -> tuple[Forecast, Array]:
        """Return the models' weighted mean, and a mask of the series on which one has failed."""
        forecasts = []
        has_failed = np.zeros(len(panel.names), dtype=bool)
        for position, source in enumerate(self._sources):
            results = None
            if self._is_fitted[position]:
                with self._tolerance():
                    results = source.forecast(panel, n_steps)
            results = results or [Forecast.empty(panel, n_steps)]
            if self._horizon_errors is not None:
                errors = self._horizon_errors[position]
                results = with_backtested_errors(results, errors, keeps_fitted=False)
            elif any(map(_lacks_errors, results)):
                length = max(n_steps, _SHORTEST_WINDOW)
                errors = backtested_errors(source, panel, length, self._n_jobs)
                results = with_backtested_errors(results, errors, keeps_fitted=True)
            for result in results:
                has_failed |= _stand_in_for_failures(result, panel)
                forecasts.append(result)
        has_begun = ~np.isnan(panel.values).all(axis=0)
        return _combined(forecasts), has_failed & has_begun

    def _tolerance(self) -> AbstractContextManager[None]:
        return suppress(Exception) if self._is_optional else nullcontext()


def _lacks_errors(result: Forecast) -> bool:
    return bool(np.isfinite(result.mean).any() and np.isnan(result.residuals).all())


def _stand_in_for_failures(result: Forecast, panel: Panel) -> Array:
    """Put the recent mean in place of what a model did not give. Mark the series that it failed."""
    has_failed: Mask = ~np.isfinite(result.mean).all(axis=0)
    result.std[~np.isfinite(result.std) | has_failed] = np.nan
    needs_errors = has_failed | np.isnan(result.residuals).all(axis=0)
    if needs_errors.any():
        values = panel.values[:, needs_errors]
        means = pd.DataFrame(values).rolling(_RECENT, min_periods=1).mean()
        result.residuals[:, needs_errors] = values - means.shift().to_numpy()
        last_means = means.ffill().iloc[-1].to_numpy()
        result.mean[:, has_failed] = last_means[has_failed[needs_errors]]
    return has_failed


def _combined(forecasts: list[Forecast]) -> Forecast:
    """Weight the models at each series by their inverse mean squared errors."""
    if len(forecasts) == 1:
        return forecasts[0]
    means = np.array([forecast.mean for forecast in forecasts])
    deviations = np.array([forecast.std for forecast in forecasts])
    errors = np.array([forecast.residuals for forecast in forecasts])
    # Their errors compare only in the periods that all have.
    shared_errors = np.where(np.isnan(errors).any(axis=0), np.nan, errors)
    squares = np.array([column_means(model_errors**2) for model_errors in shared_errors])
    weights = inverse_error_weights(means[:, 0], squares)[:, None]
    shares_none = np.isnan(squares[0])
    residuals = np.where(
        shares_none, weighted_mean(errors, weights), (shared_errors * weights).sum(axis=0)
    )
    return Forecast(weighted_mean(means, weights), weighted_mean(deviations, weights), residuals)
