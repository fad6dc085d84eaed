"""Past forecasts at the horizon, and what is learnt from their errors."""

from typing import NamedTuple

import numpy as np

# Its multiples spread evenly over the unit interval, and fit no season.
GOLDEN_RATIO = 0.6180339887498949
# Errors of one origin go together. More rows of each overstate the evidence for correlations.
ROWS_PER_ORIGIN = 2
# An origin's part in a variance is this times that of the next origin.
ORIGIN_DISCOUNT = 0.97
# A variance grows with the forecast, as that of a count does. This share of a period's size is the
# series' typical value instead, since a small forecast can be far out too.
TYPICAL_SHARE = 0.25


class ErrorModel(NamedTuple):
    """How large each series' errors are, and how they go together along a path.

    `PastForecasts.error_model` makes it. The error k steps after the first is the root of the
    period's size, times the sum of independent noise and a random walk. So its variance is

        size × (noise + start + growth × k).

    Every field is (series,). `typical` is the mean absolute value. `noise` is NaN for a series
    with no errors to learn from, whose deviation is then the size of its forecast.
    """

    typical: np.ndarray
    noise: np.ndarray
    start: np.ndarray
    growth: np.ndarray

    def deviations(self, forecasts: np.ndarray) -> np.ndarray:
        """Return the standard deviations of (h, series) forecasts, for any h."""
        steps = np.arange(len(forecasts))[:, None]
        variances = self.noise + self.start + self.growth * steps
        deviations = np.sqrt(variances * _sizes(forecasts, self.typical))
        return np.where(np.isnan(self.noise), np.abs(forecasts), deviations)

    def drift(self, forecasts: np.ndarray, n_periods: np.ndarray) -> np.ndarray:
        """Return the deviation that (series,) more periods of the walk add to some forecasts."""
        return np.sqrt(self.growth * n_periods * _sizes(forecasts, self.typical))

    def deviation_of_sum(self, forecasts: np.ndarray, first_step: int = 0) -> np.ndarray:
        """Return the (series,) standard deviation of the sum of consecutive forecasts.

        `forecasts` is (periods, series), and `first_step` forecasts come before it. The result
        is what summing endless draws of whole paths would give.
        """
        sizes = _sizes(forecasts, self.typical)
        # A move of the walk stays in every later period.
        reach = np.cumsum(np.sqrt(sizes)[::-1], axis=0)[::-1]
        variance = self.noise * sizes.sum(axis=0)
        variance += (self.start + self.growth * first_step) * reach[0] ** 2
        variance += self.growth * (reach[1:] ** 2).sum(axis=0)
        return np.where(np.isnan(self.noise), np.abs(forecasts).sum(axis=0), np.sqrt(variance))


class PastForecasts(NamedTuple):
    """Forecasts from recent origins, each made only from the periods before it.

    `SmoothingState.past` makes it. `elapsed` holds how many periods have come since each origin,
    oldest first. `forecasts` and `actual` are (origins, horizon, series), in float32. A forecast is
    NaN if it lacked a season that the series has since shown. An actual is NaN if it is unknown.
    """

    elapsed: np.ndarray
    forecasts: np.ndarray
    actual: np.ndarray

    def error_rows(self) -> np.ndarray:
        """Return (rows, series) errors, actual less forecast, for reconciliation weights.

        Each origin, oldest first, gives ROWS_PER_ORIGIN of its steps, which change from origin to
        origin. The rows may hold NaN. Join those of all blocks, and keep those that `is_filled`.
        """
        origins, steps = self._row_cells()
        return self.actual[origins, steps].astype(float) - self.forecasts[origins, steps]

    def periods_back(self) -> np.ndarray:
        """Return how long ago the period of each of `error_rows` was. The latest is 1."""
        origins, steps = self._row_cells()
        return self.elapsed[origins] - steps

    def _row_cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the origin and the step of each of `error_rows`."""
        origins = np.arange(len(self.elapsed))[:, None]
        n_steps = np.minimum(self.elapsed, self.forecasts.shape[1])[:, None]
        shares = (origins * GOLDEN_RATIO % 1 + np.arange(ROWS_PER_ORIGIN)) / ROWS_PER_ORIGIN
        steps = (shares * n_steps).astype(int)
        is_new = np.diff(steps, prepend=-1) > 0
        return np.nonzero(is_new)[0], steps[is_new]

    def error_model(self) -> ErrorModel:
        """Fit a line in the step to squared errors over sizes, and split off the noise."""
        errors = self.actual.astype(float) - self.forecasts
        is_known = ~np.isnan(errors)
        errors[~is_known] = 0
        discounts = ORIGIN_DISCOUNT ** np.arange(len(errors))[::-1]

        def by_step(cells: np.ndarray) -> np.ndarray:
            return np.einsum("o,ohs->hs", discounts, cells)

        magnitudes = by_step(np.where(is_known, np.abs(self.actual), 0))
        typical = _ratio(magnitudes.sum(axis=0), by_step(is_known).sum(axis=0))
        sizes = by_step(np.where(is_known, _sizes(self.forecasts, typical), 0))
        squares = by_step(errors**2)
        first, growth = _rising_line(squares, sizes)

        # The walk all but cancels between neighbouring steps, and leaves twice the noise.
        is_pair = is_known[:, 1:] & is_known[:, :-1]
        changes = by_step(is_pair * np.diff(errors, axis=1) ** 2).sum(axis=0)
        pair_squares = by_step(is_pair * (errors[:, 1:] ** 2 + errors[:, :-1] ** 2)).sum(axis=0)
        mean_variance = _ratio(squares.sum(axis=0), sizes.sum(axis=0))
        noise = np.clip(mean_variance * _ratio(changes, pair_squares) - growth / 2, 0, first)
        start = first - noise
        noise[~sizes.any(axis=0)] = np.nan
        return ErrorModel(typical, noise, start, growth)


def is_filled(errors: np.ndarray) -> np.ndarray:
    """Mark the rows of (rows, series) errors with at least half the values of the fullest row."""
    counts = np.count_nonzero(~np.isnan(errors), axis=1)
    return 2 * counts >= counts.max(initial=1)


def _sizes(forecasts: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """Return what variances are in proportion to. It is zero where a series is shut."""
    sizes = TYPICAL_SHARE * typical + (1 - TYPICAL_SHARE) * np.abs(forecasts)
    return sizes * (forecasts != 0)


def _rising_line(squares: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (series,) intercept and slope of (steps, series) squares / sizes, by step."""
    steps = np.arange(len(squares))[:, None]
    total = sizes.sum(axis=0)
    mean = _ratio(squares.sum(axis=0), total)
    mean_step = _ratio((sizes * steps).sum(axis=0), total)
    centred = steps - mean_step
    slope = _ratio((squares * centred).sum(axis=0), (sizes * centred**2).sum(axis=0))
    # No steeper than a pure random walk, whose first step has the variance of every other.
    slope = np.clip(slope, 0, mean / (mean_step + 1))
    return mean - slope * mean_step, slope


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Return above / below, and zero where `below` is."""
    return np.divide(above, below, out=np.zeros_like(above), where=below > 0)
