"""How a share, or a ratio of counts, scatters around its forecast.

One late flight of two is a share of 0.5, and none is 0. Such a ratio is skewed and moves in steps,
and the rounded intervals of its two counts may have no width at all. So it has a law of its own: a
beta for a share and otherwise a gamma, which scatters at least as much as counting makes it.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from reconcile._reading import Interval, deviation_of_width, quotient
from reconcile.forecasting.history._settled import SettledSales
from reconcile.forecasting.measures._shares import is_share
from reconcile.linalg import Array
from reconcile.metrics import column_means

RECENT_PERIODS = 100
_HIDDEN_WIDTH = 2  # Rounding takes less than one count off each end of an interval.
_LEAST_SKEWED_SHARE = 1e-3  # Of a deviation in its mean. With less, the law is as good as Gaussian.
_LEAST_CONCENTRATION = 1e-3  # Such a beta is all but a coin toss between 0 and 1.


class Scatter(NamedTuple):
    """What the history shows of a ratio. `Scatter.of` makes it.

    Attributes
    ----------
    is_share, top_is_count, bottom_is_count : bool
    usual : array of shape (rows,)
        The recent ratio of each row's series, or NaN.
    counting_variance : array of shape (rows,)
        The variance that counting alone would give the ratio, if its denominator were 1.
    """

    is_share: bool
    top_is_count: bool
    bottom_is_count: bool
    usual: Array
    counting_variance: Array

    @staticmethod
    def of(numerator: SettledSales, denominator: SettledSales, fitted_node: Array) -> "Scatter":
        """`fitted_node` is each row's node in the fit, or −1."""
        tops = numerator.actuals()[-RECENT_PERIODS:]
        bottoms = denominator.actuals()[-RECENT_PERIODS:]
        bottoms = np.where((bottoms > 0) & ~np.isnan(tops), bottoms, np.nan)
        ratios = tops / bottoms
        usual = quotient(column_means(ratios * bottoms), column_means(bottoms))
        has_parts = is_share(numerator, denominator)
        top_is_count = _is_count(numerator)

        variance = np.zeros(len(usual))
        if top_is_count:
            # Binomial or Poisson, unless the ratio has been steadier, as a list price is.
            by_chance = usual * (1 - usual) if has_parts else usual
            changes = np.diff(ratios, axis=0) ** 2 / (1 / bottoms[1:] + 1 / bottoms[:-1])
            variance = np.maximum(np.nan_to_num(np.fmin(by_chance, column_means(changes))), 0.0)
        return Scatter(
            has_parts,
            top_is_count,
            _is_count(denominator),
            np.append(usual, np.nan)[fitted_node],
            np.append(variance, 0.0)[fitted_node],
        )

    def ends(
        self, interval: Interval, ratio: Array, denominator: Array, width: Array, apart: Array
    ) -> tuple[Array, Array]:
        """Return the ends of an interval, or NaN in the rows that this law does not suit.

        `width` is the ratio's, to first order. `apart` is that of e_a − r e_d if nothing cancels.
        """
        size = np.where(denominator > 0, denominator, np.nan)
        if self.bottom_is_count:  # The ratio has a value only if something is counted.
            size = np.maximum(np.round(size), 1.0)
        by_counting = np.minimum(
            np.sqrt(self.counting_variance / size),
            deviation_of_width(apart + _HIDDEN_WIDTH, interval.coverage) / size,
        )
        deviation = np.maximum(deviation_of_width(width, interval.coverage), by_counting)

        # A forecast that is within a deviation of a bound does not show that the ratio is there.
        mean = np.maximum(ratio, np.fmin(self.usual, deviation))
        room = mean
        suits = (ratio >= 0) & (self.is_share or self.top_is_count)
        if self.is_share:
            mean = np.minimum(mean, 1 - np.fmin(1 - self.usual, deviation))
            room = np.minimum(mean, 1 - mean)
            suits &= ratio <= 1
        suits &= (room > 0) & (deviation > _LEAST_SKEWED_SHARE * room)

        ends = np.full((2, len(ratio)), np.nan)
        for end, probability in zip(ends, interval.probabilities, strict=True):
            end[suits] = self._quantile(probability, mean[suits], deviation[suits])
        if self.top_is_count and (self.bottom_is_count or not self.is_share):
            ends = np.round(ends * size) / size
        return np.minimum(ends[0], ratio), np.maximum(ends[1], ratio)

    def _quantile(self, probability: float, mean: Array, deviation: Array) -> Array:
        if self.is_share:
            concentration = np.maximum(mean * (1 - mean) / deviation**2 - 1, _LEAST_CONCENTRATION)
            return special.betaincinv(mean * concentration, (1 - mean) * concentration, probability)
        shape = (mean / deviation) ** 2
        return mean * special.gammaincinv(shape, probability) / shape


def _is_count(history: SettledSales) -> bool:
    values = history.bottom()
    return not ((values < 0) | (np.floor(values) < values)).any()
