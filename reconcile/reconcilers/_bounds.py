"""Reads bounds and fixed values, in any of their forms, into node order.

Throughout, `what` names the user's argument, and begins an error.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import pandas as pd

from reconcile._frames import eager_frame, label_texts, match_labels, read_numbers, read_table
from reconcile._steps import Columns, Option, dates_of, require_rows
from reconcile._typing import Bound, Bounds
from reconcile.exceptions import InfeasibleError
from reconcile.linalg import Array, Box


class _Side(NamedTuple):
    """The lower or the upper side of the bounds.

    Attributes
    ----------
    unbounded : float
        The infinity that stands for no bound.
    tighter : function of two arrays
        Picks the stricter of two bounds, and ignores NaN.
    """

    unbounded: float
    tighter: np.ufunc


_LOWER = _Side(-np.inf, np.fmax)
_UPPER = _Side(np.inf, np.fmin)


def read_bounds(bounds: Bounds, columns: Columns) -> Box:
    """Read a pair (lower, upper). Each side of the result has shape (1 or rows, nodes)."""
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        raise ValueError(
            "bounds must be a pair (lower, upper), such as (0, None) or (0, {'total': 100})."
        )
    lower = _read_side(bounds[0], _LOWER, columns, "The lower bound")
    upper = _read_side(bounds[1], _UPPER, columns, "The upper bound")
    # Bounds that cross in only some rows are left to the solver, whose error names the row.
    if len(lower) == len(upper) == 1 and (lower > upper).any():
        nodes = columns.listed(np.flatnonzero(lower > upper))
        raise InfeasibleError(f"The lower bound is above the upper one for {nodes}. Swap them.")
    return Box(lower, upper)


def is_dated(bounds: Bounds) -> bool:
    """Tell whether any table in the bounds has an index of dates."""
    for bound in bounds:
        tables: Iterable[object] = [bound]
        if isinstance(bound, Mapping):
            tables = bound.values()
        if any(dates_of(table) is not None for table in tables):
            return True
    return False


def _read_side(bound: Bound, side: _Side, columns: Columns, what: str) -> Array:
    """Return one side as (1 or rows, nodes), with an infinity where there is no bound."""
    if _is_series_by_node(bound):
        bound = dict(zip(label_texts(bound.index), bound, strict=True))
    if isinstance(bound, Mapping):
        values = _read_mapping(bound, side, columns, what)
    else:
        values = _read_number_or_table(bound, side, columns, what)
    impossible = -side.unbounded
    if (values == impossible).any():
        raise ValueError(f"{what} is {impossible}, which nothing can meet. Use None for no bound.")
    return values


def _read_mapping(bound: Mapping[Any, object], side: _Side, columns: Columns, what: str) -> Array:
    """Read bounds by node or level. Where several keys cover a node, the tightest holds."""
    values = np.full((1, columns.hierarchy.n_nodes), side.unbounded)
    for key, value in bound.items():
        nodes = columns.locate(key, what)
        by_row = read_numbers([value], what).reshape(-1, 1)
        if len(values) == 1:
            values = np.repeat(values, len(by_row), axis=0)
        if len(by_row) not in (1, len(values)):
            raise ValueError(f"{what} for {key!r} needs one value, or one for each row.")
        values[:, nodes] = side.tighter(values[:, nodes], by_row)
    return values


def _read_number_or_table(bound: Bound, side: _Side, columns: Columns, what: str) -> Array:
    """Read None, a number, a value for each node, or a table. A NaN is no bound."""
    n_nodes = columns.hierarchy.n_nodes
    if bound is None:
        bound = side.unbounded
    values = np.atleast_2d(read_numbers(_in_node_order(bound, columns, what), what))
    if values.ndim > 2 or values.shape[1] not in (1, n_nodes):
        raise ValueError(
            f"{what} has shape {values.shape}. Pass a number, a value for each of the "
            f"{n_nodes} nodes, a table of them, or a mapping by node or level name."
        )
    values = side.tighter(values, side.unbounded)
    return np.broadcast_to(values, (len(values), n_nodes))


def _in_node_order(bound: Bound, columns: Columns, what: str) -> object:
    """Return a frame as an array in node order, and anything else as it is.

    `Columns.read` would not do, since it refuses infinities.
    """
    frame = _as_frame(bound, what)
    if frame is None:
        return bound
    if not columns.has_names:
        return frame.to_numpy()
    positions = match_labels(label_texts(frame.columns), columns.names, what)
    return frame.to_numpy()[:, positions]


def _as_frame(bound: Bound, what: str) -> Any:
    """Return a pandas frame as it is, another through narwhals, and None for what is no frame."""
    if isinstance(bound, pd.DataFrame):
        return bound
    return eager_frame(bound, what)


def _is_series_by_node(bound: Bound) -> TypeGuard[pd.Series]:
    """Tell whether this is a pandas series whose index has labels, so that it is a mapping."""
    return isinstance(bound, pd.Series) and not isinstance(bound.index, pd.RangeIndex)


def _read_bounds_option(bounds: Bounds, what: str, columns: Columns, n_rows: int) -> Array:
    """Return an array of shape (1 or rows, 2, nodes), with the lower side first."""
    lower, upper = read_bounds(bounds, columns)
    require_rows(lower, n_rows, "The lower bound")
    require_rows(upper, n_rows, "The upper bound")
    return np.stack(np.broadcast_arrays(lower, upper), axis=1)


def _read_fixed_option(fixed: Bound, what: str, columns: Columns, n_rows: int) -> Array:
    """Return an array of shape (1 or rows, nodes), with NaN where nothing is fixed.

    `fixed` is a table like the forecasts, some of its columns, or a mapping by node or level.
    """
    frame = _as_frame(fixed, what)
    if frame is not None and columns.has_names and len(frame.columns) < columns.hierarchy.n_nodes:
        table = read_table(frame, what)
        fixed = dict(zip(table.labels or (), table.values.T, strict=True))
    if not (isinstance(fixed, Mapping) or _is_series_by_node(fixed)):
        return columns.read(fixed, what).values  # type: ignore[arg-type]

    # A fixed value is both bounds at once. They cross where two keys disagree about a node.
    lower = _read_side(fixed, _LOWER, columns, what)
    upper = _read_side(fixed, _UPPER, columns, what)
    conflicting = np.flatnonzero((lower > upper).any(axis=0))
    if len(conflicting):
        raise InfeasibleError(f"{what} gives {columns.listed(conflicting)} two values. Keep one.")
    return np.where(lower == upper, lower, np.nan)


FIXED = Option("fixed", _read_fixed_option)
BOUNDS = Option("bounds", _read_bounds_option)
