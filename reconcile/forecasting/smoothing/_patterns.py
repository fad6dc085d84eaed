"""Seasonal patterns of many series, learnt one period at a time."""

from copy import copy

import numpy as np

# A place's value is the running mean of its visits, until the newest visit's share falls to one of
# these. The first suits a steady pattern and the second one that drifts.
PATTERN_GAINS = (0.05, 0.3)
# The least ratio of a place to its level. Levels are learnt by dividing by such ratios, so one sale
# at a place that was nearly empty would otherwise raise the level without limit.
LEAST_FACTOR = 0.1
WEEKS_IN_YEAR = 52
DAYS_IN_MONTH = 31
# Days of the month that share a factor. Paydays spread over a few, and each is seen only monthly.
NEARBY_DAYS = np.arange(-2, 3)


class Pattern:
    """How each place of one season differs from the level, as in a classical decomposition.

    A visit to a place is compared with the mean of the cycle that is centred on it. Until the
    second half of that cycle has come, the mean of the latest cycle stands in.

    Attributes
    ----------
    means, levels : (gains, places, series)
        For each of `gains`, the smoothed values at a place, and the smoothed cycle means.
    latest, latest_levels : (places, series)
        The value at the last visit, and the cycle mean that it is compared with.
    visits : (places, series)
        How many values a place has had.
    n_visited : (series,)
        How many places have had a value.
    age : (series,)
        Periods since the first value, that one included.
    waiting : list of (place, mask of series)
        The visits whose centred cycle is not complete, oldest first.
    """

    def __init__(self, length: int, n_series: int, gains: tuple[float, ...]) -> None:
        self.length = length
        self.gains = np.array(gains)[:, None]
        self.means = np.zeros((len(gains), length, n_series))
        self.levels = np.zeros_like(self.means)
        self.latest = np.zeros((length, n_series))
        self.latest_levels = np.zeros_like(self.latest)
        self.visits = np.zeros((length, n_series), dtype=np.int32)
        self.n_visited = np.zeros(n_series, dtype=np.int64)
        self.age = np.zeros(n_series, dtype=np.int64)
        self.waiting: list[tuple[int, np.ndarray]] = []

    def take(self, series: np.ndarray) -> "Pattern":
        """Return a copy with the series at some positions."""
        taken = copy(self)
        taken.means = self.means.take(series, -1)
        taken.levels = self.levels.take(series, -1)
        taken.latest = self.latest.take(series, -1)
        taken.latest_levels = self.latest_levels.take(series, -1)
        taken.visits = self.visits.take(series, -1)
        taken.n_visited = self.n_visited[series]
        taken.age = self.age[series]
        taken.waiting = [(place, visited[series]) for place, visited in self.waiting]
        return taken

    @property
    def is_ready(self) -> np.ndarray:
        """Which series have a whole cycle behind them."""
        return self.age >= self.length

    def cycle_mean(self) -> np.ndarray:
        """Return each series' mean over the latest values of its places."""
        return self.latest.sum(axis=0) / np.maximum(self.n_visited, 1)

    def restart(self, series: np.ndarray) -> None:
        """Forget the past of the masked series, which must have been all zero."""
        self.visits[:, series] = 0
        self.n_visited[series] = 0
        self.age[series] = 0
        self.waiting = [(place, visited & ~series) for place, visited in self.waiting]

    def learn(self, place: int, values: np.ndarray, is_known: np.ndarray) -> None:
        """Take in one period. `values` is (series,), and counts only where `is_known`."""
        self.age += is_known | (self.age > 0)
        self.n_visited += is_known & (self.visits[place] == 0)
        self.visits[place] += is_known
        np.copyto(self.latest[place], values, where=is_known)
        level = self.cycle_mean()

        gain = self._gain(place) * is_known
        self.means[:, place] += gain * (values - self.means[:, place])
        self.levels[:, place] += gain * (level - self.levels[:, place])
        np.copyto(self.latest_levels[place], level, where=is_known)

        # The mean of a part of a cycle is no level, so the first cycle shares its whole mean.
        ends_first_cycle = self.age == self.length
        if ends_first_cycle.any():
            is_visited = self.visits[:, ends_first_cycle] > 0
            self.levels[:, :, ends_first_cycle] = level[ends_first_cycle] * is_visited

        self.waiting.append((place, is_known & (self.age > self.length)))
        if len(self.waiting) > self.length // 2:
            middle, visited = self.waiting.pop(0)
            change = (level - self.latest_levels[middle]) * visited
            self.levels[:, middle] += self._gain(middle) * change

    def _gain(self, place: int) -> np.ndarray:
        """Return the share of the last visit in a place's means, as (gains, series)."""
        return np.maximum(self.gains, 1 / np.maximum(self.visits[place], 1))

    def offsets(self, place: int) -> np.ndarray:
        """Return what a place adds to the level, as (gains, series)."""
        return (self.means[:, place] - self.levels[:, place]) * self.is_ready

    def factors(self, place: int) -> np.ndarray:
        """Return what a place multiplies the level by, as (gains, series)."""
        return self.ratio(self.means[:, place], self.levels[:, place])

    def ratio(self, means: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return means over levels but at least LEAST_FACTOR, and 1 where that has no meaning."""
        # A place that holds a whole cycle's sales has a ratio of the cycle's length. One far beyond
        # that comes from returns, which can cancel the level.
        has_ratio = (2 * self.length * levels > np.abs(means)) & self.is_ready
        ratio = np.divide(means, levels, out=np.ones(means.shape), where=has_ratio)
        return np.maximum(ratio, LEAST_FACTOR, out=ratio)

    def is_shut(self, place: int) -> np.ndarray:
        """Return which series have a whole cycle, and have had only zeros at a place."""
        is_zero = (self.means[0, place] == 0) & (self.latest[place] == 0)
        return is_zero & self.is_ready & (self.visits[place] > 0)


class DayPatterns:
    """The monthly and yearly patterns of daily series, which multiply the weekly one.

    The year is learnt from the means of whole weeks, which are free of the weekly pattern. Weeks
    count from 1 January, and the last takes the year's spare days.

    Attributes
    ----------
    month, year : Pattern
        By day of the month, and by week of the year.
    week : int
        The week that is being summed.
    total, count : (series,)
        The sum and the number of its values so far.
    """

    def __init__(self, n_series: int) -> None:
        self.month = Pattern(DAYS_IN_MONTH, n_series, PATTERN_GAINS[:1])
        self.year = Pattern(WEEKS_IN_YEAR, n_series, PATTERN_GAINS[:1])
        self.week = 0
        self.total = np.zeros(n_series)
        self.count = np.zeros(n_series)

    def take(self, series: np.ndarray) -> "DayPatterns":
        """Return a copy with the series at some positions."""
        taken = copy(self)
        taken.month = self.month.take(series)
        taken.year = self.year.take(series)
        taken.total = self.total[series]
        taken.count = self.count[series]
        return taken

    def restart(self, series: np.ndarray) -> None:
        """Forget the past of the masked series, which must have been all zero."""
        self.month.restart(series)
        self.year.restart(series)
        self.count[series] = 0

    def learn_year(self, day: int, values: np.ndarray, is_known: np.ndarray) -> None:
        """Take in one day, 0 to 365. `values` is (series,), and zero where not `is_known`."""
        week = min(day // 7, WEEKS_IN_YEAR - 1)
        if week != self.week:
            self.year.learn(self.week, self.total / np.maximum(self.count, 1), self.count > 0)
            self.week = week
            self.total[:] = 0
            self.count[:] = 0
        self.total += values
        self.count += is_known

    def month_factors(self, day: int) -> np.ndarray:
        """Return the (series,) factors of a day of the month, 0 to 30."""
        days = (day + NEARBY_DAYS) % DAYS_IN_MONTH
        means = self.month.means[0].take(days, axis=0).sum(axis=0)
        levels = self.month.levels[0].take(days, axis=0).sum(axis=0)
        return self.month.ratio(means, levels)

    def year_factors(self, day: int) -> np.ndarray:
        """Return a day's factor, as (series,), on a line between the middles of two weeks."""
        week, days_past_middle = divmod(day - 3, 7)
        before = week % WEEKS_IN_YEAR
        after = (week + 1) % WEEKS_IN_YEAR
        share = days_past_middle / 7
        means = self.year.means[0]
        levels = self.year.levels[0]
        return self.year.ratio(
            (1 - share) * means[before] + share * means[after],
            (1 - share) * levels[before] + share * levels[after],
        )
