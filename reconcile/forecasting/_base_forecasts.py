"""One base forecast for every series of a grain, with honest past errors, whatever fails."""

from contextlib import nullcontext, suppress
from copy import copy

import numpy as np
import pandas as pd

from reconcile._messages import with_progress
from reconcile.forecasting._panel import Forecast, Panel
from reconcile.forecasting._sources import Source, sources_of
from reconcile.linalg import Array
from reconcile.metrics import column_means
from reconcile.tables import inverse_error_weights, weighted_mean

FEWEST_PERIODS = 3
_RECENT = 12  # Periods in the mean that stands in for a model.
_WANTED_ERRORS = 60
_MOST_WINDOWS = 10
_SHORTEST_WINDOW = 6


class BaseForecasts:
    """The models of one grain. `is_optional` says that a failure of all may fall back too."""

    def __init__(
        self, forecaster: object, panel: Panel, n_jobs: int | None, *, is_optional: bool
    ) -> None:
        self._n_jobs, self._is_optional, self._sources = (
            n_jobs,
            is_optional,
            sources_of(forecaster, panel),
        )
        self._is_fitted = []
        for source in self._sources:
            self._is_fitted.append(False)
            with suppress(Exception) if is_optional else nullcontext():
                source.fit(panel, n_jobs)
                self._is_fitted[-1] = True

    @property
    def takes_regressors(self) -> bool:
        return any(source.takes_regressors for source in self._sources)

    def forecast(self, panel: Panel, steps: int) -> tuple[Forecast, Array]:
        """Return the models' weighted mean, and the series on which one of them failed."""
        models, failed = [], np.zeros(len(panel.names), dtype=bool)
        simple = _recent_mean(panel, steps)
        for source, is_fitted in zip(self._sources, self._is_fitted, strict=True):
            results = [Forecast.empty(panel, steps)]
            with suppress(Exception) if self._is_optional else nullcontext():
                results = source.forecast(panel, steps) if is_fitted else results
            if any(
                np.isfinite(one.mean).any() and np.isnan(one.residuals).all() for one in results
            ):
                results = self._backtested(source, panel, results)
            for result in results:
                is_bad = ~np.isfinite(result.mean).all(axis=0)
                has_no_errors = np.isnan(result.residuals).all(axis=0)
                std = np.where(np.isfinite(result.std), result.std, np.nan)
                residuals = np.where(is_bad | has_no_errors, simple.residuals, result.residuals)
                models.append(
                    Forecast(
                        np.where(is_bad, simple.mean, result.mean),
                        np.where(is_bad, np.nan, std),
                        residuals,
                    )
                )
                failed |= is_bad
        return _combined(models), failed & ~np.isnan(panel.values).all(axis=0)

    def _backtested(self, source: Source, panel: Panel, results: list[Forecast]) -> list[Forecast]:
        """Take errors, and their growth by step, from windows that tile the later history."""
        count, steps = len(panel.values), len(results[0].mean)
        length = max(min(max(steps, _SHORTEST_WINDOW), count // 4), 1)
        n_windows = min(
            max(-(-_WANTED_ERRORS // length), 4), _MOST_WINDOWS, 2 * count // (3 * length)
        )
        errors = np.full((len(results), n_windows, length, len(panel.names)), np.nan)
        first = count - n_windows * length
        for window in with_progress(range(n_windows), n_windows, "Backtesting"):
            past = panel.until(cut := first + window * length)
            with suppress(Exception):  # It is too short to fit on.
                means = [
                    one.mean for one in copy(source).fit(past, self._n_jobs).forecast(past, length)
                ]
                errors[:, window] = panel.values[cut : cut + length] - np.array(means)
        return [
            _with_errors(result, own, first) for result, own in zip(results, errors, strict=True)
        ]


def _with_errors(result: Forecast, errors: Array, first: int) -> Forecast:
    residuals = result.residuals.copy()
    residuals[first:] = np.where(np.isfinite(errors), errors, np.nan).reshape(-1, errors.shape[2])
    squares = column_means(residuals**2)
    relative = residuals[first:].reshape(errors.shape) ** 2 / np.where(squares > 0, squares, np.nan)
    by_step = column_means(relative.swapaxes(1, 2).reshape(-1, errors.shape[1]))
    if np.isnan(by_step).any() or len(by_step) < 2:
        return result._replace(residuals=residuals)
    # A line through the steps, since a few windows give each of them a noisy size.
    slope = max(np.polyfit(np.arange(len(by_step)), by_step, 1)[0], 0.0)
    growth = np.maximum(
        1 + slope * (np.arange(len(result.mean)) - (len(by_step) - 1) / 2), by_step.min()
    )
    std = np.where(np.isnan(result.std), np.sqrt(growth[:, None] * squares), result.std)
    return Forecast(result.mean, std, residuals)


def _recent_mean(panel: Panel, steps: int) -> Forecast:
    means = pd.DataFrame(panel.values).rolling(_RECENT, min_periods=1).mean()
    last = np.tile(means.ffill().iloc[-1], (steps, 1))
    return Forecast(last, np.full(last.shape, np.nan), panel.values - means.shift().to_numpy())


def _combined(models: list[Forecast]) -> Forecast:
    if len(models) == 1:
        return models[0]
    # Only on the rows that all have do their errors compare.
    errors = np.array([model.residuals for model in models])
    shared = np.where(np.isnan(errors).any(axis=0), np.nan, errors)
    squares = np.array([column_means(own**2) for own in shared])
    weights = inverse_error_weights(np.array([model.mean[0] for model in models]), squares)[:, None]
    mean, std = (
        weighted_mean(np.array([model[part] for model in models]), weights) for part in (0, 1)
    )
    return Forecast(
        mean,
        std,
        np.where(
            np.isnan(squares[0]), weighted_mean(errors, weights), (shared * weights).sum(axis=0)
        ),
    )
