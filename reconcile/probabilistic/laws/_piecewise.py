"""Laws whose quantiles are linear in the normal score, and their rounding to counts."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from reconcile.linalg import Array, Box, Mask, chunks, reciprocal

_REACH = 30.0  # The end pieces are extended to this score, which no draw or shift gets to.
_LARGEST_SHIFT = 20.0
# Shifting towards an end that is flat piles the law up on one value. So it stops at this score.
_LARGEST_SHIFT_TO_FLAT = 1.5
_TOLERANCE = 1e-4  # A mean is met when it is within this share of the law's deviation.
_MOST_STEPS = 40  # Halving the range of shifts so often meets any mean that can be met.
_LAWS_AT_ONCE = 256  # Their values fit the cache.

_BINS = 32  # Of the fractional parts. The threshold is interpolated within one.


class Moments(NamedTuple):
    """Each law's mean, deviation, and mean slope on its score. All have shape (laws,).

    The slope is also the law's covariance with its score. It equals the deviation only if the law
    is Gaussian.
    """

    means: Array
    deviations: Array
    slopes: Array


class PiecewiseLaws(NamedTuple):
    """The laws of f(Z), for a standard normal Z and a rising f that is linear between knots.

    A flat piece is a mass on one value, and unequal slopes are skew. Beyond its outermost knots,
    f is flat.

    Attributes
    ----------
    scores, values : arrays of shape (laws, knots)
        The knots, in ascending order.
    """

    scores: Array
    values: Array

    @staticmethod
    def through(scores: Array, quantiles: Array) -> "PiecewiseLaws":
        """Join (laws, k) quantiles at their k ascending normal `scores`, and extend the ends."""
        first_slopes = (quantiles[:, 1] - quantiles[:, 0]) / (scores[1] - scores[0])
        last_slopes = (quantiles[:, -1] - quantiles[:, -2]) / (scores[-1] - scores[-2])
        lowest = quantiles[:, 0] - first_slopes * (_REACH + scores[0])
        highest = quantiles[:, -1] + last_slopes * (_REACH - scores[-1])
        knots = np.concatenate([[-_REACH], scores, [_REACH]])
        values = np.column_stack([lowest, quantiles, highest])
        return PiecewiseLaws(np.tile(knots, (len(values), 1)), values)

    def take(self, laws: Array) -> "PiecewiseLaws":
        """Return a copy of some of the laws, by mask or by position."""
        return PiecewiseLaws(self.scores[laws], self.values[laws])

    def within(self, box: Box) -> "PiecewiseLaws":
        """Return the laws of the values cut to a box, whose sides have shape (laws,)."""
        is_cut = (self.values[:, 0] < box.lower) | (self.values[:, -1] > box.upper)
        if not is_cut.any():
            return self
        cut = self.take(is_cut)
        first = cut.scores_of(box.lower[is_cut])
        last = cut.scores_of(box.upper[is_cut])
        scores = self.scores.copy()
        scores[is_cut] = np.clip(cut.scores, first[:, None], last[:, None])
        return PiecewiseLaws(scores, np.clip(self.values, box.lower[:, None], box.upper[:, None]))

    def scores_of(self, values: Array) -> Array:
        """Return the first score at which each law reaches one of (laws,) values."""
        starts = self.values[:, :-1]
        rises = np.diff(self.values, axis=1)
        shares = np.clip(values[:, None] - starts, 0.0, rises) * reciprocal(rises)
        shares[(rises == 0) & (starts < values[:, None])] = 1.0
        return self.scores[:, 0] + (shares * np.diff(self.scores, axis=1)).sum(axis=1)

    def at(self, scores: Array) -> Array:
        """Return each law's value at the same ascending scores, as (laws, scores)."""
        result = np.empty((len(self.scores), len(scores)))
        for start in range(0, len(result), _LAWS_AT_ONCE):
            part = slice(start, start + _LAWS_AT_ONCE)
            knots = self.scores[part]
            # Laid end to end, the laws are one function, which a single call interpolates.
            offsets = (np.ptp(knots) + 1) * np.arange(len(knots))[:, None]
            wanted = np.clip(scores, knots[:, :1], knots[:, -1:])
            wanted += offsets
            result[part] = np.interp(wanted, (knots + offsets).ravel(), self.values[part].ravel())
        return result

    def moments(self) -> Moments:
        """Return the exact moments, by integrating each piece against the normal density."""
        scores = self.scores
        # Values are measured from the middle knot, or a large level would swamp a small spread.
        centres = self.values[:, self.values.shape[1] // 2]
        values = self.values - centres[:, None]
        slopes = np.diff(values, axis=1) * reciprocal(np.diff(scores, axis=1))
        intercepts = values[:, :-1] - slopes * scores[:, :-1]

        below = ndtr(scores)
        densities = np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)
        chances = np.diff(below, axis=1)
        of_score = -np.diff(densities, axis=1)
        of_square = chances - np.diff(scores * densities, axis=1)
        at_ends = np.column_stack([below[:, 0], 1 - below[:, -1]])
        ends = values[:, [0, -1]]

        means = _dot(intercepts, chances) + _dot(slopes, of_score) + _dot(ends, at_ends)
        squares = _dot(intercepts**2, chances) + 2 * _dot(intercepts * slopes, of_score)
        squares += _dot(slopes**2, of_square) + _dot(ends**2, at_ends)
        deviations = np.sqrt(np.maximum(squares - means**2, 0.0))
        return Moments(centres + means, deviations, _dot(slopes, chances))

    def moved(self, means: Array, factors: Array, box: Box) -> "PiecewiseLaws":
        """Return the laws of f(factor × Z + shift), with the shifts that give them these means.

        Moving the score, and not the value, keeps a law within its range, and keeps its masses
        where they are. A Gaussian law is simply shifted and scaled. Where no shift gets to the
        mean, the rest is added to the values. All arguments have shape (laws,).
        """
        can_fall = (self.values[:, 0] < self.values[:, 1]) | (self.values[:, 0] <= box.lower)
        can_rise = (self.values[:, -1] > self.values[:, -2]) | (self.values[:, -1] >= box.upper)
        shift_range = Box(
            -np.where(can_fall, _LARGEST_SHIFT, _LARGEST_SHIFT_TO_FLAT) / factors,
            np.where(can_rise, _LARGEST_SHIFT, _LARGEST_SHIFT_TO_FLAT) / factors,
        )
        scaled = PiecewiseLaws(self.scores / factors[:, None], self.values)
        shifts, shortfalls = _shifts_for(scaled, means, shift_range)
        values = self.values + shortfalls[:, None]
        # A mean on a bound leaves no room to vary.
        is_on_bound = (means <= box.lower) | (means >= box.upper)
        values[is_on_bound] = means[is_on_bound, None]
        return PiecewiseLaws(scaled.scores - shifts[:, None], values).within(box)


def _shifts_for(laws: PiecewiseLaws, means: Array, shift_range: Box) -> tuple[Array, Array]:
    """Find each law's shift by Newton's method, within a range that narrows at each step.

    Also return by how much each mean is still missed, which is 0 wherever it is met.
    """
    low = shift_range.lower.copy()
    high = shift_range.upper.copy()
    shifts = np.zeros(len(means))
    shortfalls = np.zeros(len(means))
    running = np.arange(len(means))
    moments = laws.moments()
    tolerances = _TOLERANCE * moments.deviations
    is_movable = moments.deviations > 0
    for _ in range(_MOST_STEPS):
        gaps = means[running] - moments.means
        is_met = np.abs(gaps) <= tolerances[running]
        shortfalls[running] = np.where(is_met, 0.0, gaps)
        low[running] = np.where(gaps > 0, shifts[running], low[running])
        high[running] = np.where(gaps < 0, shifts[running], high[running])
        goes_on = ~is_met & is_movable[running] & (high[running] - low[running] > _TOLERANCE)
        if not goes_on.any():
            break
        running = running[goes_on]
        slopes = moments.slopes[goes_on]
        gaps = gaps[goes_on]
        width = high[running] - low[running]
        is_inside = np.abs(gaps) < slopes * width
        steps = np.sign(gaps) * width / 2
        np.divide(gaps, slopes, out=steps, where=is_inside)
        shifts[running] += steps
        shifted = laws.scores[running] - shifts[running, None]
        moments = PiecewiseLaws(shifted, laws.values[running]).moments()
    return shifts, shortfalls


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->i", left, right)


class Rounding(NamedTuple):
    """Rounds the values of some laws up from a threshold of their own, and else down.

    Joined quantiles smear a count between 0 and 1, so a sum of such laws would hardly ever be zero.

    Attributes
    ----------
    laws : array of positions
    thresholds : array of the same shape
        Each is above 0 and at most 1.
    """

    laws: Array
    thresholds: Array

    @staticmethod
    def keeping_means(tables: Array, chances: Array, is_count: Mask) -> "Rounding":
        """Find the thresholds for the marked rows of (laws, cells), whose cells have `chances`.

        A mean is kept if the chance of rounding up is the mean of the fractional part.
        """
        laws = np.flatnonzero(is_count)
        thresholds = np.empty(len(laws))
        for part in chunks(len(laws), _BINS * len(chances)):
            values = tables[laws[part]]
            fractions = values - np.floor(values)
            rows = np.arange(len(values))
            bins = (fractions * _BINS).astype(np.intp) + _BINS * rows[:, None]
            weights = chances * (fractions > 0)
            in_bin = np.bincount(bins.ravel(), weights.ravel(), _BINS * len(rows))
            in_bin = in_bin.reshape(len(rows), _BINS)
            to_round_down = weights.sum(axis=1) - fractions @ chances
            left_for_bin = to_round_down[:, None] - (np.cumsum(in_bin, axis=1) - in_bin)
            shares = np.where(in_bin > 0, left_for_bin * reciprocal(in_bin), left_for_bin > 0)
            thresholds[part] = np.clip(shares, 0, 1).mean(axis=1)
        return Rounding(laws, np.maximum(thresholds, 1 / _BINS))

    def apply(self, values: Array) -> None:
        """Round the laws' rows of (all laws, any) in place."""
        for part in chunks(len(self.laws), _BINS * values.shape[1]):
            laws = self.laws[part]
            values[laws] = np.floor(values[laws] + (1 - self.thresholds[part, None]))


def is_whole(values: Array) -> Mask:
    """Mark the whole numbers. Infinity is one, since as a limit it stands in the way of none."""
    return values == np.floor(values)
