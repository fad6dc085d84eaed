"""Past errors for a model that has no honest fitted values, from fits on less of the history."""

from bisect import bisect_left
from collections.abc import Callable
from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np

from reconcile._engine.backtests import non_forecasts, run_folds, splitter_of_periods
from reconcile.forecasting.models._source import FEWEST_PERIODS, NO_NUMBER, Panel, Source, quoted
from reconcile.linalg import Array, Mask

_WANTED_ERRORS = 60  # Enough for a variance to within a fifth.
_WINDOWS = (4, 10)  # Each costs a fit, and errors within one go together.
_POWERS = np.linspace(0, 2, 41)  # At 2, errors grow as those of a wrong slope do.


class _Outcome(NamedTuple):
    """One window's `means` of shape (models, steps, series) or None, and any failure's `cause`."""

    means: Array | None
    cause: str
    names: tuple[str, ...] = ()


# From a history and a number of steps.
_Attempt = Callable[[Panel, int], _Outcome]


class Backtest(NamedTuple):
    """What a source did in windows that tile the end of the history.

    Attributes
    ----------
    errors : array of shape (models, windows, steps, series), or None
        None if the source raised in every window.
    has_worked : mask of shape (windows,)
        Whether it forecast any series there.
    cause : str
        Its own error in the last window where it failed, on some series or on all.
    names : tuple of str
        The `name` of each model's forecasts.
    """

    errors: Array | None
    has_worked: Mask
    cause: str
    names: tuple[str, ...] = ()

    @property
    def length(self) -> int:
        """The number of steps in a window."""
        return 0 if self.errors is None else self.errors.shape[2]

    @property
    def n_rows(self) -> int:
        """The number of periods that have errors."""
        return int(self.has_worked.sum()) * self.length

    def non_forecasts(self, panel: Panel) -> Mask:
        """Mark the models whose errors are as large as the actuals, while another's are not."""
        assert self.errors is not None
        errors = self.errors.reshape(len(self.errors), -1, len(panel.names))
        return non_forecasts(errors, panel.values[-errors.shape[1] :])

    def failed_series(self, panel: Panel) -> Mask:
        """Mark the series of which some model has no error, though the last window had a test."""
        if self.errors is None or not self.n_rows:
            return panel.has_begun
        cut = len(panel.values) - self.length
        has_test = panel.until(cut).has_begun & ~np.isnan(panel.values[cut:]).all(axis=0)
        failed: Mask = has_test & np.isnan(self.errors).all(axis=(1, 2)).any(axis=0)
        return failed


def backtest(source: Source, panel: Panel, n_steps: int, n_jobs: int | None) -> Backtest:
    """Backtest in the usual windows, or in shorter ones if the model needs more of the history."""
    n_periods = len(panel.values)
    length, n_windows = _windows(n_periods, n_steps)
    attempt = partial(_forecasts, source, n_jobs, counts_fallback=False)
    usual = _in_windows(attempt, panel, length, n_windows)
    n_worked = int(usual.has_worked.sum())
    if 2 * n_worked >= n_windows or usual.has_worked[: n_windows - n_worked].any():
        return usual  # Enough have worked, or a lack of history is not the cause.

    def works_on(n_past: int) -> bool:
        means = attempt(panel.until(n_past), 1).means
        return means is not None and bool(np.isfinite(means).any())

    last_failure = n_periods - (n_worked + 1) * length
    cuts = range(last_failure + 1, min(last_failure + length + 1, n_periods))
    if not n_worked and not (cuts and works_on(cuts[-1])):
        return usual
    shortest = cuts[bisect_left(cuts[:-1], True, key=works_on)]
    # What the model needs before it learns anything, as for its lags, does not count as history.
    length, n_windows = _windows(n_periods - shortest + 1, n_steps)
    if length * n_windows < max(usual.n_rows + 1, FEWEST_PERIODS):
        return usual
    shorter = _in_windows(attempt, panel, length, n_windows)
    if shorter.n_rows <= usual.n_rows:
        return usual
    return shorter._replace(cause=shorter.cause or usual.cause)


def backtested_errors(
    source: Source, panel: Panel, n_steps: int, n_jobs: int | None
) -> Array | None:
    """Return the `errors` of a `Backtest` in the usual windows, of up to `n_steps`."""
    attempt = partial(_forecasts, source, n_jobs, counts_fallback=True)
    return _in_windows(attempt, panel, *_windows(len(panel.values), n_steps)).errors


def _in_windows(attempt: _Attempt, panel: Panel, length: int, n_windows: int) -> Backtest:
    has_worked = np.zeros(n_windows, dtype=bool)
    if not n_windows:
        return Backtest(None, has_worked, "")
    n_periods = len(panel.values)
    cuts = list(range(n_periods - n_windows * length, n_periods, length))
    outcomes = run_folds(
        splitter_of_periods(n_periods).at_cuts(cuts),
        lambda past: panel.until(len(past)),
        lambda past, _: attempt(past, length),
        may_skip_first=False,
        is_quiet=True,
    )
    cause = next((outcome.cause for outcome in reversed(outcomes) if outcome.cause), "")
    shapes = [outcome.means.shape for outcome in outcomes if outcome.means is not None]
    if not shapes:
        return Backtest(None, has_worked, cause)
    errors = np.full((n_windows, *shapes[-1]), np.nan)
    for window, (cut, (means, _, _)) in enumerate(zip(cuts, outcomes, strict=True)):
        if means is not None and means.shape == shapes[-1]:
            errors[window] = panel.values[cut : cut + length] - means
            has_worked[window] = np.isfinite(means).any()
    errors[np.isinf(errors)] = np.nan
    names = next(outcome.names for outcome in reversed(outcomes) if outcome.means is not None)
    return Backtest(errors.swapaxes(0, 1), has_worked, cause, names)


def _forecasts(
    source: Source, n_jobs: int | None, past: Panel, n_steps: int, *, counts_fallback: bool
) -> _Outcome:
    """Refit and forecast.

    Without `counts_fallback`, a fallback model counts only at the series that it really forecasts.
    """
    try:
        refitted = copy(source).fit(past, n_jobs)
        results = refitted.forecast(past, n_steps)
    except Exception as error:
        return _Outcome(None, quoted(error))
    means = np.array([result.mean for result in results])
    names = tuple(result.name for result in results)
    causes = [result.cause for result in results if result.cause]
    if not counts_fallback:
        fallbacks = refitted.fallbacks()
        for series in sorted(fallbacks.keys() - source.fallbacks().keys()):
            means[..., series] = np.nan
            causes.append(fallbacks[series])
    if np.isfinite(means[..., past.has_begun]).all():
        return _Outcome(means, "", names)
    return _Outcome(means, next(iter(causes), NO_NUMBER), names)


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
