"""The default forecaster: as users name it, and as it is fitted to the series of one grain."""

import hashlib
from numbers import Integral
from typing import NamedTuple, Self

import numpy as np
from joblib.parallel import get_active_backend
from sklearn.base import BaseEstimator
from sklearn.utils.parallel import Parallel, delayed

from reconcile._messages import with_progress
from reconcile.forecasting.models._seasons import Seasons, usual_horizon
from reconcile.forecasting.models._source import (
    Audit,
    Failures,
    Forecast,
    ModelForecast,
    Panel,
    Source,
)
from reconcile.forecasting.smoothing import (
    BLOCK_SIZE,
    N_ORIGINS,
    ErrorModel,
    Places,
    SmoothingState,
    is_filled,
)
from reconcile.linalg import Array, require_memory

# Each block has a fixed cost in every period. So when some series must start afresh anyway, a block
# with under this share of the usual size joins them, and updates do not leave ever more blocks.
_SMALL_BLOCK = 0.25
# Daily values that take one core about 20 s. With fewer, starting processes costs what they save.
_VALUES_WORTH_PROCESSES = 1.5e7
_ONE_STEP_ERRORS = 120  # Each costs a forecast. These give a variance to within a seventh.


class Smoother(BaseEstimator):
    """Exponential smoothing of all series at once: the default of `ReconciledForecaster`.

    It runs many settings side by side, with and without a damped trend and a season, and weights
    them at each series by their recent errors. The same pass gives honest errors at every step up
    to the horizon, from which the forecaster learns its weights and intervals.

    It only holds parameters: pass it to `ReconciledForecaster`, alone or beside other models.

    Parameters
    ----------
    season : "auto", int or None
        The length of the season, in periods of `freq`. None is no season. "auto" follows the local
        calendar: the day and the week for periods within a day; the week, the month and the year
        for days; the week for business days; and the year for weeks, months and quarters. Coarser
        grains keep "auto", unless a dict gives them a `Smoother` of their own.

    Attributes
    ----------
    season : "auto", int or None
        The parameter, as it was given. What is learnt is kept by the `ReconciledForecaster`, whose
        `summary` describes it.

    Examples
    --------
    >>> import pandas as pd
    >>> from reconcile import ReconciledForecaster
    >>> from reconcile.forecasting import Smoother
    >>> sales = pd.DataFrame({"ds": range(12), "y": [10, 20, 60] * 4})
    >>> model = ReconciledForecaster(Smoother(season=3), structure=None, freq=1).fit(sales)
    >>> model.predict(3)["forecast"].round().tolist()
    [10.0, 20.0, 60.0]
    """

    def __init__(self, season: int | str | None = "auto") -> None:
        self.season = season


def checked_season(smoother: Smoother) -> int | str:
    """Return "auto", or the season's length, which is 1 for none."""
    season = smoother.season
    if season is None:
        return 1
    if isinstance(season, str) and season == "auto":
        return season
    if isinstance(season, Integral) and not isinstance(season, bool) and int(season) >= 1:
        return int(season)
    raise ValueError(
        f"season must be 'auto', None, or a whole number of periods such as 12; got {season!r}."
    )


class Block(NamedTuple):
    """The `state` of some series, and their positions in the panel, with shape (series,)."""

    series: Array
    state: SmoothingState


class BlockErrors(NamedTuple):
    """A block's (rows, series) errors at the horizon, each row's period, and their model."""

    rows: Array
    periods: Array
    model: ErrorModel


class Start(NamedTuple):
    """How a block begins: as a copy of some `columns` of a `state`, for the panel's `series`."""

    series: Array
    state: SmoothingState
    columns: Array


def fresh_starts(series: Array, horizon: int, seasons: Seasons) -> list[Start]:
    """Return the starts of blocks that have seen nothing, for the series at some positions."""
    empty = SmoothingState(1, horizon, seasons.lengths, seasons.is_daily)
    starts = []
    for first in range(0, len(series), BLOCK_SIZE):
        members = series[first : first + BLOCK_SIZE]
        starts.append(Start(members, empty, np.zeros_like(members)))
    return starts


def carried_starts(blocks: list[Block], new_position: Array, n_series: int) -> list[Start]:
    """Return the starts of earlier blocks, with only the series that can be carried on.

    `new_position` has each earlier series' place among the `n_series` of the new panel, or −1.
    """
    fewest = 1.0
    if np.count_nonzero(new_position >= 0) < n_series:
        fewest = _SMALL_BLOCK * min(BLOCK_SIZE, n_series)
    starts = []
    for block in blocks:
        positions = new_position[block.series]
        kept = np.flatnonzero(positions >= 0)
        if len(kept) >= fewest:
            starts.append(Start(positions[kept], block.state, kept))
    return starts


def fingerprints(values: Array) -> list[bytes]:
    """Return a digest of each series in (periods, series) values, to see later if it changed."""
    digests = []
    for first in range(0, values.shape[1], BLOCK_SIZE):
        by_series = np.ascontiguousarray(values[:, first : first + BLOCK_SIZE].T)
        digests += [hashlib.sha1(row, usedforsecurity=False).digest() for row in by_series]
    return digests


def advance_all(
    starts: list[Start], values: Array, places: Places, n_jobs: int | None
) -> list[tuple[Block, BlockErrors]]:
    """Give each block the periods of (periods, series) `values` that it has not seen.

    They run in processes, or on the backend that the user has set in joblib, such as Dask's.
    Threads gain nothing, since the many small steps of a period contend for Python's lock.
    """
    n_values = sum(len(start.series) * (len(values) - start.state.n_periods) for start in starts)
    if len(starts) == 1:
        n_jobs = 1
    elif n_jobs is None and n_values >= _VALUES_WORTH_PROCESSES:
        n_jobs = get_active_backend()[1] or -1
    tasks = (
        delayed(_advance)(start, np.take(values[start.state.n_periods :], start.series, 1), places)
        for start in starts
    )
    results = Parallel(n_jobs, return_as="generator", max_nbytes=None)(tasks)
    return list(with_progress(results, len(starts), "Smoothing"))


def _advance(start: Start, new_values: Array, places: Places) -> tuple[Block, BlockErrors]:
    state = start.state.take(start.columns)
    state.update(new_values, places.after(state.n_periods))
    past = state.past()
    periods = state.n_periods - past.periods_back()
    return Block(start.series, state), BlockErrors(past.error_rows(), periods, past.error_model())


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
