"""Finds out by trial what a statsforecast model does. Its name and its flags can mislead."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from reconcile.forecasting.models._backtested_errors import Growth
from reconcile.forecasting.models._one_series import StatsModel, mean_and_std, rows_of
from reconcile.linalg import SOLVER_ROUNDING, Array

_TRIAL_PERIODS = 120
_REPLAYED_PERIODS = 4
# How far fitted values may lie from real forecasts, as a share of the errors. A fit that has seen
# each value, and leans this far towards it, understates the errors by as much.
_LARGEST_GAP = 0.2
_GROWTH_STEPS = 8
_GROWTH_ORIGINS = 8
# Of the power of the step by which variances grow. At step 8 it is 1.7 times the deviation.
_LARGEST_POWER_GAP = 0.5
_WILD = 4  # Times the later errors. A normal error is that large once in 16,000.


class FittedSeries(NamedTuple):
    """A `fitted` model, and the `values` and `features` of the periods that it has seen."""

    fitted: StatsModel
    values: Array
    features: Array | None


def responds_to_regressors(model: StatsModel, n_periods: int) -> bool:
    """Tell whether a model's forecast follows a regressor that explains a made-up series."""
    if model.uses_exog:
        return True
    for length in sorted({_TRIAL_PERIODS, max(n_periods, _TRIAL_PERIODS)}):
        rng = np.random.default_rng(0)
        regressor = rng.uniform(size=(length, 1))
        values = 100 + 50 * regressor[:, 0] + rng.standard_normal(length)
        with suppress(Exception):  # A long season may need the longer series.
            fitted = model.new().fit(values, regressor)
            low = np.asarray(fitted.predict(1, X=np.zeros((1, 1)))["mean"])
            high = np.asarray(fitted.predict(1, X=np.ones((1, 1)))["mean"])
            return bool((np.abs(high - low) > SOLVER_ROUNDING).any())
    return False


def fitted_values_are_forecasts(model: StatsModel, sample: list[FittedSeries]) -> bool:
    """Tell whether the last fitted values are what the model forecasts from the data before them.

    They are not where a fit looks ahead, or leaves out a part of the forecast such as the season.
    """
    allowed = _LARGEST_GAP**2 * len(sample)
    for series in sample:
        try:
            allowed -= _squared_gap(model, series)
        except Exception:
            return False
        if not allowed >= 0:
            return False
    return True


def intervals_can_be_used(sample: list[FittedSeries]) -> bool:
    """Tell whether a model gives intervals that agree with its own errors.

    It must give them for any length, the same each time, and not plainly too narrow.
    """
    deviations = []
    for series in sample:
        with suppress(Exception):
            _deviations(series, 2)  # Conformal intervals work for one length alone.
            deviations.append(_deviations(series, _GROWTH_STEPS))
            if not np.array_equal(
                deviations[-1], _deviations(series, _GROWTH_STEPS), equal_nan=True
            ):
                return False
            if not deviations[-1].any() and _squared_errors(series) > 0:
                return False
    if not deviations:
        return False
    real_errors = [_replayed_errors(series) for series in sample if _carries_on(series)]
    if not real_errors:
        return True
    real_growth = Growth.of(np.stack(real_errors, axis=2))
    own_growth = Growth.of(np.transpose(deviations)[None])
    return real_growth.power - own_growth.power <= _LARGEST_POWER_GAP


def without_start_up(errors: Array, season: int) -> Array:
    """Blank the first errors of one series, if its model has started from an arbitrary state.

    No data comes before the first period, so a wild error there is no forecast error. Such a model
    needs up to a season and two periods to settle.
    """
    n_early = min(season + 2, len(errors) // 3)
    later = errors[n_early:]
    later = later[~np.isnan(later)]
    if not n_early or not len(later):
        return errors
    is_wild = np.abs(errors[:n_early]) > _WILD * np.sqrt(np.mean(later**2))
    if not is_wild[0]:
        return errors
    return np.where(np.arange(len(errors)) <= np.flatnonzero(is_wild)[-1], np.nan, errors)


def _squared_gap(model: StatsModel, series: FittedSeries) -> float:
    """Return the mean squared gap from fitted values to real forecasts, relative to the errors."""
    values = series.values
    in_sample = _fitted_values(series)
    carries_on = _carries_on(series)
    gaps = []
    for cut in range(max(len(values) - _REPLAYED_PERIODS, 1), len(values)):
        if np.isnan(in_sample[cut]):
            continue
        past = rows_of(series.features, 0, cut)
        future = rows_of(series.features, cut, cut + 1)
        with suppress(Exception):  # This little may be too short for the model.
            if carries_on:
                result = series.fitted.forward(values[:cut], 1, X=past, X_future=future)
            else:
                result = model.new().fit(values[:cut], past).predict(1, X=future)
            gaps.append(np.asarray(result["mean"])[0] - in_sample[cut])
    squares = np.square(gaps)
    squares = squares[~np.isnan(squares)]
    if not len(squares):
        return 0.0
    least = (SOLVER_ROUNDING * np.abs(values).max()) ** 2 + np.finfo(float).tiny
    return float(squares.mean() / max(_squared_errors(series), least))


def _fitted_values(series: FittedSeries) -> Array:
    in_sample = np.asarray(series.fitted.predict_in_sample()["fitted"], dtype=float)
    return np.concatenate([np.full(len(series.values) - len(in_sample), np.nan), in_sample])


def _squared_errors(series: FittedSeries) -> float:
    """Return the mean square of the fitted values' errors, in the later half of the history."""
    errors = (series.values - _fitted_values(series))[len(series.values) // 2 :]
    return float(np.nanmean(errors**2))


def _deviations(series: FittedSeries, n_steps: int) -> Array:
    future = None
    if series.features is not None:
        future = np.repeat(series.features[-1:], n_steps, axis=0)
    return mean_and_std(series.fitted, n_steps, future)[1]


def _replayed_errors(series: FittedSeries) -> Array:
    """Run the fitted model from some origins in the later half, for errors of (origins, steps)."""
    errors = np.full((_GROWTH_ORIGINS, _GROWTH_STEPS), np.nan)
    first = len(series.values) // 2
    last = len(series.values) - _GROWTH_STEPS
    if last - first < _GROWTH_ORIGINS:
        return errors
    for origin, cut in enumerate(np.linspace(first, last, _GROWTH_ORIGINS).astype(int)):
        past = rows_of(series.features, 0, cut)
        future = rows_of(series.features, cut, cut + _GROWTH_STEPS)
        with suppress(Exception):
            ahead = series.fitted.forward(
                series.values[:cut], _GROWTH_STEPS, X=past, X_future=future
            )
            errors[origin] = series.values[cut : cut + _GROWTH_STEPS] - np.asarray(ahead["mean"])
    # One launch or outlier, late in a window, would look like growth.
    errors[np.nansum(errors**2, axis=1).argmax()] = np.nan
    return errors


def _carries_on(series: FittedSeries) -> bool:
    """Tell whether the model can run its fitted parameters over another history, with no refit.

    That spares the test the drift of the parameters. A pure regression ignores the history, and
    all that it has overfitted is in its parameters, so it must be refitted.
    """
    future = rows_of(series.features, -1, None)
    shifted = series.values + 1 + np.abs(series.values).max()
    try:
        forecasts = [
            series.fitted.forward(values, 1, X=series.features, X_future=future)["mean"]
            for values in (series.values, shifted)
        ]
    except Exception:
        return False
    return not np.array_equal(forecasts[0], forecasts[1])
