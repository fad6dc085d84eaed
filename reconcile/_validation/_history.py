"""The data that `fit` learns from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from reconcile._frames import is_dask
from reconcile._messages import warn
from reconcile._typing import TableLike
from reconcile._validation._arguments import read_dask
from reconcile._validation._columns import Columns
from reconcile._validation._dates import on_dates_of
from reconcile.exceptions import InputError
from reconcile.linalg import Array, has_gaps, map_rows

_MISMATCH = 0.01  # Of an aggregate's size. Published totals are often off by their rounding.


@dataclass(frozen=True)
class History:
    """The past, in node order: nothing, residuals alone, or base forecasts with actuals.

    Attributes
    ----------
    X, y : arrays of shape (rows, nodes), or None
        What `fit` was given. They may hold NaN, and must not be written to.
    horizon : array of shape (rows,), or None
        The step ahead of each row.
    """

    X: Array | None = None
    y: Array | None = None
    horizon: Array | None = None
    draws: Array | None = None  # Of shape (draws, rows, nodes), whose mean is X.

    @cached_property
    def residuals(self) -> Array | None:
        """Actuals minus forecasts, in whichever way they were given."""
        return self.X if self.y is None or self.X is None else self.y - self.X

    def required_residuals(self, owner: str) -> Array:
        """Return the residuals, or raise an error that says that `owner` needs them."""
        if self.residuals is None:
            raise InputError(
                f"{owner} learns from past errors. Call fit(residuals), or "
                "fit(past_base, past_actuals).",
                kind="needs_residuals",
                owner=owner,
            )
        return self.residuals

    def __len__(self) -> int:
        return next((len(part) for part in (self.X, self.y) if part is not None), 0)

    def rows(self, rows: Array | slice) -> "History":
        """Return some of the rows."""
        X, y, horizon = (
            None if part is None else part[rows] for part in (self.X, self.y, self.horizon)
        )
        return History(X, y, horizon, None if self.draws is None else self.draws[:, rows])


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
    """Read what `fit` was given. With `lazy`, Dask arrays become residuals, chunked by columns."""
    if is_dask(X) or is_dask(y):
        if not lazy:
            raise TypeError(
                "Only MinT and bottom-up learn from Dask arrays. Call .compute() first."
            )
        import dask.array as da

        names = ("residuals" if y is None else "past_base", "past_actuals")
        tables = [
            read_dask(one, columns.hierarchy.n_nodes, what)
            if is_dask(one)
            else da.asarray(columns.learn(one, what))
            for one, what in zip((X, y), names, strict=True)
            if one is not None
        ]
        require_same_rows(tables[0], tables[-1])
        columns.warn_of_position("The Dask array")
        residuals = tables[0] if y is None else tables[-1] - tables[0]
        return History(
            residuals if len(residuals.chunks[0]) == 1 else residuals.rechunk((-1, "auto"))
        )
    if y is None:
        return History(None if X is None else columns.learn(X, "residuals"))
    base = None if X is None else columns.learn(X, "past_base")
    actuals = columns.learn(on_dates_of(X, y, "past_actuals"), "past_actuals")
    if base is not None:
        require_same_rows(base, actuals, X, y)
    return History(base, actuals)


def require_same_rows(first: TableLike, second: TableLike, *sources: object) -> None:
    if len(first) != len(second):
        raise ValueError(
            f"The forecasts have {len(first):,} rows but the actuals have {len(second):,}. "
            "Pass one row of each for every time step or cycle."
        )
    indexes = [source.index for source in sources if isinstance(source, pd.DataFrame)]
    if (
        len(indexes) == 2
        and not indexes[0].equals(indexes[1])
        and set(indexes[0]) == set(indexes[1])
    ):
        raise ValueError(
            "The forecasts and the actuals have the same index in different orders, and rows "
            "are paired by position. Call .sort_index() on both."
        )


def warn_unless_actuals_add_up(columns: Columns, actuals: Array) -> None:
    """Totals that are means, or values that are logs, would ruin even perfect forecasts."""
    summed = map_rows(columns.hierarchy.constraints.sum_up, actuals)
    gaps, sizes = (np.nansum(np.abs(part), axis=0) for part in (actuals - summed, actuals))
    if len(off := np.flatnonzero(gaps > _MISMATCH * sizes + 1e-9 * sizes.max())):
        warn(
            f"The past actuals of {columns.listed(off)} are not the sums of their parts. Check "
            "the structure, the dates, that no series is missing, and that they are no means or "
            "logs."
        )
