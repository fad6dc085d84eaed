"""Bottom series with no row on some date: whether they are zero there, or unknown."""

from collections.abc import Callable

import numpy as np

from reconcile._messages import warn
from reconcile._validation import History
from reconcile.hierarchy import CrossSectionalHierarchy, Hierarchy
from reconcile.linalg import Array, Mask, equal_rows
from reconcile.tables._layout import Grid

CHOICES = ("auto", "zero", "unknown")


def absent_zeros(
    grid: Grid, hierarchy: Hierarchy, series: CrossSectionalHierarchy, absent: str, has_ended: Array
) -> Array | None:
    """Mark the cells that have no row and are zero. Warn of the sums that the others leave open."""
    present: Mask = np.zeros(grid.shape[0] * grid.shape[1], dtype=bool)
    present[grid.cell] = True
    if present.all() or not len(series.constraints.upper):
        return None
    present = present.reshape(grid.shape[0], series.n_nodes, -1)
    bottom, finest = present[:, series.bottom], hierarchy.grid.order_slots[1]
    if not (
        absent == "zero" and present.any(axis=(0, 2))[series.bottom].any()
    ) or _are_levels_apart(present, series):
        _require_a_sum(present.reshape(grid.shape), hierarchy, _are_levels_apart(present, series))
    # A coarse row that is absent follows from the fine ones, and a series may have only coarse
    # rows.
    lacks = np.broadcast_to(~bottom.any(axis=2, keepdims=True), bottom.shape).copy()
    lacks[..., finest] |= ~bottom[..., finest] & bottom[..., finest].any(axis=(0, 2))[:, None]
    is_usual = bottom.any(axis=(0, 1))
    is_usual[finest] = is_usual[finest].any()
    lacks &= bottom.any(axis=1, keepdims=True) | (present.any(axis=1, keepdims=True) & is_usual)
    zero = np.zeros(present.shape, dtype=bool)
    zero[:, series.bottom] = lacks & {"zero": True, "unknown": False}.get(
        absent, has_ended[series.bottom, None]
    )
    unknown = np.zeros(present.shape, dtype=bool)
    unknown[:, series.bottom] = lacks & ~zero[:, series.bottom]
    if unknown.any():
        warn(
            f"The table has no forecasts for {_named(unknown, grid, series)}, so the sums that "
            "they are part of leave room for them, and the rows do not add up. If they are zero, "
            "pass absent='zero'."
        )
    if absent == "auto" and zero.any():
        warn(
            f"{_named(zero, grid, series)} have neither forecasts nor a last actual, so they are "
            "taken to have ended, or not begun. Say what they are with absent=."
        )
    return zero.reshape(grid.shape) if zero.any() else None


def closed_series(
    series: CrossSectionalHierarchy,
    nodes: Array,
    base: Array,
    past_of: Callable[[int], History],
    absent: str,
) -> Array:
    """Mark the bottom series that sold, and now have only zeros that their model never gave."""
    closed = np.zeros(series.n_nodes, dtype=bool)
    if absent == "unknown" or not (is_zero := base == 0).any():
        return closed
    closed[nodes[is_zero]] = True
    closed[nodes[~is_zero]] = closed[series.constraints.upper] = False
    for node in np.flatnonzero(closed).tolist():
        past = past_of(node)
        sold = [] if past.y is None else np.flatnonzero(np.nan_to_num(past.y)).tolist()
        closed[node] = (
            past.X is not None
            and bool(sold)
            and not (past.X[sold[0] + 1 : sold[-1] + 1] == 0).any()
        )
    if absent == "auto" and closed.any():
        warn(
            f"{series.labels.listed(np.flatnonzero(closed))} have only zero forecasts, as never "
            "while they sold, so they are taken to be closed, and stay zero. absent='unknown' "
            "lets them move."
        )
    return closed


def _are_levels_apart(present: Array, series: CrossSectionalHierarchy) -> bool:
    levels = np.array([present[:, at].any(axis=1) for at in series.labels.levels.values()])
    return bool(levels.any(axis=(1, 2)).sum() > 1 and levels.sum(axis=0).max() < 2)


def _require_a_sum(present: Array, hierarchy: Hierarchy, are_levels_apart: bool) -> None:
    def has_sum(known: Mask) -> bool:
        return bool(
            len(hierarchy.constraints.upper)
            if known.all()
            else len(hierarchy.constraints.restrict(known).constraints.upper)
        )

    if present.all(axis=1).any() or len(present) < 2 or hierarchy.grid.width > 1:
        return
    if not any(has_sum(present[at[0]]) for at in equal_rows(present)) and (
        are_levels_apart or has_sum(present.any(axis=0))
    ):
        raise ValueError(
            "No sum is complete: on no date does the table have a total and all of its parts. Give "
            "them the same dates. If they are periods of different lengths, name a column of "
            "grains in grain=. If absent rows are zero, pass absent='zero'."
        )


def _named(cells: Array, grid: Grid, series: CrossSectionalHierarchy) -> str:
    row, _, slot = np.argwhere(cells)[0]
    alike = (grid.cell // grid.shape[1] == row) & (grid.cell % cells.shape[2] == slot)
    others = cells.any(axis=1).sum() - 1
    return (
        f"{series.labels.listed(np.flatnonzero(cells.any(axis=(0, 2))))} at "
        f"{grid.rows.period(int(alike.argmax()))}{f' and {others:,} more' * bool(others)}"
    )
