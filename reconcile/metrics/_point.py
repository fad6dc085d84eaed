"""Scores for point forecasts."""

from typing import Any, Unpack

import numpy as np
import pandas as pd

from reconcile._messages import require_count
from reconcile._typing import TableLike
from reconcile.linalg import LAST_DIGITS, Array, has_gaps
from reconcile.metrics._breakdown import (
    Breakdown,
    Grouping,
    Selection,
    column_means,
    mean_of,
    ratio,
)

# A node's ratio of errors is clipped to this and its inverse, or to their squares for squared
# errors. Otherwise one perfectly forecast node would make a geometric mean zero.
_WIDEST_RATIO = 100.0


def avg_rel_mse(
    actual: TableLike, forecast: TableLike, base: TableLike, **breakdown: Unpack[Grouping]
) -> Any:
    """Return the mean squared error relative to that of the base forecasts. Below 1 is a gain.

    Each node, or column, has the ratio MSE(forecast) / MSE(base). The score, AvgRelMSE, is the
    geometric mean of these ratios, so a small series counts as much as a large one.

    A cell that is missing in any table is left out of all. Nodes whose base error is zero are left
    out, and ratios are clipped to [1e-4, 1e4]. If no node is left, the result is NaN.

    Parameters
    ----------
    actual : array or frame of shape (rows, nodes)
        What happened. Frames are matched by label.
    forecast : array or frame of shape (rows, nodes)
        The forecasts to score.
    base : array or frame of shape (rows, nodes)
        The forecasts to compare with, usually those before reconciling.

    Other Parameters
    ----------------
    hierarchy : Hierarchy
        It is needed to score by level or by order.
    by : "level", "series_level", "order", "slot", "horizon", "node", or a list of them
        Score each of these groups on its own. "series_level" is the cross-sectional part of a
        cross-temporal level. "horizon" groups the rows by step ahead, and "slot" groups the nodes
        by their period in a cycle.
    levels : list of names, or mapping of name to weight
        Score only these levels, or take a weighted mean of their scores.
    horizon : array of shape (rows,)
        The step ahead of each row; by default 1, 2, ...

    Returns
    -------
    float or DataFrame
        One score, or with `by` a frame with a row for each group.

    Examples
    --------
    >>> avg_rel_mse([[0, 0]], forecast=[[1, 2]], base=[[2, 2]])
    0.5
    """
    groups = Breakdown(actual, **breakdown)
    return _average_relative("avg_rel_mse", groups, forecast, base, power=2)


def avg_rel_rmse(
    actual: TableLike, forecast: TableLike, base: TableLike, **breakdown: Unpack[Grouping]
) -> Any:
    """Return the root mean squared error relative to that of the base forecasts.

    It is the square root of `avg_rel_mse`. Below 1 is a gain.

    Parameters
    ----------
    actual : array or frame of shape (rows, nodes)
        What happened. Frames are matched by label.
    forecast : array or frame of shape (rows, nodes)
        The forecasts to score.
    base : array or frame of shape (rows, nodes)
        The forecasts to compare with, usually those before reconciling.
    **breakdown : object
        `hierarchy`, `by`, `levels` and `horizon`, as in `avg_rel_mse`.

    Returns
    -------
    float or DataFrame
        One score, or with `by` a frame with a row for each group.

    Examples
    --------
    >>> round(avg_rel_rmse([[0, 0]], forecast=[[1, 2]], base=[[2, 4]]), 6)
    0.5
    """
    groups = Breakdown(actual, **breakdown)
    return _average_relative("avg_rel_rmse", groups, forecast, base, power=2, exponent=0.5)


def avg_rel_mae(
    actual: TableLike, forecast: TableLike, base: TableLike, **breakdown: Unpack[Grouping]
) -> Any:
    """Return the mean absolute error relative to that of the base forecasts. Below 1 is a gain.

    The score is the geometric mean over nodes of MAE(forecast) / MAE(base). Each ratio is clipped
    to [0.01, 100]. Missing cells are treated as in `avg_rel_mse`.

    Parameters
    ----------
    actual : array or frame of shape (rows, nodes)
        What happened. Frames are matched by label.
    forecast : array or frame of shape (rows, nodes)
        The forecasts to score.
    base : array or frame of shape (rows, nodes)
        The forecasts to compare with, usually those before reconciling.
    **breakdown : object
        `hierarchy`, `by`, `levels` and `horizon`, as in `avg_rel_mse`.

    Returns
    -------
    float or DataFrame
        One score, or with `by` a frame with a row for each group.

    Examples
    --------
    >>> round(avg_rel_mae([[0, 0]], forecast=[[1, 4]], base=[[4, 4]]), 6)
    0.5
    """
    groups = Breakdown(actual, **breakdown)
    return _average_relative("avg_rel_mae", groups, forecast, base, power=1)


def rrmse(
    actual: TableLike, forecast: TableLike, base: TableLike, **breakdown: Unpack[Grouping]
) -> Any:
    """Return the change in root mean squared error from the base, in percent. Negative is a gain.

    Errors are pooled over the nodes that are scored, so large nodes weigh most. Use `by="level"` to
    compare like with like. The result is NaN where the base error is zero.

    Parameters
    ----------
    actual : array or frame of shape (rows, nodes)
        What happened. Frames are matched by label.
    forecast : array or frame of shape (rows, nodes)
        The forecasts to score.
    base : array or frame of shape (rows, nodes)
        The forecasts to compare with, usually those before reconciling.
    **breakdown : object
        `hierarchy`, `by`, `levels` and `horizon`, as in `avg_rel_mse`.

    Returns
    -------
    float or DataFrame
        One score, or with `by` a frame with a row for each group.

    Examples
    --------
    >>> rrmse([[0]], forecast=[[3]], base=[[4]])
    -25.0
    """
    groups = Breakdown(actual, **breakdown)
    return _percent_change("rrmse", groups, forecast, base, centre=False)


def rsd(
    actual: TableLike, forecast: TableLike, base: TableLike, **breakdown: Unpack[Grouping]
) -> Any:
    """Return the change in the errors' standard deviation from the base, in percent.

    It is `rrmse` after each node's mean error is subtracted, so it ignores bias. Negative is a
    gain.

    Parameters
    ----------
    actual : array or frame of shape (rows, nodes)
        What happened. Frames are matched by label.
    forecast : array or frame of shape (rows, nodes)
        The forecasts to score.
    base : array or frame of shape (rows, nodes)
        The forecasts to compare with, usually those before reconciling.
    **breakdown : object
        `hierarchy`, `by`, `levels` and `horizon`, as in `avg_rel_mse`.

    Returns
    -------
    float or DataFrame
        One score, or with `by` a frame with a row for each group.

    Examples
    --------
    >>> rsd([[0], [0]], forecast=[[9], [11]], base=[[-2], [2]])
    -50.0
    """
    groups = Breakdown(actual, **breakdown)
    return _percent_change("rsd", groups, forecast, base, centre=True)


def mase(
    actual: TableLike,
    forecast: TableLike,
    history: TableLike,
    *,
    season: int = 1,
    **breakdown: Unpack[Grouping],
) -> Any:
    """Return the mean absolute scaled error. Lower is better.

    This is the mean over nodes of MAE(forecast) / MAE(naive forecast). The naive forecast repeats
    the value of one season before, and its error is measured on `history`. Nodes whose history is
    constant or missing are left out.

    Parameters
    ----------
    actual : array or frame of shape (rows, nodes)
        What happened. Frames are matched by label.
    forecast : array or frame of shape (rows, nodes)
        The forecasts to score.
    history : array or frame of shape (past rows, nodes)
        Earlier actuals, oldest first.
    season : int, default 1
        How many rows back the naive forecast looks. In a temporal hierarchy, a row is a whole
        cycle.
    **breakdown : object
        `hierarchy`, `by`, `levels` and `horizon`, as in `avg_rel_mse`.

    Returns
    -------
    float or DataFrame
        One score, or with `by` a frame with a row for each group.

    Examples
    --------
    >>> mase([[10]], forecast=[[7]], history=[[1], [3], [5]])
    1.5
    """
    groups = Breakdown(actual, **breakdown)
    return _scaled_error("mase", groups, forecast, history, season=season, power=1)


def rmsse(
    actual: TableLike,
    forecast: TableLike,
    history: TableLike,
    *,
    season: int = 1,
    **breakdown: Unpack[Grouping],
) -> Any:
    """Return the root mean squared scaled error. Lower is better.

    This is the mean over nodes of RMSE(forecast) / RMSE(naive forecast). The naive forecast repeats
    the value of one season before, and its error is measured on `history`. Nodes whose history is
    constant or missing are left out.

    Parameters
    ----------
    actual : array or frame of shape (rows, nodes)
        What happened. Frames are matched by label.
    forecast : array or frame of shape (rows, nodes)
        The forecasts to score.
    history : array or frame of shape (past rows, nodes)
        Earlier actuals, oldest first.
    season : int, default 1
        How many rows back the naive forecast looks. In a temporal hierarchy, a row is a whole
        cycle.
    **breakdown : object
        `hierarchy`, `by`, `levels` and `horizon`, as in `avg_rel_mse`.

    Returns
    -------
    float or DataFrame
        One score, or with `by` a frame with a row for each group.

    Examples
    --------
    >>> rmsse([[10]], forecast=[[7]], history=[[1], [3], [5]])
    1.5
    """
    groups = Breakdown(actual, **breakdown)
    return _scaled_error("rmsse", groups, forecast, history, season=season, power=2)


def skill_score(score: Any, reference: Any) -> Any:
    """Return 1 − score / reference, for scores where lower is better. 0 is no gain.

    Parameters
    ----------
    score, reference : floats or DataFrames
        Two numbers, or two frames that one metric returned with the same `by`.

    Returns
    -------
    float or DataFrame
        The skill, which is NaN where the reference is zero. A frame has it in the column `skill`.

    Examples
    --------
    >>> skill_score(3.0, reference=4.0)
    0.25
    """
    if not isinstance(score, pd.DataFrame) and not isinstance(reference, pd.DataFrame):
        return (1 - ratio(score, reference)).tolist()
    if not _have_same_groups(score, reference):
        raise ValueError("score and reference must come from one metric, with the same by=.")
    # A metric's frame has the scores in its last column, after the labels of the groups.
    scores = score.iloc[:, -1].to_numpy()
    reference_scores = reference.iloc[:, -1].to_numpy()
    return score.iloc[:, :-1].assign(skill=1 - ratio(scores, reference_scores))


def _have_same_groups(score: object, reference: object) -> bool:
    """Tell whether both are frames, which differ in nothing but the values of their last column."""
    if not (isinstance(score, pd.DataFrame) and isinstance(reference, pd.DataFrame)):
        return False
    if not score.columns.equals(reference.columns):
        return False
    return score.iloc[:, :-1].equals(reference.iloc[:, :-1])


def relative_logs(losses: Array, base_losses: Array, power: int = 2) -> Array:
    """Return log(losses / base_losses) with the ratio clipped, and NaN where the base's is zero.

    Both hold each node's sum of |error|^power, with the nodes on the last axis.
    """
    limit = _WIDEST_RATIO**power
    ratios = np.clip(ratio(losses, base_losses), 1 / limit, limit)
    return np.log(ratios)


def _paired_errors(groups: Breakdown, forecast: TableLike, base: TableLike) -> tuple[Array, Array]:
    """Return new (rows, nodes) arrays of both errors, each with NaN wherever either is missing."""
    errors = groups.actual - groups.table(forecast, "forecast")
    base_errors = groups.actual - groups.table(base, "base")
    if has_gaps(errors) or has_gaps(base_errors):
        is_missing = np.isnan(errors) | np.isnan(base_errors)
        errors[is_missing] = np.nan
        base_errors[is_missing] = np.nan
    return errors, base_errors


def _to_losses(errors: Array, power: int) -> Array:
    """Return |errors|^power, computed in place."""
    np.abs(errors, out=errors)
    errors **= power
    return errors


def _average_relative(
    name: str,
    groups: Breakdown,
    forecast: TableLike,
    base: TableLike,
    *,
    power: int,
    exponent: float = 1.0,
) -> Any:
    """Score by the geometric mean over nodes of (Σ |error|^power / Σ |base's|^power)^exponent."""
    errors, base_errors = _paired_errors(groups, forecast, base)
    losses = _to_losses(errors, power)
    base_losses = _to_losses(base_errors, power)

    def score(rows: Selection, nodes: Selection) -> float:
        totals = np.nansum(losses[:, nodes][rows], axis=0)
        base_totals = np.nansum(base_losses[:, nodes][rows], axis=0)
        mean_log = mean_of(relative_logs(totals, base_totals, power))
        return float(np.exp(exponent * mean_log))

    return groups.result(name, score, geometric=True)


def _percent_change(
    name: str, groups: Breakdown, forecast: TableLike, base: TableLike, *, centre: bool
) -> Any:
    """Score by 100 (√(Σ error² / Σ base error²) − 1). `centre` removes each node's mean."""
    errors, base_errors = _paired_errors(groups, forecast, base)

    def sum_of_squares(table: Array) -> float:
        if centre:
            return float(np.nansum((table - column_means(table)) ** 2))
        return float(np.nansum(table**2))

    def score(rows: Selection, nodes: Selection) -> float:
        squares = sum_of_squares(errors[:, nodes][rows])
        base_squares = sum_of_squares(base_errors[:, nodes][rows])
        return float(100 * (np.sqrt(ratio(squares, base_squares)) - 1))

    return groups.result(name, score)


def _scaled_error(
    name: str,
    groups: Breakdown,
    forecast: TableLike,
    history: TableLike,
    *,
    season: int,
    power: int,
) -> Any:
    """Score by the mean over nodes of (mean |error|^power / the naive forecast's)^(1/power)."""
    errors = groups.actual - groups.table(forecast, "forecast")
    losses = _to_losses(errors, power)
    naive_losses = _naive_losses(groups.columns.learn(history, "history"), season, power)

    def score(rows: Selection, nodes: Selection) -> float:
        mean_losses = column_means(losses[:, nodes][rows])
        return mean_of(ratio(mean_losses, naive_losses[nodes]) ** (1 / power))

    return groups.result(name, score)


def _naive_losses(history: Array, season: int, power: int) -> Array:
    """Return the mean |y_t − y_{t−season}|^power of each column of a (rows, nodes) history."""
    if len(history) <= require_count("season", season):
        raise ValueError(f"history has {len(history)} rows, and needs more than season={season}.")
    changes = np.abs(history[season:] - history[:-season])
    # A constant series that was summed up may vary by rounding, which would give a huge score.
    is_rounding = changes <= LAST_DIGITS * np.abs(history[season:])
    changes[is_rounding] = 0.0
    changes **= power
    return column_means(changes)
