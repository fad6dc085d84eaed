"""Scores for quantiles and intervals."""

from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from reconcile._typing import TableLike
from reconcile._validation import read_probabilities
from reconcile.linalg import Array
from reconcile.metrics._breakdown import Breakdown, Grouping


def pinball_loss(
    actual: TableLike, forecasts: TableLike, quantiles: ArrayLike, **breakdown: Unpack[Grouping]
) -> Any:
    """Return the mean pinball loss of `forecasts`, of shape (quantiles, rows, nodes).

    Missing cells are left out. Other arguments are as in `avg_rel_mse`.

    >>> pinball_loss([[10]], [[[8]]], quantiles=[0.9])
    1.8
    """
    groups, shares = Breakdown(actual, **breakdown), read_probabilities(quantiles, "quantiles")
    is_table = np.ndim(quantiles) == 0 and np.ndim(forecasts) < 3
    values = (
        groups.table(forecasts, "forecasts")[None]
        if is_table
        else groups.stack(forecasts, "forecasts")
    )
    if len(values) != len(shares):
        raise ValueError(
            f"forecasts holds {len(values)} quantiles, but quantiles has {len(shares)}."
        )
    errors = groups.actual - values
    return groups.mean(
        "pinball_loss", np.mean(errors * (shares[:, None, None] - (errors < 0)), axis=0)
    )


def interval_coverage(
    actual: TableLike, lower: TableLike, upper: TableLike, **breakdown: Unpack[Grouping]
) -> Any:
    """Return the share of actuals within their interval, ends included.

    Missing cells are left out. Other arguments are as in `avg_rel_mse`.
    """
    groups = Breakdown(actual, **breakdown)
    return groups.mean("interval_coverage", 1 - np.sign(_misses(groups, lower, upper)[1]))


def interval_score(
    actual: TableLike,
    lower: TableLike,
    upper: TableLike,
    coverage: float = 0.9,
    **breakdown: Unpack[Grouping],
) -> Any:
    """Return the mean of the width plus 2 / (1 − coverage) times any miss. Lower is better.

    Missing cells are left out. Other arguments are as in `avg_rel_mse`.

    >>> interval_score([[5]], lower=[[1]], upper=[[4]], coverage=0.5)
    7.0
    """
    groups, (share,) = Breakdown(actual, **breakdown), read_probabilities(coverage, "coverage")
    width, miss = _misses(groups, lower, upper)
    return groups.mean("interval_score", width + 2 * miss / (1 - share))


def _misses(groups: Breakdown, lower: TableLike, upper: TableLike) -> tuple[Array, Array]:
    low, high = groups.table(lower, "lower"), groups.table(upper, "upper")
    if (low > high).any():
        raise ValueError("lower is above upper in some cells. Pass them in that order.")
    return high - low, np.abs(groups.actual - np.clip(groups.actual, low, high))
