"""Past errors for a model that has no honest fitted values, from fits on less of the history."""

from contextlib import suppress
from copy import copy

import numpy as np

from reconcile._backtesting import run_folds, splitter_of_periods
from reconcile.forecasting.models._panel import Forecast, Panel
from reconcile.forecasting.models._source import Source
from reconcile.linalg import Array
from reconcile.metrics import column_means

_WANTED_ERRORS = 60  # Enough for a variance to within a fifth.
_WINDOWS = (4, 10)  # Each costs a fit, and errors within one go together.
_SHORTEST_WINDOW = 6  # Periods, to see how the errors grow.


def with_backtested_errors(
    results: list[Forecast], source: Source, panel: Panel, n_jobs: int | None
) -> list[Forecast]:
    """Give a source's results the errors of windows that tile the later history."""
    n_periods = len(panel.values)
    length, n_windows = _windows(n_periods, len(results[0].mean))
    if not n_windows:
        return results
    first = n_periods - n_windows * length

    def errors_after(past: Panel, test: Array) -> Array:
        """Return shape (models, steps, series), with NaN if `past` is too short to fit on."""
        errors = np.full((len(results), length, len(panel.names)), np.nan)
        with suppress(Exception):
            forecasts = copy(source).fit(past, n_jobs).forecast(past, length)
            errors[:] = panel.values[test] - np.array([forecast.mean for forecast in forecasts])
        return errors

    folds = splitter_of_periods(n_periods).at_cuts(list(range(first, n_periods, length)))
    by_window = run_folds(
        folds, lambda past: panel.until(len(past)), errors_after, may_skip_first=False
    )
    by_model = np.stack(by_window, axis=1)
    return [_with_errors(result, errors) for result, errors in zip(results, by_model, strict=True)]


def _windows(n_periods: int, n_steps: int) -> tuple[int, int]:
    """Return the windows' length and number. The first third of the history is always learnt."""
    length = max(min(max(n_steps, _SHORTEST_WINDOW), n_periods // _WINDOWS[0]), 1)
    wanted = int(np.clip(np.ceil(_WANTED_ERRORS / length), *_WINDOWS))
    return length, min(wanted, 2 * n_periods // (3 * length))


def _with_errors(result: Forecast, errors: Array) -> Forecast:
    """Add errors of shape (windows, steps, series), and from them any `std` that is missing."""
    n_windows, length, n_series = errors.shape
    errors = np.where(np.isfinite(errors), errors, np.nan)
    residuals = result.residuals.copy()
    residuals[-n_windows * length :] = errors.reshape(-1, n_series)
    squares = column_means(residuals**2)
    relative = errors**2 / np.where(squares > 0, squares, np.nan)
    by_step = column_means(relative.swapaxes(1, 2).reshape(-1, length))
    if np.isnan(by_step).any() or length < 2:
        return result._replace(residuals=residuals)
    # A line through the steps, since a few windows give each of them a noisy size.
    slope = max(np.polyfit(np.arange(length), by_step, 1)[0], 0.0)
    from_middle = np.arange(len(result.mean)) - (length - 1) / 2
    growth = np.maximum(1 + slope * from_middle, by_step.min())
    std = np.where(np.isnan(result.std), np.sqrt(growth[:, None] * squares), result.std)
    return Forecast(result.mean, std, residuals)
