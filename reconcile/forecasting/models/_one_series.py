"""One statsforecast model on one series: what we ask of it, and what trials show that it does."""

from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple, Protocol, Self

import numpy as np

from reconcile._reading import deviation_of_width
from reconcile.forecasting.models._backtested_errors import Growth
from reconcile.forecasting.models._seasons import stages
from reconcile.forecasting.models._source import Panel, quoted
from reconcile.linalg import SOLVER_ROUNDING, Array

_LEVEL = 80  # The interval that a model is asked for. Only its width is used.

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


class StatsModel(Protocol):
    """What we use of a statsforecast model."""

    uses_exog: bool

    def new(self) -> Self: ...
    def fit(self, y: Array, X: Array | None) -> Self: ...
    def predict_in_sample(self) -> Mapping[str, Array]: ...
    def predict(
        self, h: int, X: Array | None, level: list[int] | None = None
    ) -> Mapping[str, Array]: ...
    def forward(
        self, y: Array, h: int, X: Array | None, X_future: Array | None
    ) -> Mapping[str, Array]: ...


class Features(NamedTuple):
    """The regressors of a panel, as numbers.

    Attributes
    ----------
    columns : list of arrays of shape (periods, series)
    category : int array of shape (columns,)
        Which category each column indicates a value of, or −1 for a number.
    """

    columns: list[Array]
    category: Array

    @staticmethod
    def of(panel: Panel) -> "Features":
        columns = list(panel.regressors.values())
        category_of_column = [-1] * len(columns)
        for position, category in enumerate(panel.categories.values()):
            if not category.is_static:  # A model of one series could learn nothing from it.
                shares = category.shares()
                columns += shares.values()
                category_of_column += [position] * len(shares)
        return Features(columns, np.array(category_of_column, dtype=int))

    def of_series(self, series: int, used: Array | None = None) -> Array | None:
        """Return all or some of one series' columns, with shape (periods, columns)."""
        if used is None:
            used = np.arange(len(self.columns))
        if not len(used):
            return None
        return np.column_stack([self.columns[column][:, series] for column in used])


class SeriesFit(NamedTuple):
    """A fitted `model`, or None; the `columns` of `Features` that it took, or None for all.

    `cause` is the error of the model that was asked for, if that has failed.
    """

    model: StatsModel | None
    columns: Array | None
    cause: str = ""


def fit_series(
    models: list[StatsModel], values: Array, features: Array | None, category: Array
) -> SeriesFit:
    """Fit the first of some models that works. `values` are NaN before the series begins."""
    cause = ""
    for model in models:
        try:
            return fit_or_raise(model, values, features, category)._replace(cause=cause)
        except Exception as error:
            cause = cause or quoted(error)
    return SeriesFit(None, np.array([], dtype=int), cause)


def fit_or_raise(
    model: StatsModel, values: Array, features: Array | None, category: Array
) -> SeriesFit:
    """Fit a copy of a model, with the first choice of regressors from which it can forecast."""
    known = np.flatnonzero(~np.isnan(values))
    past_features = np.empty((len(known), 0)) if features is None else features[known]
    errors = []
    for columns in _choices_of_columns(past_features, category):
        chosen = past_features[:, columns] if len(columns) else None
        try:
            fitted = model.new().fit(values[known], chosen)
            first = fitted.predict(1, X=rows_of(chosen, -1, None))["mean"]
            if not np.isfinite(np.asarray(first, dtype=float)).all():
                raise ValueError(f"{model} gave a forecast that is not a finite number.")
        except Exception as error:
            errors.append(error)
        else:
            return SeriesFit(fitted, columns)
    raise errors[0]


def mean_and_std(fitted: StatsModel, n_steps: int, future: Array | None) -> tuple[Array, Array]:
    """Return a model's forecasts, and the deviations that its interval implies."""
    ends = fitted.predict(n_steps, X=future, level=[_LEVEL])
    width = np.asarray(ends[f"hi-{_LEVEL}"]) - np.asarray(ends[f"lo-{_LEVEL}"])
    return np.asarray(ends["mean"]), deviation_of_width(width, _LEVEL / 100)


def mean_and_std_in_stages(
    fitted: StatsModel, n_steps: int, future: Array | None, first_length: int
) -> tuple[Array, Array]:
    """Do the same with fixed lengths, since simulated intervals depend on the length asked for."""
    mean = np.empty(n_steps)
    std = np.empty(n_steps)
    for first, length in stages(n_steps, first_length):
        padded = None
        if future is not None:  # The values past `n_steps` bear only on steps that are dropped.
            padded = future[np.minimum(np.arange(length), n_steps - 1)]
        stage_mean, stage_std = mean_and_std(fitted, length, padded)
        mean[first:length] = stage_mean[first:n_steps]
        std[first:length] = stage_std[first:n_steps]
    return mean, std


def rows_of(features: Array | None, start: int, stop: int | None) -> Array | None:
    return None if features is None else features[start:stop]


def _choices_of_columns(features: Array, category: Array) -> list[Array]:
    """Return the sets of columns to try in turn.

    First come all the numbers, as statsforecast itself would pass them. One that is constant
    repeats the intercept, which some models cannot bear, and others need at least one column.
    """
    varies = (features != features[:1]).any(axis=0)
    is_needed = varies.copy()
    for position in np.unique(category[category >= 0]):
        # The indicators of a category sum to 1, so one of them says nothing new.
        is_needed[np.flatnonzero(varies & (category == position))[:1]] = False
    masks = [is_needed | (category < 0), is_needed, np.ones(len(category), dtype=bool)]
    distinct = {mask.tobytes(): mask for mask in masks}
    return [np.flatnonzero(mask) for mask in distinct.values()]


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
