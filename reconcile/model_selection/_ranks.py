"""Tests on how methods rank within blocks. In a backtest, each node is a block."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from reconcile.linalg import Array

_ROUNDING = 1e-12  # Errors that differ by less than this share of their block's size are equal.


class FriedmanTest(NamedTuple):
    """What `BacktestResult.friedman` returns.

    Attributes
    ----------
    statistic : float
        If the k methods are alike, it is about χ² with k − 1 degrees of freedom.
    p_value : float
        A small one says that the methods do not all rank alike.
    """

    statistic: float
    p_value: float


def friedman(ranks: Array) -> FriedmanTest:
    """Test ranks of shape (blocks, methods). Unlike SciPy's, this takes two methods too.

    With the centred ranks r of k methods, the statistic is (k − 1) Σ_j (Σ_i r_ij)² / Σ_ij r_ij²,
    which allows for ties.
    """
    n_methods = ranks.shape[1]
    centred = ranks - (n_methods + 1) / 2
    squares = np.sum(centred**2)
    statistic = 0.0
    if squares:
        statistic = (n_methods - 1) * np.sum(centred.sum(axis=0) ** 2) / squares
    p_value = stats.chi2.sf(statistic, n_methods - 1)
    return FriedmanTest(float(statistic), float(p_value))


def critical_distance(n_blocks: int, n_methods: int, significance: float) -> float:
    """Return Nemenyi's smallest significant difference between two mean ranks.

    For k methods and n blocks it is q √(k (k + 1) / 12 n), with q from the studentized range.
    """
    quantile = stats.studentized_range.ppf(1 - significance, n_methods, np.inf)
    return float(quantile * np.sqrt(n_methods * (n_methods + 1) / (12 * n_blocks)))


def tied_ranks(errors: Array, sizes: Array) -> Array:
    """Rank errors of shape (blocks, methods) within each block, from 1 for the smallest.

    Those that differ only by rounding share their mean rank. `sizes`, of shape (blocks,), has the
    size of the values that were rounded.
    """
    order = np.argsort(errors, axis=1)
    ordered = np.take_along_axis(errors, order, axis=1)
    rises = np.diff(ordered, axis=1, prepend=-np.inf)
    starts_a_group = rises > _ROUNDING * (ordered + sizes[:, None])
    groups = np.empty(errors.shape, dtype=np.intp)
    np.put_along_axis(groups, order, np.cumsum(starts_a_group, axis=1), axis=1)
    return stats.rankdata(groups, axis=1)
