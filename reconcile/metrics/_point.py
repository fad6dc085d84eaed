"""Scores for point forecasts."""

from typing import Any, Unpack

import numpy as np
import pandas as pd

from reconcile._messages import require_count
from reconcile._typing import TableLike
from reconcile.linalg import Array, has_gaps
from reconcile.metrics._breakdown import ROUNDING, Breakdown, Grouping, column_means, mean_of, ratio

_WIDEST_RATIO = 100.0  # Of errors; its square for squared errors.


def avg_rel_mse(
    actual: TableLike, forecast: TableLike, base: TableLike, **breakdown: Unpack[Grouping]
) -> Any:
    """Return the geometric mean over nodes of MSE(forecast) / MSE(base). Below 1 is a gain.

    Tables have shape (rows, nodes), and frames are matched by label. A cell that is missing in
    any table is left out of all. Nodes whose base error is zero are left out, and ratios are
    clipped to [1e-4, 1e4]. With nothing left, the result is NaN.

    Other Parameters
    ----------------
    hierarchy : Hierarchy
        Needed for levels and orders.
    by : "level", "series_level", "order", "slot", "horizon", "node", or a list of them
        Return a tidy frame with a row for each group. "series_level" is the cross-sectional
        part of a cross-temporal level. "horizon" counts rows, and "slot" the periods in a cycle.
    levels : list of names, or mapping of name to weight
        Score only these levels, or take a weighted mean of their scores.
    horizon : array of shape (rows,)
        The step ahead of each row; by default 1, 2, ...

    Examples
    --------
    >>> avg_rel_mse([[0, 0]], forecast=[[1, 2]], base=[[2, 2]])
    0.5
    """
    return _relative("avg_rel_mse", 2, 1.0, Breakdown(actual, **breakdown), forecast, base)


def avg_rel_rmse(
    actual: TableLike, forecast: TableLike, base: TableLike, **breakdown: Unpack[Grouping]
) -> Any:
    """Return the square root of `avg_rel_mse`, which describes the arguments."""
    return _relative("avg_rel_rmse", 2, 0.5, Breakdown(actual, **breakdown), forecast, base)


def avg_rel_mae(
    actual: TableLike, forecast: TableLike, base: TableLike, **breakdown: Unpack[Grouping]
) -> Any:
    """As `avg_rel_mse`, for mean absolute errors. Ratios are clipped to [0.01, 100]."""
    return _relative("avg_rel_mae", 1, 1.0, Breakdown(actual, **breakdown), forecast, base)


def rrmse(
    actual: TableLike, forecast: TableLike, base: TableLike, **breakdown: Unpack[Grouping]
) -> Any:
    """Return the change in RMSE against the base, in percent. Negative is a gain.

    Errors are pooled over the nodes scored, so large nodes weigh most: use `by="level"`. It is
    NaN where the base error is zero. Arguments are as in `avg_rel_mse`.
    """
    return _percent_change("rrmse", False, Breakdown(actual, **breakdown), forecast, base)


def rsd(
    actual: TableLike, forecast: TableLike, base: TableLike, **breakdown: Unpack[Grouping]
) -> Any:
    """As `rrmse`, for the standard deviation of each node's errors about their own mean."""
    return _percent_change("rsd", True, Breakdown(actual, **breakdown), forecast, base)


def mase(
    actual: TableLike,
    forecast: TableLike,
    history: TableLike,
    *,
    season: int = 1,
    **breakdown: Unpack[Grouping],
) -> Any:
    """Return the mean over nodes of MAE(forecast) / MAE(the seasonal naive forecast of `history`).

    `season` counts rows, so 1 is a whole cycle in a temporal hierarchy. Nodes whose history is
    constant or missing are left out. Other arguments are as in `avg_rel_mse`.

    >>> mase([[10]], forecast=[[7]], history=[[1], [3], [5]])
    1.5
    """
    return _scaled("mase", 1, Breakdown(actual, **breakdown), forecast, history, season)


def rmsse(
    actual: TableLike,
    forecast: TableLike,
    history: TableLike,
    *,
    season: int = 1,
    **breakdown: Unpack[Grouping],
) -> Any:
    """As `mase`, for root mean squared errors."""
    return _scaled("rmsse", 2, Breakdown(actual, **breakdown), forecast, history, season)


def skill_score(score: Any, reference: Any) -> Any:
    """Return 1 − score / reference, for scores where lower is better. 0 is no gain.

    Takes two numbers, or two frames from one metric with the same `by`. It is NaN where the
    reference is zero.

    >>> skill_score(3.0, reference=4.0)
    0.25
    """
    if not isinstance(score, pd.DataFrame) and not isinstance(reference, pd.DataFrame):
        return (1 - ratio(score, reference)).tolist()
    frames = isinstance(score, pd.DataFrame) and isinstance(reference, pd.DataFrame)
    if not (
        frames
        and score.columns.equals(reference.columns)
        and score.iloc[:, :-1].equals(reference.iloc[:, :-1])
    ):
        raise ValueError("score and reference must come from one metric, with the same by=.")
    skill = 1 - ratio(score.iloc[:, -1].to_numpy(), reference.iloc[:, -1].to_numpy())
    return score.iloc[:, :-1].assign(skill=skill)


def relative_logs(losses: Array, base_losses: Array, power: int = 2) -> Array:
    """Return each node's clipped log ratio, or NaN where it is left out."""
    limit = _WIDEST_RATIO**power
    return np.log(np.clip(ratio(losses, base_losses), 1 / limit, limit))


def _paired_errors(groups: Breakdown, forecast: TableLike, base: TableLike) -> tuple[Array, Array]:
    ours = groups.actual - groups.table(forecast, "forecast")
    theirs = groups.actual - groups.table(base, "base")
    if has_gaps(ours) or has_gaps(theirs):
        missing = np.isnan(ours) | np.isnan(theirs)
        ours[missing] = theirs[missing] = np.nan
    return ours, theirs


def _relative(
    name: str, power: int, root: float, groups: Breakdown, forecast: TableLike, base: TableLike
) -> Any:
    losses = [np.abs(errors) ** power for errors in _paired_errors(groups, forecast, base)]

    def score(rows: Array | slice, nodes: Array | slice) -> float:
        ours, theirs = (np.nansum(loss[:, nodes][rows], axis=0) for loss in losses)
        return float(np.exp(root * mean_of(relative_logs(ours, theirs, power))))

    return groups.result(name, score, geometric=True)


def _percent_change(
    name: str, centre: bool, groups: Breakdown, forecast: TableLike, base: TableLike
) -> Any:
    tables = _paired_errors(groups, forecast, base)

    def squares(errors: Array) -> float:
        return float(np.nansum((errors - column_means(errors) if centre else errors) ** 2))

    def score(rows: Array | slice, nodes: Array | slice) -> float:
        ours, theirs = (squares(errors[:, nodes][rows]) for errors in tables)
        return float(100 * (np.sqrt(ratio(ours, theirs)) - 1))

    return groups.result(name, score)


def _scaled(
    name: str, power: int, groups: Breakdown, forecast: TableLike, history: TableLike, season: int
) -> Any:
    losses = np.abs(groups.actual - groups.table(forecast, "forecast")) ** power
    past = groups.columns.learn(history, "history")
    if len(past) <= require_count("season", season):
        raise ValueError(f"history has {len(past)} rows, and needs more than season={season}.")
    changes = np.abs(past[season:] - past[:-season])
    changes[changes <= ROUNDING * np.abs(past[season:])] = 0.0
    scale = column_means(changes**power)

    def score(rows: Array | slice, nodes: Array | slice) -> float:
        return mean_of(ratio(column_means(losses[:, nodes][rows]), scale[nodes]) ** (1 / power))

    return groups.result(name, score)
