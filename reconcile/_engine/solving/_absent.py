"""Bottom series with no forecast on some date, or with only zeros: which are held at zero."""

from collections.abc import Callable

import numpy as np

from reconcile._engine._windows import Grid, Windows
from reconcile._messages import advice, setting, warn
from reconcile._reading import has_only_new_zeros
from reconcile._steps import History
from reconcile.exceptions import AssumptionWarning
from reconcile.hierarchy import CrossSectionalHierarchy, Hierarchy
from reconcile.linalg import Array, Mask, equal_rows

ABSENT_CHOICES = ("auto", "zero", "unknown")


def absent_zeros(
    windows: Windows, series: CrossSectionalHierarchy, absent: str, has_ended: Array
) -> Array | None:
    """Mark the cells that have no row and are zero. Warn of the sums that the others leave open.

    With `absent="auto"`, those of the series that `has_ended` marks are zero. The result has shape
    (windows, nodes), or is None if there are none.
    """
    grid = windows.grid
    has_row: Mask = np.zeros(grid.shape[0] * grid.shape[1], dtype=bool)
    has_row[grid.cell] = True
    if has_row.all() or not len(series.constraints.upper):
        return None
    has_row = has_row.reshape(grid.shape[0], series.n_nodes, -1)
    are_levels_apart = _are_levels_apart(has_row, series)
    zeros_complete_sums = absent == "zero" and has_row.any(axis=(0, 2))[series.bottom].any()
    if are_levels_apart or not zeros_complete_sums:
        _require_a_sum(has_row.reshape(grid.shape), windows.hierarchy, are_levels_apart)

    is_lacking = np.zeros(has_row.shape, dtype=bool)
    finest_slots = windows.hierarchy.grid.order_slots[1]
    is_lacking[:, series.bottom] = _lacking_bottom_cells(has_row, series, finest_slots)
    if absent == "auto":
        is_zero = is_lacking & has_ended[:, None]
    else:
        is_zero = is_lacking & (absent == "zero")
    is_unknown = is_lacking & ~is_zero
    if is_unknown.any():
        place, names = _describe(is_unknown, grid, series)
        text = (
            f"The table has no forecasts for {place}, so the sums that they are part of leave room "
            "for them, and the rows do not add up."
            + advice(" If they are zero, pass ", setting("absent", "zero"), ".")
        )
        warn(AssumptionWarning(text, kind="absent_unknown", subject=names, override="absent"))
    if not is_zero.any():
        return None
    if absent == "auto":
        warn_of_ended(*_describe(is_zero, grid, series))
    return is_zero.reshape(grid.shape)


def warn_of_ended(place: str, names: list[str]) -> None:
    """Say that some series count as zero. `place` has their `names` in words, with any date."""
    text = (
        f"{place} have no forecasts, and their last actual is zero or missing, so they are taken "
        "to have ended, or not begun." + advice(" Say what they are with ", setting("absent"), ".")
    )
    warn(AssumptionWarning(text, kind="absent_zero", subject=names, override="absent"))


def closed_series(
    series: CrossSectionalHierarchy,
    nodes: Array,
    base: Array,
    past_of: Callable[[int], History],
    absent: str,
) -> Array:
    """Mark the bottom series whose forecasts show that they have closed.

    `nodes` and `base` have each row's series and forecast. `past_of` gives a series' history.
    """
    is_closed = np.zeros(series.n_nodes, dtype=bool)
    is_zero = base == 0
    if absent == "unknown" or not is_zero.any():
        return is_closed
    is_closed[nodes[is_zero]] = True
    is_closed[nodes[~is_zero]] = False
    is_closed[series.constraints.upper] = False
    for node in np.flatnonzero(is_closed).tolist():
        past = past_of(node)
        is_closed[node] = (
            past.X is not None and past.y is not None and has_only_new_zeros(past.X, past.y)
        )
    if absent == "auto" and is_closed.any():
        closed = np.flatnonzero(is_closed)
        text = (
            f"{series.labels.listed(closed)} have only zero forecasts, as never while they sold, "
            "so they are taken to be closed, and stay zero."
            + advice(" ", setting("absent", "unknown"), " lets them move.")
        )
        names = [series.names[node] for node in closed]
        warn(AssumptionWarning(text, kind="closed", subject=names, override="absent"))
    return is_closed


def _lacking_bottom_cells(
    has_row: Array, series: CrossSectionalHierarchy, finest_slots: slice
) -> Array:
    """Mark the bottom cells that should have a row. Shapes are (windows, series, slots).

    A coarse row that is absent follows from the fine ones, and a series may have only coarse rows.
    """
    bottom = has_row[:, series.bottom]
    is_lacking = np.broadcast_to(~bottom.any(axis=2, keepdims=True), bottom.shape).copy()
    has_finest_rows: Mask = bottom[..., finest_slots].any(axis=(0, 2))
    is_lacking[..., finest_slots] |= ~bottom[..., finest_slots] & has_finest_rows[:, None]
    # A period counts if some bottom series has it, or if they have such periods in other windows.
    is_usual_slot: Mask = bottom.any(axis=(0, 1))
    is_usual_slot[finest_slots] = is_usual_slot[finest_slots].any()
    has_any_row = has_row.any(axis=1, keepdims=True)
    return is_lacking & (bottom.any(axis=1, keepdims=True) | (has_any_row & is_usual_slot))


def _are_levels_apart(has_row: Array, series: CrossSectionalHierarchy) -> bool:
    """Tell whether the table has several levels, but never two of them in the same period."""
    by_level = np.array([has_row[:, nodes].any(axis=1) for nodes in series.labels.levels.values()])
    n_levels = by_level.any(axis=(1, 2)).sum()
    return bool(n_levels > 1 and by_level.sum(axis=0).max() < 2)


def _require_a_sum(has_row: Array, hierarchy: Hierarchy, are_levels_apart: bool) -> None:
    """Refuse a table whose totals and parts are on different dates."""

    def has_sum(is_known: Mask) -> bool:
        sums = hierarchy.constraints
        if not is_known.all():
            sums = sums.restrict(is_known).constraints
        return bool(len(sums.upper))

    if has_row.all(axis=1).any() or len(has_row) < 2 or hierarchy.grid.width > 1:
        return
    if any(has_sum(has_row[windows[0]]) for windows in equal_rows(has_row)):
        return
    if are_levels_apart or has_sum(has_row.any(axis=0)):
        raise ValueError(
            "No sum is complete: on no date does the table have a total and all of its parts. Give "
            "them the same dates."
            + advice(
                " If they are periods of different lengths, name a column of grains in ",
                setting("grain"),
                ".",
            )
            + advice(" If absent rows are zero, pass ", setting("absent", "zero"), ".")
        )


def _describe(cells: Array, grid: Grid, series: CrossSectionalHierarchy) -> tuple[str, list[str]]:
    """Say where some cells of shape (windows, series, slots) are, and name their series."""
    window, _, slot = np.argwhere(cells)[0]
    is_in_period = (grid.cell // grid.shape[1] == window) & (grid.cell % cells.shape[2] == slot)
    nodes = np.flatnonzero(cells.any(axis=(0, 2)))
    place = f"{series.labels.listed(nodes)} at {grid.rows.times.text(int(is_in_period.argmax()))}"
    n_other_periods = cells.any(axis=1).sum() - 1
    if n_other_periods:
        place += f" and {n_other_periods:,} more"
    return place, [series.names[node] for node in nodes]
