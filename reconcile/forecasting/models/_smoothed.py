"""A `Smoother` that is fitted to the series of one grain: on its own, or among other models."""

from typing import Self

import numpy as np

from reconcile.forecasting.models._blocks import (
    Start,
    advance_all,
    carried_starts,
    fingerprints,
    fresh_starts,
)
from reconcile.forecasting.models._failures import Failures
from reconcile.forecasting.models._panel import Forecast, ModelForecast, Panel
from reconcile.forecasting.models._seasons import Seasons, usual_horizon
from reconcile.forecasting.models._smoother import Smoother, checked_season
from reconcile.forecasting.models._source import Audit, Source
from reconcile.forecasting.smoothing import N_ORIGINS, ErrorModel, is_filled
from reconcile.linalg import Array, require_memory

_ONE_STEP_ERRORS = 120  # Each costs a forecast. These give a variance to within a seventh.


class Smoothed:
    """The smoothing states of all series of a panel, with their errors at the horizon.

    A coarse period is smoothed as its mean per finest period, since months differ in length.

    The states of an `earlier` fit are carried on for each series whose values up to then are the
    same. The result is that of a fit from the start, and `earlier` is not changed.

    Attributes
    ----------
    seasons : Seasons
    horizon : int
        How far the errors reach, which is less than the history.
    errors : array of shape (rows, series)
        Actuals less forecasts, from recent origins, at steps up to the horizon.
    error_periods : int array of shape (rows,)
        The period that each row forecast.
    error_model : ErrorModel
    n_periods : int
    blocks : list of Block
    fingerprints : dict of bytes, by name, in the panel's order
    """

    takes_regressors = False

    def __init__(
        self,
        season: int | str,
        panel: Panel,
        horizon: int | None,
        n_jobs: int | None,
        earlier: "Smoothed | None" = None,
    ) -> None:
        values = _per_finest_period(panel)
        self.n_periods, n_series = values.shape
        self.seasons = Seasons.of(season, panel)
        self.horizon = min(horizon or usual_horizon(season, panel.grain), self.n_periods - 1)
        what = f"Keeping errors {self.horizon:,} periods ahead"
        require_memory(N_ORIGINS * self.horizon * n_series // 2, what, "Lower horizon.")
        self.fingerprints = dict(zip(panel.names, fingerprints(values), strict=True))

        starts = self._carried_from(earlier, values)
        is_fresh = np.ones(n_series, dtype=bool)
        for start in starts:
            is_fresh[start.series] = False
        starts = fresh_starts(np.flatnonzero(is_fresh), self.horizon, self.seasons) + starts
        places = self.seasons.places(self.n_periods + self.horizon)
        results = advance_all(starts, values, places, n_jobs)
        self.blocks = [block for block, _ in results]

        by_block = [errors for _, errors in results]
        self.error_model = ErrorModel(*self._joined([errors.model for errors in by_block]))
        rows = self._joined([errors.rows for errors in by_block])
        is_kept = is_filled(rows)
        is_kept[-1] |= not is_kept.any()  # Even with no errors, the engine needs a row of actuals.
        self.error_periods = by_block[0].periods[is_kept]
        self.errors = rows[is_kept] * panel.lengths[self.error_periods, None]

    def forecast(self, panel: Panel, n_steps: int) -> tuple[Forecast, Failures]:
        """Return the forecasts, and where it has failed, which is nowhere."""
        places = self.seasons.places(self.n_periods + n_steps).after(self.n_periods)
        mean = self._joined([block.state.forecast(n_steps, places) for block in self.blocks])
        std = self.error_model.deviations(mean)
        std[:, np.isnan(panel.values).all(axis=0)] = np.nan  # Zero would hold them at zero.
        lengths = panel.lengths[self.n_periods : self.n_periods + n_steps, None]
        return Forecast(mean * lengths, std * lengths, self.errors), Failures.none(panel)

    def _carried_from(self, earlier: "Smoothed | None", values: Array) -> list[Start]:
        if earlier is None or (earlier.seasons, earlier.horizon) != (self.seasons, self.horizon):
            return []
        as_they_were = zip(
            self.fingerprints, fingerprints(values[: earlier.n_periods]), strict=True
        )
        position_of = {series: position for position, series in enumerate(as_they_were)}
        new_position = [position_of.get(series, -1) for series in earlier.fingerprints.items()]
        return carried_starts(earlier.blocks, np.array(new_position), values.shape[1])

    def _joined(self, by_block: list[Array] | list[ErrorModel]) -> Array:
        """Join each block's values, of shape (rows, its series), in the panel's order."""
        series = np.concatenate([block.series for block in self.blocks])
        return np.hstack(by_block).take(np.argsort(series), axis=1)


class SmootherAmongOthers(Source):
    """A `Smoother` in a list. It gives one-step errors, to compare with the others' fitted ones."""

    def __init__(self, smoother: Smoother, horizon: int | None) -> None:
        self._season = checked_season(smoother)
        self._horizon = horizon

    @property
    def name(self) -> str:
        return "Smoother"

    def fit(self, panel: Panel, n_jobs: int | None) -> Self:
        self._smoothed = Smoothed(self._season, panel, self._horizon, n_jobs)
        return self

    def audit(self, panel: Panel) -> Audit:
        last_errors = _one_step_errors(self._smoothed, panel)
        errors = np.full(panel.values.shape, np.nan)
        errors[len(errors) - len(last_errors) :] = last_errors
        return Audit(errors)

    def forecast(self, panel: Panel, n_steps: int) -> list[ModelForecast]:
        forecast, _ = self._smoothed.forecast(panel, n_steps)
        return [ModelForecast(forecast.mean, forecast.std)]


def _per_finest_period(panel: Panel) -> Array:
    lengths = panel.lengths[: len(panel.values), None]
    if (lengths == 1).all():
        return panel.values
    return panel.values / lengths


def _one_step_errors(smoothed: Smoothed, panel: Panel) -> Array:
    """Return the errors of the last periods, with shape (periods, series), from a second pass."""
    values = _per_finest_period(panel)
    n_periods, n_series = values.shape
    first = max(n_periods - _ONE_STEP_ERRORS, 1)
    places = smoothed.seasons.places(n_periods + smoothed.horizon)
    errors = np.empty((n_periods - first, n_series))
    for start in fresh_starts(np.arange(n_series), smoothed.horizon, smoothed.seasons):
        block_values = values[:, start.series]
        state = start.state.take(start.columns).update(block_values[:first], places)
        for period in range(first, n_periods):
            ahead = places.after(period)
            forecast = np.where(state.age > 0, state.forecast(1, ahead)[0], np.nan)
            errors[period - first, start.series] = block_values[period] - forecast
            state.update(block_values[period : period + 1], ahead)
    return errors * panel.lengths[first:n_periods, None]
