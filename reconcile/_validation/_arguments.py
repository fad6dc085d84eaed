"""Readers for arguments other than plain tables.

Throughout, `what` is the name of the user's argument, with which an error begins.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from reconcile._frames import is_frame, read_numbers, require_no_infinity
from reconcile._messages import counted
from reconcile._typing import TableLike
from reconcile._validation._batch import Option
from reconcile._validation._columns import Columns
from reconcile.linalg import Array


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
