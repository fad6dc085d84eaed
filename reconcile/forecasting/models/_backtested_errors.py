"""Past errors for a model that has no honest fitted values, from fits on less of the history."""

from contextlib import suppress
from copy import copy
from typing import NamedTuple

import numpy as np

from reconcile._backtesting import run_folds, splitter_of_periods
from reconcile.forecasting.models._panel import Panel
from reconcile.forecasting.models._source import Source
from reconcile.linalg import Array

_WANTED_ERRORS = 60  # Enough for a variance to within a fifth.
_WINDOWS = (4, 10)  # Each costs a fit, and errors within one go together.
_POWERS = np.linspace(0, 2, 41)  # At 2, errors grow as those of a wrong slope do.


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
            results = copy(source).fit(past, n_jobs).forecast(past, length)
            return panel.values[test] - np.array([result.mean for result in results])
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
    all_errors[np.isinf(all_errors)] = np.nan
    return all_errors.swapaxes(0, 1)


def by_period(errors: Array, n_periods: int) -> Array:
    """Turn one model's errors of shape (windows, steps, series) into (periods, series)."""
    n_windows, length, n_series = errors.shape
    residuals = np.full((n_periods, n_series), np.nan)
    residuals[-n_windows * length :] = errors.reshape(-1, n_series)
    return residuals


class Growth(NamedTuple):
    """Errors whose variance at a step is `variance` times that step to a `power`.

    The power is 0 for noise around a steady level, and 1 for a random walk. It is shared by all
    series, since a few windows cannot show it for each.
    """

    variance: Array
    power: float

    @staticmethod
    def of(errors: Array) -> "Growth":
        """Fit errors of shape (windows, steps, series), by the likelihood of normal errors."""
        counts = (~np.isnan(errors)).sum(axis=0)
        squares = np.nansum(errors**2, axis=0)
        steps = np.arange(1.0, len(counts) + 1)
        n_errors = counts.sum(axis=0)
        variances = steps ** -_POWERS[:, None] @ squares / np.where(n_errors > 0, n_errors, np.nan)
        varies = variances[0] > 0
        losses = np.log(variances[:, varies]) @ n_errors[varies]
        losses += _POWERS * (np.log(steps) @ counts[:, varies]).sum()
        best = int(losses.argmin())
        return Growth(variances[best], float(_POWERS[best]))

    def deviations(self, n_steps: int) -> Array:
        """Return shape (steps, series)."""
        return np.sqrt(np.outer(np.arange(1.0, n_steps + 1) ** self.power, self.variance))


def _windows(n_periods: int, n_steps: int) -> tuple[int, int]:
    """Return the windows' length and number. The first third of the history is always learnt."""
    length = max(min(n_steps, n_periods // _WINDOWS[0]), 1)
    wanted = int(np.clip(np.ceil(_WANTED_ERRORS / length), *_WINDOWS))
    return length, min(wanted, 2 * n_periods // (3 * length))
