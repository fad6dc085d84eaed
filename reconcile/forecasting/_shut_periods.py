"""Keeps a series at zero in the periods when it is shut, though its week or month has moved.

Along time, all the days of a series share one variance, so a shut Sunday would take its part of the
week's change. Arrays have shape (nodes, future periods of all lines), with the finest first.
"""

from collections.abc import Iterable

import numpy as np

from reconcile.forecasting._timeline import Timeline, future_sums
from reconcile.hierarchy import CrossSectionalHierarchy
from reconcile.linalg import Array, Mask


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
