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


def backtested_errors(
    source: Source, panel: Panel, n_steps: int, n_jobs: int | None
) -> Array | None:
    """Return a source's errors in windows of up to `n_steps` that tile the later history.

    They have shape (models, windows, steps, series). This is None if it failed in every window.
    """
    n_periods = len(panel.values)
    length, n_windows = _windows(n_periods, n_steps)
    if not n_windows:
        return None
    first = n_periods - n_windows * length

    def errors_after(past: Panel, test: Array) -> Array | None:
        """Return shape (models, steps, series), or None if `past` is too short to fit on."""
        with suppress(Exception):
            forecasts = copy(source).fit(past, n_jobs).forecast(past, length)
            return panel.values[test] - np.array([forecast.mean for forecast in forecasts])
        return None

    folds = splitter_of_periods(n_periods).at_cuts(list(range(first, n_periods, length)))
    by_window = run_folds(
        folds, lambda past: panel.until(len(past)), errors_after, may_skip_first=False
    )
    shapes = [errors.shape for errors in by_window if errors is not None]
    if not shapes:
        return None
    all_errors = np.full((n_windows, *shapes[-1]), np.nan)
    for window, errors in enumerate(by_window):
        if errors is not None and errors.shape == shapes[-1]:
            all_errors[window] = errors
    return all_errors.swapaxes(0, 1)


def with_backtested_errors(
    results: list[Forecast], errors: Array | None, *, keeps_fitted: bool
) -> list[Forecast]:
    """Give a source's results its `backtested_errors`, beside or in place of their own."""
    if errors is None or len(errors) != len(results):
        return results
    if not keeps_fitted:
        for result in results:
            result.residuals[:] = np.nan
    return [_with_errors(*pair) for pair in zip(results, errors, strict=True)]


def _windows(n_periods: int, n_steps: int) -> tuple[int, int]:
    """Return the windows' length and number. The first third of the history is always learnt."""
    length = max(min(n_steps, n_periods // _WINDOWS[0]), 1)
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
