"""Tests on how methods rank within blocks."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from reconcile.linalg import Array


class FriedmanTest(NamedTuple):
    """A small `p_value` says that the methods do not all rank alike."""

    statistic: float
    p_value: float


def friedman(ranks: Array) -> FriedmanTest:
    """Test (blocks, methods) ranks. Unlike SciPy's, this takes two methods too."""
    count = ranks.shape[1]
    centred = ranks - (count + 1) / 2
    spread = np.sum(centred**2)
    statistic = (count - 1) * np.sum(centred.sum(axis=0) ** 2) / spread if spread else 0.0
    return FriedmanTest(float(statistic), float(stats.chi2.sf(statistic, count - 1)))


def critical_distance(n_blocks: int, count: int, significance: float) -> float:
    """Return Nemenyi's smallest significant difference between two mean ranks."""
    quantile = stats.studentized_range.ppf(1 - significance, count, np.inf)
    return float(quantile * np.sqrt(count * (count + 1) / (12 * n_blocks)))


def tied_ranks(errors: Array, sizes: Array) -> Array:
    """Rank each block's methods. Those that differ only by rounding, at the block's size, tie."""
    order = np.argsort(errors, axis=1)
    ordered = np.take_along_axis(errors, order, axis=1)
    is_new = np.diff(ordered, axis=1, prepend=-np.inf) > 1e-12 * (ordered + sizes[:, None])
    places = np.take_along_axis(np.cumsum(is_new, axis=1), np.argsort(order, axis=1), axis=1)
    return stats.rankdata(places, axis=1)
