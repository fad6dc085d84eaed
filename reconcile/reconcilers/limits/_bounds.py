"""Reads bounds and fixed values, in any of their forms, into node order."""

from collections.abc import Mapping
from typing import Any, TypeGuard

import numpy as np
import pandas as pd

from reconcile._frames import eager_frame, label_texts, match_labels, read_numbers, read_table
from reconcile._typing import Bound, Bounds
from reconcile._validation import Columns, Option, dates_of, require_rows
from reconcile.exceptions import InfeasibleError
from reconcile.linalg import Array, Box


def read_bounds(bounds: Bounds, columns: Columns) -> Box:
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        raise ValueError(
            "bounds must be a pair (lower, upper), such as (0, None) or (0, {'total': 100})."
        )
    box = Box(_read_side(bounds[0], columns, "lower"), _read_side(bounds[1], columns, "upper"))
    if len(box.lower) == len(box.upper) == 1 and (box.lower > box.upper).any():
        nodes = columns.listed(np.flatnonzero(box.lower > box.upper))
        raise InfeasibleError(f"The lower bound is above the upper one for {nodes}. Swap them.")
    return box


def _read_side(side: Bound, columns: Columns, which: str, what: str = "") -> Array:
    """Return one row of bounds, or one for each row of forecasts."""
    what, n_nodes = what or f"The {which} bound", columns.hierarchy.n_nodes
    absent, tighter = (-np.inf, np.fmax) if which == "lower" else (np.inf, np.fmin)
    if _is_by_node(side):
        side = dict(zip(label_texts(side.index), side, strict=True))
    if isinstance(side, Mapping):
        values = np.full((1, n_nodes), absent)
        for key, value in side.items():
            at = columns.locate(key, what)
            given = read_numbers([value], what).reshape(-1, 1)
            if len(values) == 1:
                values = np.repeat(values, len(given), axis=0)
            if len(given) not in (1, len(values)):
                raise ValueError(f"{what} for {key!r} needs one value, or one for each row.")
            values[:, at] = tighter(values[:, at], given)
    else:
        values = np.atleast_2d(
            read_numbers(absent if side is None else _by_label(side, columns, what), what)
        )
        if values.ndim > 2 or values.shape[1] not in (1, n_nodes):
            raise ValueError(
                f"{what} has shape {values.shape}. Pass a number, a value for each of the "
                f"{n_nodes} nodes, a table of them, or a mapping by node or level name."
            )
        values = np.broadcast_to(tighter(values, absent), (len(values), n_nodes))
    if (values == -absent).any():
        raise ValueError(f"{what} is {-absent}, which nothing can meet. Use None for no bound.")
    return values


def _by_label(side: Bound, columns: Columns, what: str) -> Any:
    """Put a frame in node order. Unlike forecasts, it may hold infinities."""
    frame = side if isinstance(side, pd.DataFrame) else eager_frame(side, what)
    if frame is None:
        return side
    if not columns.has_names:
        return frame.to_numpy()
    return frame.to_numpy()[:, match_labels(label_texts(frame.columns), columns.names, what)]


def _by_row(bounds: Bounds, what: str, columns: Columns, n_rows: int) -> Array:
    """Return an array of shape (rows, 2, nodes)."""
    lower, upper = read_bounds(bounds, columns)
    sides = (
        require_rows(lower, n_rows, "The lower bound"),
        require_rows(upper, n_rows, "The upper bound"),
    )
    return np.stack(np.broadcast_arrays(*sides), axis=1)


def _read_fixed(fixed: Bound, what: str, columns: Columns, n_rows: int) -> Array:
    """Read a table like the forecasts, some of its columns, or a mapping by node or level."""
    frame: Any = fixed if isinstance(fixed, pd.DataFrame) else eager_frame(fixed, what)
    if frame is not None and columns.has_names and len(frame.columns) < columns.hierarchy.n_nodes:
        table = read_table(frame, what)
        fixed = dict(zip(table.labels or (), table.values.T, strict=True))
    if not (isinstance(fixed, Mapping) or _is_by_node(fixed)):
        return columns.read(fixed, what).values  # type: ignore[arg-type]
    lower, upper = (_read_side(fixed, columns, which, what) for which in ("lower", "upper"))
    if len(twice := np.flatnonzero((lower > upper).any(axis=0))):
        raise InfeasibleError(f"{what} gives {columns.listed(twice)} two values. Keep one.")
    return np.where(lower == upper, lower, np.nan)


def _is_by_node(side: Bound) -> TypeGuard[pd.Series]:
    return isinstance(side, pd.Series) and not isinstance(side.index, pd.RangeIndex)


FIXED = Option("fixed", _read_fixed)
BOUNDS = Option("bounds", _by_row)


def is_dated(bounds: Bounds) -> bool:
    parts = (side.values() if isinstance(side, Mapping) else [side] for side in bounds)
    return any(dates_of(part) is not None for side in parts for part in side)
