"""The rows that `transform` works on, and the readers of the arguments that go with them.

Throughout, `what` is the name of the user's argument, with which an error begins.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from reconcile._frames import is_frame, read_numbers, require_no_infinity
from reconcile._messages import counted
from reconcile._steps._columns import Columns
from reconcile._typing import TableLike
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
    is_hint : bool, default False
        Whether a reconciler may ignore the option. If it is no hint, a mean of several reconcilers
        takes the option only if each of them does.

    Attributes
    ----------
    name, read, is_hint
        The parameters, as the fields of a named tuple.

    Examples
    --------
    This reconciler adds an uplift to the bottom forecasts, and then sums them up.

    >>> from reconcile import CrossSectionalHierarchy, Reconciler
    >>> from reconcile.reconcilers import Capabilities
    >>> UPLIFT = Option("uplift")
    >>> class Uplifted(Reconciler):
    ...     def capabilities(self):
    ...         return Capabilities(options=[UPLIFT])
    ...     def reconcile(self, batch):
    ...         uplift = batch.get(UPLIFT)
    ...         values = batch.values if uplift is None else batch.values + uplift
    ...         return self.hierarchy_.aggregate(values[:, self.hierarchy_.bottom])
    >>> Uplifted(CrossSectionalHierarchy([[1, 1]])).fit().transform([12, 4, 5], uplift=[0, 1, 0])
    array([10.,  5.,  5.])
    """

    name: str
    read: Callable[[Any, str, Columns, int], Array] = read_like_base
    is_hint: bool = False


@dataclass(frozen=True)
class Batch:
    """Rows to reconcile, with the options of the call. `transform` hands one to `reconcile`.

    You need this class only to write a reconciler. `Batch.of` builds one from an array.

    Parameters
    ----------
    values : float array of shape (rows, nodes)
        The base forecasts, in node order. Do not write to this array.
    row : array of shape (rows,)
        For each row of `values`, the position of the caller's row that it stands for. Draws repeat
        a caller's row, and a wrapper may pass on only some of the rows.
    n_rows : int
        How many rows the caller passed.
    options : dict of str to array
        The keyword arguments of `transform`. Each array has an item for each of the caller's rows,
        or one item for all. Read them with `get`, which picks the items of this batch's rows.

    Attributes
    ----------
    values, row, n_rows, options
        The parameters, which cannot be reassigned. `holding` and `take` return changed copies.

    Examples
    --------
    When only the second row is passed on, its option goes with it.

    >>> batch = Batch.of(np.array([[12.0, 4, 5], [20, 8, 9]]), uplift=np.array([0.1, 0.2]))
    >>> second = batch.take(np.array([False, True]))
    >>> second.values
    array([[20.,  8.,  9.]])
    >>> second.get(Option("uplift"))
    array([0.2])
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


def read_horizon(horizon: ArrayLike | None, n_rows: int) -> Array:
    """Return each row's step ahead, as integers of shape (rows,).

    One number serves all rows. By default they count 1, 2, ...
    """
    if horizon is None:
        return np.arange(1, n_rows + 1)
    steps = read_numbers(horizon, "horizon")
    if steps.ndim == 0:
        steps = np.full(n_rows, steps)
    if steps.shape != (n_rows,) or not _are_whole_and_positive(steps):
        raise ValueError(
            f"horizon must hold a whole number from 1 up for each of the {n_rows:,} rows; "
            f"got shape {steps.shape}, starting {steps.ravel()[:3].tolist()}."
        )
    return steps.astype(np.intp)


def _are_whole_and_positive(values: Array) -> bool:
    if not np.isfinite(values).all():
        return False
    return bool(np.all((values >= 1) & (values % 1 == 0)))


def read_probabilities(values: object, what: str) -> Array:
    """Return one or more numbers strictly between 0 and 1, as a 1-D array."""
    given = np.atleast_1d(read_numbers(values, what))
    if given.ndim != 1 or not given.size or not np.all((given > 0) & (given < 1)):
        raise ValueError(f"{what} must be between 0 and 1, such as 0.9; got {values!r}.")
    return given


def read_draws(draws: TableLike, n_nodes: int, what: str = "draws") -> Array:
    """Return an array of shape (draws, rows, nodes). One of (draws, nodes) is a single row."""
    values = read_numbers(draws, what)
    if values.ndim not in (2, 3) or values.shape[-1] != n_nodes or not values.size:
        raise ValueError(
            f"{what} has shape {values.shape}, but must be ({what}, rows, nodes) or "
            f"({what}, nodes), with {counted(n_nodes, 'node')}, and not empty."
        )
    require_no_infinity(values, what)
    return values.reshape(len(values), -1, n_nodes)


def read_dask(array: Any, n_nodes: int, what: str, ndims: tuple[int, ...] = (2,)) -> Any:
    """Check a Dask array without computing it, and return it as floats.

    Its number of axes must be among `ndims`, and the last axis must be the nodes.
    """
    if is_frame(array) or np.isnan(array.shape).any():
        raise TypeError(
            f"{what} must be a Dask array of known shape. Use .to_dask_array(lengths=True)."
        )
    if array.ndim not in ndims or array.shape[-1] != n_nodes or not array.size:
        raise ValueError(
            f"{what} has shape {array.shape} but the hierarchy has {counted(n_nodes, 'node')}. "
            "Pass at least one row, with a column for each node."
        )
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{what} must hold real numbers, but has dtype {array.dtype}.")
    return array.astype(np.float64)


def _read_std_option(std: TableLike, what: str, columns: Columns, n_rows: int) -> Array:
    """Return the forecasts' standard deviations, of shape (1 or rows, nodes)."""
    deviations = columns.read(std, what).values
    if (deviations < 0).any():
        raise ValueError("std has a negative value. Pass standard deviations.")
    return deviations


def _read_horizon_option(horizon: ArrayLike, what: str, columns: Columns, n_rows: int) -> Array:
    return read_horizon(horizon, n_rows)


STD = Option("std", _read_std_option, is_hint=True)
HORIZON = Option("horizon", _read_horizon_option, is_hint=True)
