"""The state of a block of series, and the one pass over time that makes it."""

import math
from copy import copy
from typing import NamedTuple

import numpy as np

from reconcile.forecasting.smoothing._candidates import Candidates, trend_steps
from reconcile.forecasting.smoothing._errors import PastForecasts
from reconcile.forecasting.smoothing._patterns import PATTERN_GAINS, DayPatterns, Pattern

# How many series to give one state, so that its arrays stay in the processor's cache.
BLOCK_SIZE = 2048
# Past forecasts are kept from this many origins, of which about ORIGINS_PER_HORIZON are a horizon.
N_ORIGINS = 36
ORIGINS_PER_HORIZON = 6
# The yearly pattern is used from 104 weeks on: it takes a year to learn and a year to test.
DAYS_FOR_YEARLY = 728
# The share of the weights learnt one step ahead falls by this factor with each further step.
NEAR_DECAY = 0.7
# The share of "the same period a season ago" after one cycle. It falls as 1 / cycles. With so few
# cycles the losses have not met every place, and would give up a peak that they have yet to see.
NAIVE_SHARE = 0.5


class Places(NamedTuple):
    """Where consecutive periods lie in their seasons. The caller derives it from local time.

    `seasons` is (periods, seasons): a column for each of the state's `lengths`, counted from 0.
    `days` is (periods, 2), for a `daily` state: the day of the month and of the year, from 0.
    """

    seasons: np.ndarray
    days: np.ndarray | None = None

    def after(self, n_periods: int) -> "Places":
        """Return the places without the first `n_periods`."""
        if self.days is None:
            return Places(self.seasons[n_periods:])
        return Places(self.seasons[n_periods:], self.days[n_periods:])


class SmoothingState:
    """Exponential smoothing of a block of series. It starts empty, and `update` feeds it.

    Parameters
    ----------
    n_series : int
    horizon : int
        How far ahead errors are measured, for the candidates' weights and for `past`.
    lengths : tuple of int
        The lengths of the seasons, shortest first: (12,), (24, 168), or () for none.
    daily : bool
        Whether the periods are days, with monthly and yearly patterns on top of the first season.

    Attributes
    ----------
    patterns : list of Pattern
    days : DayPatterns or None
    candidates : Candidates
        Its shapes are: no season; for each pattern, its factors and then its offsets; two yearly.
    n_periods : int
    age : (series,)
        Periods since a series started.
    has_sold, has_negative : (series,)
        Whether a series has had a value other than zero, and one below zero.
    paths : dict
        The (horizon, series) forecasts from each kept origin.
    recent : (periods, series)
        The values since the oldest origin that can be kept.
    """

    def __init__(
        self, n_series: int, horizon: int, lengths: tuple[int, ...] = (), daily: bool = False
    ) -> None:
        if daily and not lengths:
            raise ValueError("The monthly and yearly patterns of days need a season in `lengths`.")
        self.horizon = horizon
        self.patterns = [Pattern(length, n_series, PATTERN_GAINS) for length in lengths]
        self.days = DayPatterns(n_series) if daily else None
        self.n_shapes = 1 + 2 * len(PATTERN_GAINS) * len(lengths) + 2 * daily
        self.candidates = Candidates(self.n_shapes, n_series, horizon)
        self.n_periods = 0
        self.age = np.zeros(n_series, dtype=np.int64)
        self.has_sold = np.zeros(n_series, dtype=bool)
        self.has_negative = np.zeros(n_series, dtype=bool)
        self.paths: dict[int, np.ndarray] = {}
        self.recent = np.empty((0, n_series), dtype=np.float32)
        self.stride = _origin_stride(horizon, lengths)

    def update(self, values: np.ndarray, places: Places) -> "SmoothingState":
        """Take in further periods, in place. How the periods are split among calls has no effect.

        `values` is (periods, series), with NaN before a series starts and in gaps. `places` covers
        those periods and `horizon` more, since forecasts are made on the way.
        """
        if len(places.seasons) < len(values) + self.horizon:
            raise ValueError(
                f"places has {len(places.seasons)} periods, but needs {len(values)} for the values "
                f"and {self.horizon} more for the horizon."
            )
        n_kept = N_ORIGINS * self.stride
        first_kept = self.n_periods + len(values) - n_kept
        self.paths = {origin: path for origin, path in self.paths.items() if origin >= first_kept}
        for row, period_values in enumerate(values):
            ahead = places.after(row)
            if self.n_periods >= max(first_kept, 1) and self.n_periods % self.stride == 0:
                self.paths[self.n_periods] = self.forecast(self.horizon, ahead).astype(np.float32)
            self._learn(period_values, ahead)
        recent = np.concatenate([self.recent, values[-n_kept:]], dtype=np.float32)
        self.recent = recent[-n_kept:].copy()
        return self

    def take(self, series: np.ndarray) -> "SmoothingState":
        """Return a copy with the series at some positions, which shares no array with this."""
        taken = copy(self)
        taken.patterns = [pattern.take(series) for pattern in self.patterns]
        if self.days is not None:
            taken.days = self.days.take(series)
        taken.candidates = self.candidates.take(series)
        taken.age = self.age[series]
        taken.has_sold = self.has_sold[series]
        taken.has_negative = self.has_negative[series]
        taken.paths = {origin: path.take(series, -1) for origin, path in self.paths.items()}
        taken.recent = self.recent.take(series, -1)
        return taken

    def forecast(self, h: int, places: Places) -> np.ndarray:
        """Return (h, series) forecasts. `places` starts at the first period to be forecast."""
        weights, levels, trends = self.candidates.averages(self._usable_shapes())
        forecasts = np.empty((h, len(self.age)))
        rows_at_place: dict[bytes, list[int]] = {}
        for row in range(h):
            rows_at_place.setdefault(places.seasons[row].tobytes(), []).append(row)
        for rows in rows_at_place.values():
            seasonal_factors, offsets, is_shut = self._shapes(places.seasons[rows[0]])
            naive, share = self._naive(places.seasons[rows[0]])
            weighted_offsets = weights * offsets
            for row in rows:
                by_shape = trend_steps(row + 1) * trends
                by_shape += levels
                by_shape *= self._with_days(seasonal_factors, places.after(row))
                by_shape += weighted_offsets
                near, far = by_shape.sum(axis=1)
                mean = far + NEAR_DECAY**row * (near - far)
                forecasts[row] = np.where(is_shut, 0, mean + share * (naive - mean))
        return np.where(self.has_negative, forecasts, np.maximum(forecasts, 0))

    def past(self) -> PastForecasts:
        """Return the kept forecasts, with what followed them."""
        shape = (len(self.paths), self.horizon, len(self.age))
        forecasts = np.empty(shape, dtype=np.float32)
        actual = np.full(shape, np.nan, dtype=np.float32)
        for row, (origin, path) in enumerate(self.paths.items()):
            followed = self.recent[origin - self.n_periods :][: self.horizon]
            forecasts[row] = path
            actual[row, : len(followed)] = followed
        origins = np.array(list(self.paths), dtype=int)
        is_early = origins[:, None] < self._first_telling_origin()
        np.copyto(forecasts, np.nan, where=is_early[:, None])
        return PastForecasts(self.n_periods - origins, forecasts, actual)

    def _first_telling_origin(self) -> np.ndarray:
        """Return for each series the first origin whose errors are like those to come.

        A forecast from before a series began is none. Forecasts without a season count only until
        those with it have had a third of a horizon.
        """
        first = self.n_periods - self.age + 1
        for pattern in self.patterns:
            n_with_season = self.age - pattern.length
            has_enough = n_with_season >= self.stride + math.ceil(self.horizon / 3)
            first[has_enough] = self.n_periods - n_with_season[has_enough]
        return first

    def _naive(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the last values at a place of the longest whole season, and their shares."""
        naive = np.zeros(len(self.age))
        share = np.zeros(len(self.age))
        for pattern, place in zip(self.patterns, places, strict=True):
            has_value = pattern.is_ready & (pattern.visits[place] > 0)
            np.copyto(naive, pattern.latest[place], where=has_value)
            np.divide(NAIVE_SHARE * pattern.length, pattern.age, out=share, where=has_value)
        return naive, share

    def _learn(self, values: np.ndarray, places: Places) -> None:
        """Take in the (series,) values of the first period of `places`."""
        is_known = ~np.isnan(values)
        values = np.where(is_known, values, 0.0)
        self._restart_launches(values)
        self.age += is_known | (self.age > 0)
        self.has_negative |= values < 0

        seasonal_factors, offsets, is_shut = self._shapes(places.seasons[0])
        factors = self._with_days(seasonal_factors, places)
        # A zero where there is always a zero says nothing about the level.
        is_news = is_known & ~(is_shut & (values == 0))
        self.candidates.learn(self.n_periods, values - offsets, factors, is_news)

        if self.days is not None and places.days is not None:
            month_day, year_day = places.days[0]
            weekly = seasonal_factors[1]
            self.days.month.learn(month_day, values / weekly, is_news & self.patterns[0].is_ready)
            self.days.learn_year(year_day, values, is_known)
        for index, pattern in enumerate(self.patterns):
            pattern.learn(places.seasons[0, index], values, is_known)
            is_new = pattern.age == pattern.length
            if is_new.any():
                shapes = slice(_pattern_shapes(index).start, None)
                self.candidates.restart(is_new, shapes, pattern.cycle_mean(), pattern.length)
        self.n_periods += 1

    def _restart_launches(self, values: np.ndarray) -> None:
        """Start a series afresh at its first sale, if a whole cycle of zeros came before that."""
        is_first_sale = (values != 0) & ~self.has_sold
        if not is_first_sale.any():
            return
        self.has_sold |= is_first_sale
        cycle = max((pattern.length for pattern in self.patterns), default=1)
        is_launch = is_first_sale & (self.age >= cycle)
        self.age[is_launch] = 0
        self.candidates.restart(is_launch, slice(None), np.zeros_like(values), count=0)
        for pattern in self.patterns:
            pattern.restart(is_launch)
        if self.days is not None:
            self.days.restart(is_launch)

    def _shapes(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the (shapes, series) factors and offsets, and the shut series, of one period.

        `places` has its place in each season.
        """
        factors = np.ones((self.n_shapes, len(self.age)))
        offsets = np.zeros(factors.shape)
        is_shut = np.zeros(len(self.age), dtype=bool)
        for index, pattern in enumerate(self.patterns):
            place = places[index]
            shapes = _pattern_shapes(index)
            factors[shapes][: len(PATTERN_GAINS)] = pattern.factors(place)
            offsets[shapes][len(PATTERN_GAINS) :] = pattern.offsets(place)
            is_shut |= pattern.is_shut(place)
        return factors, offsets, is_shut

    def _with_days(self, seasonal_factors: np.ndarray, places: Places) -> np.ndarray:
        """Return the first period's (shapes, series) factors, with its month's and year's."""
        if self.days is None or places.days is None:
            return seasonal_factors
        month_day, year_day = places.days[0].tolist()
        yearly = self.days.year_factors(year_day)
        factors = seasonal_factors.copy()
        factors[-2] = factors[1] * yearly
        factors[1] *= self.days.month_factors(month_day)
        # Half the pattern suits a series whose years are only partly alike.
        factors[-1] = factors[1] * (1 + yearly) / 2
        return factors

    def _usable_shapes(self) -> np.ndarray:
        """Return which (shapes, series) have the history that they need."""
        is_usable = np.ones((self.n_shapes, len(self.age)), dtype=bool)
        for index, pattern in enumerate(self.patterns):
            is_usable[_pattern_shapes(index)] = pattern.is_ready
        if self.days is not None:
            is_usable[-2:] = self.age >= DAYS_FOR_YEARLY
        return is_usable


def _pattern_shapes(index: int) -> slice:
    """Return where the shapes of the pattern at `index` lie among all shapes."""
    width = 2 * len(PATTERN_GAINS)
    return slice(1 + index * width, 1 + (index + 1) * width)


def _origin_stride(horizon: int, lengths: tuple[int, ...]) -> int:
    """Return the periods between kept origins, such that each step meets every seasonal place."""
    stride = max(horizon // ORIGINS_PER_HORIZON, 1)
    while math.gcd(stride, math.prod(lengths)) > 1:
        stride += 1
    return stride
