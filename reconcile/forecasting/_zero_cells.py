"""Forecasts that must stay zero: those of closed series, and of periods when a series is shut.

Arrays have shape (nodes, future periods), with the periods of the finest grain first.

Along time, all the days of a series share one variance, so a shut Sunday would take its part of the
week's change. Arrays have shape (nodes, future periods of all lines), with the finest first.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from reconcile.forecasting._timeline import Timeline, future_sums
from reconcile.hierarchy import CrossSectionalHierarchy
from reconcile.linalg import Array, Mask, map_rows


def reopened_cells(
    series: CrossSectionalHierarchy,
    is_closed: Array,
    so_far: Array,
    limits: Mapping[str, Array],
    n_finest: int,
) -> Array:
    """Mark the cells of closed series that a limit moves from what has happened `so_far`."""
    is_moved = np.zeros(so_far.shape, dtype=bool)
    if "fixed" in limits:
        is_moved |= ~np.isnan(limits["fixed"]) & ~np.isclose(limits["fixed"], so_far)
    if "lower" in limits:
        is_moved |= limits["lower"] > so_far
    if "upper" in limits:
        is_moved |= limits["upper"] < so_far
    is_moved &= is_closed[:, None]
    is_a_sum = np.ones(so_far.shape, dtype=bool)
    is_a_sum[series.bottom, :n_finest] = False
    needs_split = (is_moved & is_a_sum).any(axis=1)
    if needs_split.any():
        raise ValueError(
            f"{series.labels.listed(np.flatnonzero(needs_split))} have closed, so nothing shows "
            "how to split an override or limit there. Give it for bottom series, in the periods "
            "of the history."
        )
    return is_moved


def sum_up_closed(
    values: Array,
    series: CrossSectionalHierarchy,
    is_closed: Array,
    so_far: Array,
    lines: list[Timeline],
) -> None:
    """Make the closed series in `values` the sums of their finest bottom cells."""
    smallest = np.where(is_closed, values[:, : lines[0].n_steps].T, 0.0)
    summed = map_rows(series.constraints.sum_up, smallest)[:, is_closed]
    values[is_closed] = so_far[is_closed] + np.nan_to_num(summed.T) @ future_sums(lines)


def under_no_limit(
    limits: Iterable[Array], series: CrossSectionalHierarchy, lines: list[Timeline]
) -> Mask:
    """Mark the bottom forecasts that no limit covers, with shape (bottom series, finest steps)."""
    in_slots = future_sums(lines).T
    is_limited = np.zeros((series.n_nodes, in_slots.shape[0]), dtype=bool)
    for values in limits:
        is_limited |= np.isfinite(values)
    return abs(series.constraints.summing).T @ is_limited @ in_slots == 0


def with_shut_periods_emptied(
    forecasts: Array,
    so_far: Array,
    is_shut: Mask,
    series: CrossSectionalHierarchy,
    lines: list[Timeline],
) -> Array:
    """Set some bottom forecasts to zero, and sum up again. `is_shut` is (bottom, finest steps)."""
    bottom = forecasts[series.bottom, : lines[0].n_steps]
    is_emptied = is_shut & (bottom != 0)
    if not is_emptied.any():
        return forecasts
    summing = series.constraints.summing
    in_slots = future_sums(lines)
    summed = so_far + summing @ np.where(is_shut, 0.0, bottom) @ in_slots
    return np.where(abs(summing) @ is_emptied @ in_slots > 0, summed, forecasts)
