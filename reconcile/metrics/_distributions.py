"""Scores for quantiles, intervals, and draws of shape (draws, rows, nodes)."""

from collections.abc import Callable
from functools import partial
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike
from sklearn.metrics import pairwise_distances_chunked

from reconcile._steps import read_probabilities
from reconcile._typing import TableLike
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import (
    LAST_DIGITS,
    Array,
    SingularError,
    chunks,
    inverse_roots,
    require_memory,
)
from reconcile.metrics._breakdown import Breakdown, Grouping, Selection, mean_of

# Draws count as adding up if no gap is above this share of the largest of them. That allows for
# draws that were stored as float32, which keeps about seven digits.
_LARGEST_GAP = 1e-6
_DISTANCES_MIB = 64  # The distances between draws are made in blocks of this size, to save memory.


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


def crps(actual: TableLike, draws: TableLike, **breakdown: Unpack[Grouping]) -> Any:
    """Return the mean continuous ranked probability score of draws. Lower is better.

    Each cell scores E|X − y| − E|X − X'| / 2, where X and X' are independent draws, and y is the
    actual. Missing cells are left out.

    Parameters
    ----------
    actual : array or frame of shape (rows, nodes)
        What happened. Frames are matched by label.
    draws : array of shape (draws, rows, nodes)
        Possible outcomes, with the nodes in the order of the columns of `actual`.
    **breakdown : object
        `hierarchy`, `by`, `levels` and `horizon`, as in `avg_rel_mse`.

    Returns
    -------
    float or DataFrame
        One score, or with `by` a frame with a row for each group.

    Examples
    --------
    >>> crps([[0]], draws=[[[1]], [[3]]])
    1.5
    """
    groups = Breakdown(actual, **breakdown)
    values = groups.stack(draws, "draws")
    n_draws, n_rows, n_nodes = values.shape
    # For sorted draws, E|X − X'| / 2 is a weighted sum, so no pairs need to be formed.
    rank_weights = (2 * np.arange(n_draws) + 1 - n_draws) / n_draws**2
    scores = np.empty((n_rows, n_nodes))
    for nodes in chunks(n_nodes, n_draws * n_rows):
        misses = np.sort(values[..., nodes] - groups.actual[:, nodes], axis=0)
        half_spread = np.tensordot(rank_weights, misses, axes=1)
        scores[:, nodes] = np.abs(misses).mean(axis=0) - half_spread
    return groups.mean("crps", scores)


def energy_score(actual: TableLike, draws: TableLike, **breakdown: Unpack[Grouping]) -> Any:
    """Return the mean energy score, which judges the draws of all nodes together.

    Each row scores E‖X − y‖ − E‖X − X'‖ / 2, where X and X' are independent draws, and y is the
    actual. Lower is better.

    Parameters
    ----------
    actual : array or frame of shape (rows, nodes)
        What happened. Frames are matched by label.
    draws : array of shape (draws, rows, nodes)
        Possible outcomes, with the nodes in the order of the columns of `actual`.
    **breakdown : object
        `hierarchy`, `by`, `levels` and `horizon`, as in `avg_rel_mse`.

    Returns
    -------
    float or DataFrame
        One score, or with `by` a frame with a row for each group.

    Examples
    --------
    >>> round(energy_score([[0, 0]], draws=[[[3, 4]], [[3, 4]]]), 6)
    5.0
    """
    groups = Breakdown(actual, **breakdown)
    values = groups.stack(draws, "draws")
    return _mean_over_rows("energy_score", _energy_of_row, groups, groups.actual, values)


def variogram_score(
    actual: TableLike, draws: TableLike, *, power: float = 0.5, **breakdown: Unpack[Grouping]
) -> Any:
    """Return the mean variogram score, which judges the differences between nodes.

    Each row scores Σ_ij (|y_i − y_j|^power − E|X_i − X_j|^power)², where X is a draw and y is the
    actual. Lower is better. It is more sensitive to wrong correlations than the energy score. Its
    cost for each draw grows with the square of the number of nodes.

    Parameters
    ----------
    actual : array or frame of shape (rows, nodes)
        What happened. Frames are matched by label.
    draws : array of shape (draws, rows, nodes)
        Possible outcomes, with the nodes in the order of the columns of `actual`.
    power : float, default 0.5
        The positive exponent in the formula.
    **breakdown : object
        `hierarchy`, `by`, `levels` and `horizon`, as in `avg_rel_mse`.

    Returns
    -------
    float or DataFrame
        One score, or with `by` a frame with a row for each group.

    Examples
    --------
    These draws miss the actuals, but have the right difference between the two nodes.

    >>> variogram_score([[1, 5]], draws=[[[2, 6]], [[3, 7]]])
    0.0
    """
    if not power > 0:
        raise ValueError(f"power must be positive; got {power!r}.")
    groups = Breakdown(actual, **breakdown)
    values = groups.stack(draws, "draws")
    score_row = partial(_variogram_of_row, power=power)
    return _mean_over_rows("variogram_score", score_row, groups, groups.actual, values)


def log_score(
    actual: TableLike, draws: TableLike, *, hierarchy: Hierarchy, **breakdown: Any
) -> Any:
    """Return the mean log score of draws that add up. Lower is better.

    A Gaussian is fitted to the draws of the bottom nodes, and each row scores minus the log of its
    density at the actuals. Levels without a bottom node score NaN.

    Draws that do not add up are refused. Forecasts that add up have a density only on the subspace
    where things add up, so the log score cannot fairly compare them with others (Gamakumara).

    Parameters
    ----------
    actual : array or frame of shape (rows, nodes)
        What happened. Frames are matched by label.
    draws : array of shape (draws, rows, nodes)
        Possible outcomes, with the nodes in the order of the columns of `actual`.
    hierarchy : Hierarchy
        What must add up.
    **breakdown : object
        `by`, `levels` and `horizon`, as in `avg_rel_mse`.

    Returns
    -------
    float or DataFrame
        One score, or with `by` a frame with a row for each group.
    """
    groups = Breakdown(actual, hierarchy, **breakdown)
    values = groups.stack(draws, "draws")
    _require_coherent(values, hierarchy)
    bottom_actual = np.full(groups.actual.shape, np.nan)
    bottom_actual[:, hierarchy.bottom] = groups.actual[:, hierarchy.bottom]
    return _mean_over_rows("log_score", _log_score_of_row, groups, bottom_actual, values)


def _require_coherent(draws: Array, hierarchy: Hierarchy) -> None:
    """Raise unless all (draws, rows, nodes) add up."""
    rows = draws.reshape(-1, hierarchy.n_nodes)
    largest = np.fmax.reduce(np.abs(rows), axis=None)  # Unlike max, fmax passes over NaN.
    if hierarchy.incoherence(rows) > _LARGEST_GAP * largest:
        raise ValueError(
            "These draws do not add up, and the log score cannot compare incoherent forecasts "
            "with coherent ones. Use energy_score, variogram_score or crps."
        )


def _mean_over_rows(
    name: str,
    score_row: Callable[[Array, Array], float],
    groups: Breakdown,
    actual: Array,
    draws: Array,
) -> Any:
    """Score the nodes of each row jointly, and return the mean over rows for each group.

    `actual` has shape (rows, nodes), and `draws` has shape (draws, rows, nodes). `score_row` gets
    one row of each, with only the group's nodes that have no NaN in that row.
    """
    n_rows, n_nodes = actual.shape
    is_present = ~(np.isnan(actual) | np.isnan(draws.min(axis=0)))

    def score(rows: Selection, nodes: Selection) -> float:
        positions = np.arange(n_nodes)[nodes]
        scores = []
        for row in np.arange(n_rows)[rows]:
            present = positions[is_present[row, positions]]
            if len(present):
                scores.append(score_row(actual[row, present], draws[:, row, present]))
        return mean_of(np.array(scores))

    return groups.result(name, score)


def _energy_of_row(actual: Array, draws: Array) -> float:
    """Return the energy score of (draws, nodes) for an actual of shape (nodes,)."""
    # Distances are computed from inner products, which lose digits far from the origin.
    blocks = pairwise_distances_chunked(draws - draws.mean(axis=0), working_memory=_DISTANCES_MIB)
    between_draws = sum(block.sum() for block in blocks) / len(draws) ** 2
    to_actual = np.linalg.norm(draws - actual, axis=1).mean()
    return float(to_actual - between_draws / 2)


def _variogram_of_row(actual: Array, draws: Array, power: float) -> float:
    """Return the variogram score of (draws, nodes) for an actual of shape (nodes,)."""
    n_draws, n_nodes = draws.shape
    require_memory(
        4 * n_nodes**2, f"The variogram of {n_nodes:,} nodes", "Select some with levels=."
    )

    def variogram(rows: Array) -> Array:
        """Return Σ |x_i − x_j|^power over some rows, of shape (nodes, nodes)."""
        return np.sum(np.abs(rows[:, :, None] - rows[:, None]) ** power, axis=0)

    gaps = -variogram(actual[None])
    for some_draws in chunks(n_draws, n_nodes**2, least=1):
        gaps += variogram(draws[some_draws]) / n_draws
    return float(np.sum(gaps**2))


def _log_score_of_row(actual: Array, draws: Array) -> float:
    """Return −log density of a (nodes,) actual, under a Gaussian fitted to (draws, nodes)."""
    n_draws, n_nodes = draws.shape
    is_constant = np.ptp(draws, axis=0) <= LAST_DIGITS * np.abs(draws[0])
    if n_draws <= n_nodes or is_constant.any():
        raise _no_density(n_draws, n_nodes)
    covariance = np.atleast_2d(np.cov(draws.T))
    try:
        whitening = inverse_roots(covariance, covariance.diagonal())
    except SingularError:
        raise _no_density(n_draws, n_nodes) from None
    squared_distance = np.sum((whitening @ (actual - draws.mean(axis=0))) ** 2)
    half_log_determinant = -np.log(whitening.diagonal()).sum()
    return float((squared_distance + n_nodes * np.log(2 * np.pi)) / 2 + half_log_determinant)


def _no_density(n_draws: int, n_nodes: int) -> ValueError:
    return ValueError(
        f"{n_draws} draws give no density on {n_nodes} bottom nodes: they are too few, or do not "
        "vary in every direction. Use energy_score."
    )
