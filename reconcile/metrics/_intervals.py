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
    """Return the mean pinball loss of quantile forecasts. Lower is better.

    The quantile at the probability p loses p for each unit that it lies below the actual, and 1 − p
    for each unit above. Missing cells are left out.

    Parameters
    ----------
    actual : array or frame of shape (rows, nodes)
        What happened. Frames are matched by label.
    forecasts : array of shape (quantiles, rows, nodes)
        The forecast of each quantile.
    quantiles : array of shape (quantiles,)
        The probability of each quantile, between 0 and 1.
    **breakdown : object
        `hierarchy`, `by`, `levels` and `horizon`, as in `avg_rel_mse`.

    Returns
    -------
    float or DataFrame
        One score, or with `by` a frame with a row for each group.

    Examples
    --------
    >>> pinball_loss([[10]], [[[8]]], quantiles=[0.9])
    1.8
    """
    groups = Breakdown(actual, **breakdown)
    probabilities = read_probabilities(quantiles, "quantiles")
    is_one_table = np.ndim(quantiles) == 0 and np.ndim(forecasts) < 3
    if is_one_table:
        values = groups.table(forecasts, "forecasts")[None]
    else:
        values = groups.stack(forecasts, "forecasts")
    if len(values) != len(probabilities):
        raise ValueError(
            f"forecasts holds {len(values)} quantiles, but quantiles has {len(probabilities)}."
        )
    # At quantile q, each unit that the forecast is too low costs q, and each too high 1 − q.
    errors = groups.actual - values
    losses = probabilities[:, None, None] - (errors < 0)
    losses *= errors
    return groups.mean("pinball_loss", losses.mean(axis=0))


def interval_coverage(
    actual: TableLike, lower: TableLike, upper: TableLike, **breakdown: Unpack[Grouping]
) -> Any:
    """Return the share of actuals that lie within their interval, ends included.

    Missing cells are left out.

    Parameters
    ----------
    actual : array or frame of shape (rows, nodes)
        What happened. Frames are matched by label.
    lower, upper : arrays or frames of shape (rows, nodes)
        The ends of the intervals.
    **breakdown : object
        `hierarchy`, `by`, `levels` and `horizon`, as in `avg_rel_mse`.

    Returns
    -------
    float or DataFrame
        One score, or with `by` a frame with a row for each group.

    Examples
    --------
    >>> interval_coverage([[5, 9]], lower=[[1, 1]], upper=[[5, 5]])
    0.5
    """
    groups = Breakdown(actual, **breakdown)
    _, misses = _widths_and_misses(groups, lower, upper)
    is_covered = 1 - np.sign(misses)  # Unlike a comparison, this keeps NaN.
    return groups.mean("interval_coverage", is_covered)


def interval_score(
    actual: TableLike,
    lower: TableLike,
    upper: TableLike,
    coverage: float = 0.9,
    **breakdown: Unpack[Grouping],
) -> Any:
    """Return the mean interval score, which rewards narrow intervals that hold. Lower is better.

    An interval scores its width, plus 2 / (1 − coverage) times the distance by which the actual
    lies outside it. Missing cells are left out.

    Parameters
    ----------
    actual : array or frame of shape (rows, nodes)
        What happened. Frames are matched by label.
    lower, upper : arrays or frames of shape (rows, nodes)
        The ends of the intervals.
    coverage : float
        The share of actuals that the intervals were meant to hold.
    **breakdown : object
        `hierarchy`, `by`, `levels` and `horizon`, as in `avg_rel_mse`.

    Returns
    -------
    float or DataFrame
        One score, or with `by` a frame with a row for each group.

    Examples
    --------
    >>> interval_score([[5]], lower=[[1]], upper=[[4]], coverage=0.5)
    7.0
    """
    groups = Breakdown(actual, **breakdown)
    (probability,) = read_probabilities(coverage, "coverage")
    widths, misses = _widths_and_misses(groups, lower, upper)
    return groups.mean("interval_score", widths + 2 * misses / (1 - probability))


def _widths_and_misses(
    groups: Breakdown, lower: TableLike, upper: TableLike
) -> tuple[Array, Array]:
    """Return each interval's width, and how far the actual is outside it, as (rows, nodes)."""
    lower_ends = groups.table(lower, "lower")
    upper_ends = groups.table(upper, "upper")
    if (lower_ends > upper_ends).any():
        raise ValueError("lower is above upper in some cells. Pass them in that order.")
    misses = np.abs(groups.actual - np.clip(groups.actual, lower_ends, upper_ends))
    return upper_ends - lower_ends, misses
