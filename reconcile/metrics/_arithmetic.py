"""Means and ratios that pass over what is missing, and give NaN without a warning."""

import numpy as np
from numpy.typing import ArrayLike

from reconcile.linalg import Array

# Two values that differ by less than this share of their size count as equal. It allows for the
# rounding of a sum, as one operation on float64 is off by up to about 1e-16.
ROUNDING = 1e-14


def mean_of(values: Array) -> float:
    """Return the mean of the values that are not NaN, or NaN if there are none."""
    present = values[~np.isnan(values)]
    if not present.size:
        return np.nan
    return float(present.mean())


def column_means(values: Array) -> Array:
    """Return each column's mean over the values that are not NaN, or NaN if there are none."""
    n_present = (~np.isnan(values)).sum(axis=0)
    return ratio(np.nansum(values, axis=0), n_present)


def ratio(numerator: ArrayLike, denominator: ArrayLike) -> Array:
    """Divide, and give NaN where the denominator is zero."""
    divisor = np.where(np.not_equal(denominator, 0), denominator, np.nan)
    return np.divide(numerator, divisor)
