"""The rows that `transform` works on, and the keyword arguments that go with them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from reconcile._typing import TableLike
from reconcile._validation._columns import Columns
from reconcile.linalg import Array, Mask


def read_like_base(value: TableLike, what: str, columns: Columns, n_rows: int) -> Array:
    """Read an option that is a table like the base forecasts, into (1 or rows, nodes)."""
    return columns.read(value, what).values


class Option(NamedTuple):
    """A keyword argument of `transform`, which may differ by row.

    A reconciler lists it in its `Capabilities`, and gets its values from `Batch.get`. It then
    reaches that reconciler through any wrappers and pipelines.

    Parameters
    ----------
    name : str
        The keyword.
    read : function of (value, name, columns, number of rows)
        Checks the caller's value, and returns an array with an item for each row, or one for all.
        By default the value is a table like the base forecasts.
    is_hint : bool
        Whether a reconciler may ignore it. If not, a mean of several takes it only if each does.
    """

    name: str
    read: Callable[[Any, str, Columns, int], Array] = read_like_base
    is_hint: bool = False


@dataclass(frozen=True)
class Batch:
    """Rows to reconcile, with the options of the call. `transform` hands one to `reconcile`.

    Attributes
    ----------
    values : float array of shape (rows, nodes)
        In node order. It must not be written to.
    row : array of shape (rows,)
        Which of the caller's rows each one stands for: draws repeat them, and wrappers pass on
        only some.
    n_rows : int
        How many rows the caller passed.
    options : dict of arrays
        By name, each with an item for each of the caller's rows, or one for all. Use `get`, which
        picks the items of this batch's rows.
    """

    values: Array
    row: Array
    n_rows: int
    options: dict[str, Array] = field(default_factory=dict)

    @staticmethod
    def of(values: Array, **options: Array | None) -> "Batch":
        """Return a batch of all the rows of `values`. The options are arrays, read already."""
        given = {name: table for name, table in options.items() if table is not None}
        return Batch(values, np.arange(len(values)), len(values), given)

    def get(self, option: Option) -> Array | None:
        """Return an option's values, for each row or once for all; None if it was not given."""
        table = self.options.get(option.name)
        if table is None or len(table) == 1:
            return table
        return table[self.row]

    def holding(self, values: Array) -> "Batch":
        """Return the same rows with other values."""
        return replace(self, values=values)

    def take(self, rows: Mask) -> "Batch":
        """Return some of the rows, by mask or by position."""
        return replace(self, values=self.values[rows], row=self.row[rows])


def require_rows(table: Array, n_rows: int, what: str) -> Array:
    """Return `table`, or raise unless it has one row, or one for each row of forecasts."""
    if len(table) not in (1, n_rows):
        raise ValueError(
            f"{what} has {len(table):,} rows but the forecasts have {n_rows:,}. "
            "Pass one for each row, or one for all."
        )
    return table
