"""The data that `fit` learns from, and the checks that it is what it is taken for."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from reconcile._frames import is_dask
from reconcile._messages import warn
from reconcile._steps._batch import read_dask
from reconcile._steps._columns import Columns
from reconcile._steps._dates import on_dates_of
from reconcile._typing import TableLike
from reconcile.exceptions import InputError, UnreliableWarning
from reconcile.linalg import ROUNDING, Array, has_gaps, map_rows

# Actuals may miss the sum of their parts by this share of their size, since published totals are
# often off by their rounding.
MISMATCH = 0.01

_FEWEST_ROWS = 20  # Fewer errors may well all fall on one side, as after a change of level.
_MOST_SAMPLED = 64  # Rows, and columns.
# Normal errors reach this share only with a bias of 2.6 deviations.
_SHARE_OF_ONE_SIGN = 0.995
_LEAST_MEAN = 2.0  # In deviations. Uniform noise from zero upwards has 1.7.
_SHARE_OF_COLUMNS = 0.8  # The forecasts of the smallest series lie near zero, and may cross it.
_TIMES_PAST_ERRORS = (3, 1e12)  # No forecast is good to more digits than that.
_TIMES_USUAL_ERROR = 10
_are_known_errors = ContextVar("are_known_errors", default=False)


@dataclass(frozen=True)
class History:
    """The past that a reconciler learns from. `fit` hands one to `learn`.

    It holds residuals alone, base forecasts with their actuals, actuals alone, or nothing. Columns
    are in node order. You need this class only to write a reconciler. The parameters are kept as
    attributes of the same names.

    Parameters
    ----------
    X, y : arrays of shape (rows, nodes), or None
        What `fit` was given: X holds base forecasts if there are actuals y, and residuals if there
        are not. They may hold NaN, and must not be written to.
    horizon : array of shape (rows,), or None
        The step ahead of each row.
    draws : array of shape (draws, rows, nodes), or None
        Draws of the past base forecasts, whose mean is X.
    period : array of shape (rows,), or None
        A number for the period that each row forecasts. Rows from several origins may share one.

    Attributes
    ----------
    residuals : array of shape (rows, nodes), or None
        The past errors, actual minus forecast, in whichever way they were given.

    Examples
    --------
    >>> history = History(X=np.array([[12.0, 4, 5]]), y=np.array([[10.0, 4, 6]]))
    >>> history.residuals
    array([[-2.,  0.,  1.]])
    """

    X: Array | None = None
    y: Array | None = None
    horizon: Array | None = None
    draws: Array | None = None
    period: Array | None = None

    @cached_property
    def residuals(self) -> Array | None:
        """Actuals minus forecasts, in whichever way they were given."""
        if self.X is None or self.y is None:
            return self.X
        return self.y - self.X

    def required_residuals(self, owner: str, *, is_for_intervals: bool = False) -> Array:
        """Return the residuals, or raise an error that says that `owner` needs them.

        `is_for_intervals` marks an error that no other method of reconciling would avoid.
        """
        if self.residuals is None:
            raise InputError(
                f"{owner} learns from past errors. Call fit(residuals), or "
                "fit(past_base, past_actuals).",
                kind="needs_residuals",
                owner=owner,
                is_for_intervals=is_for_intervals,
            )
        return self.residuals

    def __len__(self) -> int:
        if self.X is not None:
            return len(self.X)
        if self.y is not None:
            return len(self.y)
        return 0

    def rows(self, rows: Array | slice) -> "History":
        """Return some of the rows, by mask, position or slice."""
        draws = None
        if self.draws is not None:
            draws = self.draws[:, rows]
        return History(
            X=_rows_of(self.X, rows),
            y=_rows_of(self.y, rows),
            horizon=_rows_of(self.horizon, rows),
            draws=draws,
            period=_rows_of(self.period, rows),
        )

    def copy(self) -> "History":
        """Return a copy without draws, which changes to the caller's arrays cannot reach."""
        return History(
            _copy_of(self.X), _copy_of(self.y), _copy_of(self.horizon), period=_copy_of(self.period)
        )

    def followed_by(self, later: "History") -> "History":
        """Return new arrays of these rows and then the `later` ones, with what both have.

        If only one has forecasts and actuals, the result has the residuals alone. It has no draws
        and no periods.
        """
        horizon = _stacked(self.horizon, later.horizon)
        if self.y is None or later.y is None:
            return History(_stacked(self.residuals, later.residuals), horizon=horizon)
        return History(_stacked(self.X, later.X), _stacked(self.y, later.y), horizon)


def _stacked(first: Array | None, second: Array | None) -> Array | None:
    if first is None or second is None:
        return None
    return np.concatenate([first, second])


def _copy_of(table: Array | None) -> Array | None:
    if table is None:
        return None
    return table.copy()


def _rows_of(table: Array | None, rows: Array | slice) -> Array | None:
    if table is None:
        return None
    return table[rows]


def without_empty_rows(history: History) -> History:
    """Drop the rows with no residual at all, unless that leaves none."""
    residuals = history.residuals
    if residuals is None or not has_gaps(residuals):
        return history
    is_empty = np.isnan(residuals).all(axis=1)
    if is_empty.all() or not is_empty.any():
        return history
    return history.rows(np.flatnonzero(~is_empty))


def read_history(
    columns: Columns, X: TableLike | None, y: TableLike | None, *, lazy: bool = False
) -> History:
    """Read what `fit` was given. `lazy` says whether the estimator takes Dask arrays."""
    if is_dask(X) or is_dask(y):
        if not lazy:
            raise TypeError(
                "Only MinT and bottom-up learn from Dask arrays. Call .compute() first."
            )
        return _read_lazy_history(columns, X, y)
    if y is None:
        if X is None:
            return History()
        return History(columns.learn(X, "residuals"))
    if X is None:
        return History(y=columns.learn(y, "past_actuals"))
    base = columns.learn(X, "past_base")
    actuals = columns.learn(on_dates_of(X, y, "past_actuals"), "past_actuals")
    require_same_rows(base, actuals, X, y)
    return History(base, actuals)


def _read_lazy_history(columns: Columns, X: TableLike | None, y: TableLike | None) -> History:
    """Return a history of residuals alone, as a Dask array whose every block has all the rows."""
    import dask.array as da

    arguments = {"past_base": X, "past_actuals": y}
    if y is None:
        arguments = {"residuals": X}
    tables = []
    for what, table in arguments.items():
        if is_dask(table):
            tables.append(read_dask(table, columns.hierarchy.n_nodes, what))
        elif table is not None:
            tables.append(da.asarray(columns.learn(table, what)))
    require_same_rows(tables[0], tables[-1])
    columns.warn_of_position("The Dask array")

    if X is None:  # Actuals alone show no errors.
        return History()
    residuals = tables[0]
    if y is not None:
        residuals = tables[-1] - tables[0]
    if len(residuals.chunks[0]) > 1:
        residuals = residuals.rechunk((-1, "auto"))
    return History(residuals)


def require_same_rows(first: TableLike, second: TableLike, *sources: object) -> None:
    """Raise unless the rows of forecasts and of actuals can be paired by position.

    `sources` are the two tables as the user gave them, which may have an index.
    """
    if len(first) != len(second):
        raise ValueError(
            f"The forecasts have {len(first):,} rows but the actuals have {len(second):,}. "
            "Pass one row of each for every time step or cycle."
        )
    indexes = [source.index for source in sources if isinstance(source, pd.DataFrame)]
    if len(indexes) != 2 or indexes[0].equals(indexes[1]):
        return
    if set(indexes[0]) == set(indexes[1]):
        raise ValueError(
            "The forecasts and the actuals have the same index in different orders, and rows "
            "are paired by position. Call .sort_index() on both."
        )


def warn_unless_actuals_add_up(columns: Columns, actuals: Array) -> None:
    """Warn of the nodes whose (rows, nodes) actuals are not the sums of their parts.

    Totals that are means, or values that are logs, would ruin even perfect forecasts.
    """
    summed = map_rows(columns.hierarchy.constraints.sum_up, actuals)
    gaps = np.nansum(np.abs(actuals - summed), axis=0)
    sizes = np.nansum(np.abs(actuals), axis=0)
    # A node that is near zero may also be off by the rounding error of the largest.
    nodes = np.flatnonzero(gaps > MISMATCH * sizes + ROUNDING * sizes.max())
    if not len(nodes):
        return
    message = (
        f"The past actuals of {columns.listed(nodes)} are not the sums of their parts. Check the "
        "structure, the dates, that no series is missing, and that they are no means or logs."
    )
    warn(UnreliableWarning(message, kind="incoherent_actuals", subject=columns.subject(nodes)))


@contextmanager
def trusting_errors() -> Iterator[None]:
    """Skip the check in this thread, for errors that we have computed ourselves."""
    token = _are_known_errors.set(True)
    try:
        yield
    finally:
        _are_known_errors.reset(token)


def warn_unless_errors(history: History) -> None:
    """Warn if the only table that `fit` was given plainly holds no errors."""
    if history.X is None or history.y is not None or is_dask(history.X) or _are_known_errors.get():
        return
    if _are_amounts(history.X):
        text = (
            "fit takes a single table for past errors, actual minus forecast. This one looks like "
            "forecasts or actuals: nearly all its values have one sign, and lie far from zero. "
            "Call fit(forecasts, actuals). If these are errors, the forecasts are badly biased."
        )
        warn(UnreliableWarning(text, kind="not_residuals", argument="residuals"))


def warn_unless_like_past_errors(
    history: History, largest_error: float | None, usual_error: float | None
) -> None:
    """Warn if the only table given to `partial_fit` has one sign, and dwarfs the errors so far.

    The `usual_error` is the median of each past row's largest.
    """
    rows = history.X
    if rows is None or history.y is not None or is_dask(rows) or not largest_error:
        return
    n_positive = np.sum(rows > 0)
    n_negative = np.sum(rows < 0)
    is_one_sided = max(n_positive, n_negative) >= _SHARE_OF_COLUMNS * (n_positive + n_negative)
    sizes = np.fmax.reduce(np.abs(rows), axis=1)
    least, most = largest_error * np.array(_TIMES_PAST_ERRORS)
    if usual_error:  # One missed holiday can be an error as large as a forecast.
        least = np.clip(_TIMES_USUAL_ERROR * usual_error, largest_error, least)
    dwarfs_errors = is_one_sided and ((sizes > least) & (sizes < most)).all()
    if dwarfs_errors or (_are_amounts(rows) and np.nanmedian(sizes) > largest_error):
        text = (
            "partial_fit takes a single table for past errors, actual minus forecast. These rows "
            "have one sign, and are far larger than the errors so far. If they are forecasts, call "
            "partial_fit(forecasts, actuals)."
        )
        warn(UnreliableWarning(text, kind="not_residuals", argument="residuals"))


def _are_amounts(table: Array) -> bool:
    """Tell from a sample whether the columns that vary keep well to one side of zero."""
    if len(table) < _FEWEST_ROWS:
        return False
    rows, columns = (
        np.linspace(0, size - 1, min(size, _MOST_SAMPLED), dtype=int) for size in table.shape
    )
    sample = table[np.ix_(rows, columns)]
    sample = sample[:, np.isfinite(sample).sum(axis=0) >= _FEWEST_ROWS]
    sizes = np.nanmax(np.abs(sample), axis=0)
    sample = sample[:, sizes > 0] / sizes[sizes > 0]  # The squares of huge values would overflow.
    deviations = np.nanstd(sample, axis=0)
    means = np.nanmean(sample, axis=0)
    varies = deviations > 0
    for sign in (1, -1):
        is_far = varies & (sign * means > _LEAST_MEAN * deviations)
        if is_far.any() and is_far.sum() >= _SHARE_OF_COLUMNS * varies.sum():
            signs = np.sign(sign * sample[:, is_far])
            return bool(np.sum(signs > 0) >= _SHARE_OF_ONE_SIGN * np.sum(np.abs(signs) > 0))
    return False
