"""Makes the laws of counts whole, without moving their means."""

from typing import NamedTuple

import numpy as np

from reconcile.linalg import Array, Mask, chunks, reciprocal

_BINS = 32  # Of the fractional parts. The threshold is interpolated within one.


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
